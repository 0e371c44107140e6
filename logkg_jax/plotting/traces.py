"""A curve for each probe, with a fit's model and residuals."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from logkg_jax.fitting.observations import Observations
from logkg_jax.fitting.result import FitResult
from logkg_jax.plotting.labels import number
from logkg_jax.plotting.marks import spread
from logkg_jax.plotting.quantity import CARTESIAN, Quantity, extent, quantities
from logkg_jax.plotting.sheet import ABOVE, Sheet, add_legend
from logkg_jax.plotting.waveforms import Waveforms, alarm, misfit_parts

# More traces than the first number are stacked, and more than the second make a map by default.
MAX_OVERLAID, MAX_STACKED = 3, 16

# More dots than this become pixels in a vector file.
_MAX_VECTOR_DOTS = 3000


def traces(result: Observations | FitResult, *, probes: Any = None, part: Any = None) -> Sheet:
    """A trace for each probe. For a fit the data are dots, and the residuals stand below."""
    waves = Waveforms.of(result, probes)
    parts = quantities("$u$", waves.data, part, CARTESIAN)
    height = float(np.clip(0.11 * len(waves.x), 1, 2))
    top = [partial(_draw_traces, waves, quantity) for quantity in parts]
    if waves.residuals is None:
        return Sheet([top], [height])
    below = [partial(_draw_residuals, waves, quantity) for quantity in misfit_parts(waves, parts)]
    return Sheet([top, below], [height, 0.4], shared_x=2, alarm=alarm(result))


def _draw_traces(waves: Waveforms, quantity: Quantity, ax: Axes) -> None:
    data, count = quantity.of(waves.data), len(waves.x)
    model = None if waves.model is None else quantity.of(waves.model)
    is_stacked = count > MAX_OVERLAID
    low, high = extent(data)
    step = (0.8 * (high - low) or 1.0) if is_stacked else 0.0
    # Each stacked trace has its zero on its tick, unless all values are far from zero.
    base = 0.0 if low - step <= 0 <= high + step or not is_stacked else (low + high) / 2
    dots: dict[str, Any] = {
        "marker": "o",
        "ms": 2.5,
        "mew": 0,
        "rasterized": data.size > _MAX_VECTOR_DOTS,
    }
    keys = []
    for i, position in enumerate(waves.positions):
        shift, colour = i * step - base, "C0" if is_stacked else f"C{i}"
        if model is None:
            ax.plot(*_line(waves.t, data[:, i] + shift), color=colour, lw=0.8, **dots)
        else:
            ax.plot(waves.t, data[:, i] + shift, ls="", color=colour, alpha=0.8, **dots)
            ax.plot(
                *_line(waves.t, model[:, i] + shift), color="0.1" if is_stacked else colour, lw=0.8
            )
        if not is_stacked:
            label = f"{waves.position_name} = {position}"
            keys.append(Line2D([], [], color=colour, marker="o", ms=4, ls="", label=label))
    ax.set_xlabel("$t$")
    if model is not None:
        keys += [Line2D([], [], color="C0", marker="o", ms=4, ls="", label="data")] * is_stacked
        keys += [Line2D([], [], color="0.1", lw=0.8, label="model")]
    if is_stacked:
        _label_stack(ax, waves, quantity, step)
    else:
        ax.set_ylabel(quantity.label)
    columns = len(keys) if waves.x.shape[1] == 1 else 2
    add_legend(ax, handles=keys, ncols=columns, **ABOVE)


def _label_stack(ax: Axes, waves: Waveforms, quantity: Quantity, step: float) -> None:
    """Name each trace's zero line by its probe, and give the scale as a bar on the right."""
    named = spread(len(waves.x), 2 * MAX_STACKED)
    ax.set_yticks(step * named, np.array(waves.positions)[named])
    ax.set_ylabel(f"probe at {waves.position_name}")
    ax.grid(axis="y", color="0.9", lw=0.6)
    size = max(
        n for n in 10.0 ** np.floor(np.log10(step)) * np.array([1, 2, 5]) if n <= 1.01 * step
    )
    right = ax.get_yaxis_transform()
    ax.plot([1.02, 1.02], [0, size], color="0.1", lw=1.5, transform=right, clip_on=False)
    text = f"{quantity.label} = {number(size)}"
    ax.text(1.035, 0, text, transform=right, rotation=90, va="bottom", size="small")


def _line(t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A line that bridges short gaps, as when probes are read in turn, but breaks at long ones."""
    kept = np.flatnonzero(np.isfinite(values))
    skips = np.diff(kept)
    breaks = np.flatnonzero(skips > 3 * np.median(skips)) + 1 if skips.size else kept[:0]
    return np.insert(t[kept], breaks, np.nan), np.insert(values[kept], breaks, np.nan)


def _draw_residuals(waves: Waveforms, quantity: Quantity, ax: Axes) -> None:
    values = quantity.of(waves.misfit[0])
    if waves.sigma is not None:
        ax.axhspan(-2, 2, color="0.92", lw=0)
    ax.axhline(0, color="0.1", lw=0.6, zorder=3)
    many = values.size > _MAX_VECTOR_DOTS
    for i, column in enumerate(values.T):
        colour = "C0" if len(waves.x) > MAX_OVERLAID else f"C{i}"
        ax.plot(waves.t, column, "o", color=colour, ms=2.5, mew=0, alpha=0.7, rasterized=many)
    reach = 1.15 * max(extent(np.abs(values))[1], 0 if waves.sigma is None else 2.5) or 1.0
    ax.set(xlabel="$t$", ylabel=quantity.label)
    ax.set_ylim(0 if quantity.part == "modulus" else -reach, reach)
