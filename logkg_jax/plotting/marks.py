"""The ways to put values on axes: as a map, as a curve, or as a cross where they are missing."""

from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.ticker import MaxNLocator

from logkg_jax.plotting.blending import BlendedMap
from logkg_jax.plotting.blocks import Rows
from logkg_jax.plotting.colours import Colours
from logkg_jax.plotting.labels import listed
from logkg_jax.plotting.quantity import PHASE_LABELS, PHASE_TICKS, Quantity

# Up to this many cells each way, each has pixels of its own even in a small panel.
_MAX_CRISP_CELLS = 64

Map: TypeAlias = QuadMesh | BlendedMap

# Below this share of the largest modulus, a curve's phase is left out.
_NEGLIGIBLE = 0.01

# Matplotlib's ticks overflow on a logarithmic axis that reaches much further.
_LARGEST = 1e200

CROSS: dict[str, Any] = {"marker": "x", "ls": "", "ms": 5, "mew": 1.4}
_CROSS_PITCH = 0.035


def edges(nodes: np.ndarray, *, overhang: bool = False) -> np.ndarray:
    """Borders midway between sorted nodes. The end cells are halves, unless they `overhang`."""
    if len(nodes) == 1:
        return nodes[0] + np.array([-0.5, 0.5])
    middles = (nodes[1:] + nodes[:-1]) / 2
    ends = 2 * nodes[[0, -1]] - middles[[0, -1]] if overhang else nodes[[0, -1]]
    return np.r_[ends[0], middles, ends[1]]


def spread(total: int, most: int) -> np.ndarray:
    """At most `most` evenly spread indices below `total`, with the first and the last."""
    return np.linspace(0, total - 1, min(total, most)).round().astype(int)


def draw_map(
    ax: Axes,
    x_edges: np.ndarray,
    y_edges: np.ndarray,
    values: Rows,
    colours: Colours,
    *,
    transposed: bool = False,
) -> Map:
    """Colour the cells by `values[x, y]`, or `[y, x]`, as pixels even in a vector file."""
    if max(values.shape) > _MAX_CRISP_CELLS:
        image = BlendedMap(ax, x_edges, y_edges, colours, transposed)
        image.show(values)
        return image
    blank = np.zeros((len(y_edges) - 1, len(x_edges) - 1))
    style: dict[str, Any] = {"cmap": colours.cmap, "norm": colours.norm, "rasterized": True}
    mesh = ax.pcolormesh(x_edges, y_edges, blank, **style)
    paint(mesh, np.transpose(values) if transposed else np.asarray(values), colours)
    return mesh


def paint(drawn: Map, values: np.ndarray, colours: Colours) -> None:
    """Give a map new values, or RGBA bytes."""
    if isinstance(drawn, BlendedMap):
        drawn.show(values)
    elif values.ndim == 3:
        drawn.set(alpha=None, array=values.swapaxes(0, 1) / 255)
    else:
        drawn.set_array(np.ma.masked_invalid(colours.quantity.of(values.T)))
        if colours.quantity.part == "phase":
            drawn.set(alpha=colours.opacity(values.T))


def heights(values: np.ndarray, quantity: Quantity) -> np.ndarray:
    """What curves along the last axis show. A phase is NaN where the modulus is negligible."""
    y = quantity.of(values)
    if quantity.part == "phase":
        modulus = Quantity("modulus", "").of(values)
        y[modulus <= _NEGLIGIBLE * np.fmax.reduce(modulus, axis=-1, keepdims=True)] = np.nan
    return y


def curve(x: np.ndarray, values: np.ndarray, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
    """The points of a line. That of a phase breaks where it wraps or the modulus is negligible."""
    y = heights(values, quantity)
    if quantity.part != "phase":
        return x, y
    wraps = np.flatnonzero(np.abs(np.diff(y)) > np.pi) + 1
    return np.insert(x.astype(float), wraps, np.nan), np.insert(y, wraps, np.nan)


def label_values(ax: Axes, quantity: Quantity, limits: tuple[float, float] | None = None) -> None:
    """Set up the vertical axis for curves of `quantity`."""
    ax.set_ylabel(quantity.label)
    if quantity.part == "phase":
        ax.set_yticks(PHASE_TICKS, PHASE_LABELS)
        ax.set_ylim(-1.08 * np.pi, 1.08 * np.pi)
    elif limits is not None:
        ax.set_ylim(limits)


def span_decades(ax: Axes, low: float, high: float, linear_within: float | None = None) -> None:
    """A logarithmic axis for values from `low` to `high`, or one that is linear around zero."""
    low, high = max(low, -_LARGEST), min(high, _LARGEST)
    if linear_within is None:
        if high == _LARGEST:
            ax.set_ylim(min(low, high) / 10, high)
        ax.set_yscale("log", nonpositive="mask")
        return
    decades = np.log10(max(-low, high, linear_within) / linear_within)
    margin = 10 ** (0.04 * decades)
    ax.set_ylim(min(low * margin, -linear_within), max(high * margin, linear_within))
    ax.set_yscale("symlog", linthresh=linear_within, linscale=max(decades / 6, 0.5))
    top = np.log10(linear_within) + decades
    powers = MaxNLocator(4, integer=True).tick_values(np.log10(linear_within), top)
    ticks = 10.0 ** powers[(powers >= np.log10(linear_within)) & (powers <= top)]
    bottom, ceiling = ax.get_ylim()
    ax.set_yticks([tick for tick in (*-ticks[::-1], 0, *ticks) if bottom <= tick <= ceiling])
    ax.set_yticks([], minor=True)


def draw_crosses(ax: Axes, x: np.ndarray, colour: Any, level: int) -> None:
    """Mark places without a value along the foot of the axes, in the row numbered `level`."""
    height = np.full(len(x), _CROSS_PITCH * (level + 1))
    ax.plot(x, height, color=colour, transform=ax.get_xaxis_transform(), **CROSS)
    # Points in the axes' own units are passed over when the limits are set.
    ax.update_datalim(np.c_[x, x], updatey=False)


def explain_crosses(ax: Axes, reasons: np.ndarray, rows: int) -> None:
    """Name the crosses in the legend, and lift the curves clear of their rows."""
    ax.plot([], [], color="0.2", label=listed(reasons), **CROSS)
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    lowered = low - (high - low) * min(1.5 * _CROSS_PITCH * (rows + 1), 1)
    ax.set_ylim(bottom=scale.inverted().transform(np.array([lowered]))[0])
