"""Where swept values go along an axis."""

import dataclasses
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator, NullLocator

from logkg_jax.plotting.labels import number, symbol
from logkg_jax.plotting.marks import edges, spread

_MAX_NAMED_TICKS = 12


@dataclasses.dataclass(frozen=True)
class Ruler:
    """The `values` of `name`, which are the given ones taken in `order`.

    `scale` is "linear", "log", or "list" for values that stand side by side at equal distances.
    """

    name: str
    values: np.ndarray
    order: np.ndarray
    scale: str

    @classmethod
    def suiting(cls, name: str, given: np.ndarray) -> "Ruler":
        """The scale on which the values are most evenly spread."""
        is_numeric = given.dtype.kind in "iuf" and np.isfinite(given).all()
        if not is_numeric or len(np.unique(given)) < max(len(given), 2):
            return cls(name, given, np.arange(len(given)), "list")
        order = np.argsort(given)
        values = given[order]
        if values[0] > 0 and values[-1] >= 4 * values[0]:
            is_even = _unevenness(values) <= _unevenness(np.log(values))
            is_log = values[-1] >= 100 * values[0] if len(values) == 2 else not is_even
            return cls(name, values, order, "log" if is_log else "linear")
        # Such as ε = 0, 1e-6, 1e-3, which neither scale can show.
        is_crowded = _unevenness(values) > 50 and len(values) <= _MAX_NAMED_TICKS
        return cls(name, values, order, "list" if is_crowded else "linear")

    @property
    def places(self) -> np.ndarray:
        """The position of each value."""
        return (np.arange(len(self.values)) if self.scale == "list" else self.values).astype(float)

    @property
    def edges(self) -> np.ndarray:
        """The borders of cells around the places."""
        if self.scale == "log":
            return np.exp(edges(np.log(self.places), overhang=True))
        return edges(self.places, overhang=True)

    def label(self, axis: Axis) -> None:
        """Give `axis` this scale, its ticks and its name."""
        ax, is_horizontal = axis.axes, axis is axis.axes.xaxis
        axis.set_label_text(symbol(self.name))
        if self.scale == "log":
            (ax.set_xscale if is_horizontal else ax.set_yscale)("log")
        # Over a short range, a logarithmic axis has too few whole powers of ten to be read.
        is_short = self.scale == "log" and self.values[-1] < 100 * self.values[0]
        if self.scale == "list" or is_short:
            named = spread(len(self.values), 6 if is_short else _MAX_NAMED_TICKS)
            texts = [number(value, 3) for value in self.values[named]]
            is_wordy = self.values.dtype.kind not in "iuf" and sum(map(len, texts)) > 30
            slant: Any = {"rotation": 30, "ha": "right"} if is_wordy and is_horizontal else {}
            axis.set_ticks(self.places[named], texts, **slant)
            axis.set_minor_locator(NullLocator())
        elif self.scale == "linear":
            is_whole = self.values.dtype.kind in "iu"
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=is_whole))


def _unevenness(values: np.ndarray) -> float:
    gaps = np.diff(values)
    return float(gaps.max() / gaps.min()) if gaps.min() > 0 else np.inf
