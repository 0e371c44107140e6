"""Colour scales that suit what they show."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LinearSegmentedColormap, LogNorm, Normalize

from logkg_jax.base.arguments import must_be
from logkg_jax.base.errors import suggestion
from logkg_jax.plotting.blocks import Rows
from logkg_jax.plotting.options import checked_limits
from logkg_jax.plotting.quantity import PHASE_LABELS, PHASE_TICKS, Quantity, extent

ALARM, MISSING = "#b2182b", "0.8"

# Matplotlib's even cyclic maps pass through white, which here must mean a negligible modulus.
_HUES = ["#3f6fd1", "#9a55c4", "#d9467f", "#e07b27", "#a9a521", "#35a765", "#169db5", "#3f6fd1"]
_CYCLIC = LinearSegmentedColormap.from_list("phase", _HUES)

# Below this share of the largest modulus, a phase fades out.
_FADE_BELOW = 0.2


@dataclasses.dataclass(frozen=True, eq=False)
class Colours:
    """A colour scale for a quantity. `extend` names the ends that some values lie beyond."""

    quantity: Quantity
    cmap: Colormap
    norm: Normalize
    extend: str
    peak: float

    @classmethod
    def suiting(
        cls,
        quantity: Quantity,
        arrays: Sequence[Rows],
        cmap: Any = None,
        limits: Any = None,
        *,
        typical: Any = slice(None),
        centred: bool = True,
        log: bool = False,
    ) -> "Colours":
        """Cyclic for a phase, sequential for a modulus, and otherwise diverging if `centred`.

        The scale spans the `typical` leading entries of each array.
        """
        shown = [quantity.of(array) for array in arrays]
        low, high = extent(*(np.where(a > 0, a, np.nan) if log else a[typical] for a in shown))
        size = max(-low, high) or 1.0
        default: Any
        if quantity.part == "phase":
            default, ends = _CYCLIC, (-np.pi, np.pi)
        elif log:
            default, ends = "viridis", (low, high) if low < high else (size / 10, size * 10)
        elif quantity.part == "modulus":
            default, ends = "magma", (0, size)
        elif centred:
            default, ends = "RdBu_r", (-size, size)
        else:
            default, ends = "viridis", (low, high) if low < high else (low - size, low + size)
        if quantity.part != "phase":
            ends = checked_limits(limits) or ends
        if log and ends[0] <= 0:
            raise ValueError(f"limits must be positive on a logarithmic scale, but were {limits}.")

        lowest, highest = extent(*shown)
        beyond = (lowest < ends[0]) + 2 * (highest > ends[1]) if quantity.part != "phase" else 0
        return cls(
            quantity,
            _colour_map(default if cmap is None else cmap).with_extremes(bad=MISSING),
            (LogNorm if log else Normalize)(*ends),
            ("neither", "min", "max", "both")[beyond],
            extent(*(np.abs(array[typical]) for array in arrays))[1],
        )

    def opacity(self, values: np.ndarray) -> np.ndarray:
        """For a phase: 1 where the modulus matters, falling to 0 with it. Gaps stay visible."""
        share = np.abs(values).astype(float) / (_FADE_BELOW * self.peak or 1)
        return np.clip(np.nan_to_num(share, nan=1), 0, 1)

    def rgba(self, values: np.ndarray, cmap: Colormap | None = None) -> np.ndarray:
        """The colour of each value, as four bytes."""
        shown = np.ma.masked_invalid(self.quantity.of(values))
        alpha = self.opacity(values) if self.quantity.part == "phase" else None
        return (cmap or self.cmap)(self.norm(shown), alpha, bytes=True)

    def add_bar(self, axes: Sequence[Axes]) -> None:
        """Put a colour bar beside the axes."""
        bar = axes[0].figure.colorbar(
            ScalarMappable(self.norm, self.cmap),
            ax=list(axes) if len(axes) > 1 else axes[0],
            label=self.quantity.label,
            extend=self.extend,
            pad=0.03 / len(axes),
        )
        if self.quantity.part == "phase":
            bar.set_ticks(list(PHASE_TICKS), labels=PHASE_LABELS)


def ordered_colours(count: int) -> list[Any]:
    """Colours for lines that have an order, dark to light. One line takes the axes' next colour."""
    return [None] if count == 1 else list(mpl.colormaps["viridis"](np.linspace(0, 0.85, count)))


def _colour_map(cmap: Any) -> Colormap:
    if isinstance(cmap, Colormap):
        return cmap
    if isinstance(cmap, str) and cmap in mpl.colormaps:
        return mpl.colormaps[cmap]
    hint = suggestion(str(cmap), list(mpl.colormaps))
    raise ValueError(must_be("cmap", "a matplotlib colour map or its name", cmap) + hint)
