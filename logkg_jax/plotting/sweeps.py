"""A sweep's measures as lines or maps, and its members' outcomes."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from logkg_jax.plotting.colours import ALARM, MISSING, Colours, ordered_colours
from logkg_jax.plotting.labels import in_words, listed, verbatim
from logkg_jax.plotting.marks import (
    CROSS,
    draw_crosses,
    draw_map,
    explain_crosses,
    label_values,
    span_decades,
)
from logkg_jax.plotting.measures import OUTCOMES, Table, measures_of, status_of, tables_of
from logkg_jax.plotting.options import checked_limits
from logkg_jax.plotting.quantity import Quantity, extent, quantities
from logkg_jax.plotting.sheet import ABOVE, Panel, Sheet, add_legend, wrapped

# With more values than this in its second dimension, a measure becomes a map.
_MAX_LINES = 6

# On a finer map, crosses would run together, so grey alone marks the failures.
_MAX_CROSSED_CELLS = 30

_RING: dict[str, Any] = {"marker": "o", "ms": 9, "mfc": "none", "mec": ALARM, "ls": ""}
_RINGED = "runaway, value kept"

_CALM_OUTCOMES = {"ok": "#9ecae1", "stopped": "#3182bd", "pending": MISSING}
_FAILURE_COLOURS = ["#b2182b", "#ef8a3c", "#762a83", "#f2cf4a", "#7f3b08", "#e78ac3", "0.2"]


def measures(
    style: str | None,
    runs: xr.Dataset | xr.DataArray,
    *,
    name: Any = None,
    x: Any = None,
    part: Any = None,
    log: bool | None = None,
    cmap: Any = None,
    limits: Any = None,
) -> Sheet:
    """Panels for each measure, in the `style` "lines" or "map", or whichever suits it."""
    panels: list[Panel] = []
    families: set[tuple[str, ...]] = set()
    for measure in measures_of(runs, name):
        if measure.name in OUTCOMES:
            panels += _outcome_panels(measure, x)
            continue
        if measure.dtype.kind not in "biufc":
            raise TypeError(f"{measure.name} must hold numbers to be drawn, not {measure.dtype}.")
        tables = tables_of(measure, status_of(runs), x)
        if style == "map" and tables[0].other is None:
            raise ValueError(
                f'A map needs two dimensions, but {measure.name} has one. Use "lines".'
            )
        is_map = style == "map" or (style is None and len(tables[0].names) > _MAX_LINES)
        arrays = [table.values for table in tables]
        label = "energy drift" if measure.name == "energy_drift" else verbatim(measure.name)
        for quantity in quantities(label, arrays[0], part, ["modulus"]):
            low, high = extent(*map(quantity.of, arrays))
            is_log = (low > 0 and high / 100 > low) if log is None else bool(log)
            if is_log and high <= 0:
                raise ValueError(f"log must be false, as {measure.name} has no positive value.")
            if is_map:
                centred = low < 0 < high
                colours = Colours.suiting(
                    quantity, arrays, cmap, limits, centred=centred, log=is_log
                )
                panels += [partial(_draw_map, table, colours) for table in tables]
            else:
                ends = checked_limits(limits)
                families.add(tuple(tables[0].names))
                panels += [partial(_draw_lines, each, quantity, is_log, ends) for each in tables]
    return Sheet(wrapped(panels), one_legend=len(families) == 1)


def outcomes(runs: xr.Dataset | xr.DataArray, *, x: Any = None) -> Sheet:
    """A cell for each member, coloured by how its run ended."""
    status = status_of(runs)
    if status is None:
        raise ValueError('kind="status" needs the whole dataset of a sweep, or its status.')
    return Sheet(wrapped(_outcome_panels(status.rename("status"), x)))


def _outcome_panels(measure: xr.DataArray, x: Any) -> list[Panel]:
    status = status_of(measure)
    assert status is not None
    seen = [str(word) for word in np.unique(status)]
    failures = [word for word in seen if word not in _CALM_OUTCOMES]
    palette = {word: colour for word, colour in _CALM_OUTCOMES.items() if word in seen}
    palette |= dict(zip(failures, itertools.cycle(_FAILURE_COLOURS)))
    return [partial(_draw_outcomes, table, palette) for table in tables_of(status, status, x)]


def _draw_lines(
    table: Table, quantity: Quantity, is_log: bool, limits: tuple[float, float] | None, ax: Axes
) -> None:
    x, missing = table.across.places, table.missing
    is_ordered = table.other is not None and table.other.values.dtype.kind in "iuf"
    colours = ordered_colours(len(table.names)) if is_ordered else [None] * len(table.names)
    style: dict[str, Any] = {"marker": "o", "ms": 4 if len(x) <= 40 else 1.5, "lw": 1.2}
    if table.across.values.dtype.kind not in "iuf":
        style["ls"] = ""  # Nothing lies between two names.
    shown = quantity.of(table.values)
    if is_log and (shown > 0).any():
        span_decades(ax, *extent(shown[shown > 0]))
    lines, rows_of_crosses = [], 0
    for i, (name, colour) in enumerate(zip(table.names, colours, strict=True)):
        (line,) = ax.plot(x, shown[:, i], color=colour, label=name, **style)
        lines.append(line)
        if missing[:, i].any():
            draw_crosses(ax, x[missing[:, i]], line.get_color(), rows_of_crosses)
            rows_of_crosses += 1
    if (ringed := table.running_away).any():
        ax.plot(x[ringed.nonzero()[0]], shown[ringed], label=_RINGED, **_RING)
    table.across.label(ax.xaxis)
    if rows_of_crosses:
        explain_crosses(ax, table.reasons, rows_of_crosses)
    label_values(ax, quantity, limits)
    ax.set_title(table.title, fontsize="medium")
    add_legend(ax, lines if table.other else [], ncols=1 + len(table.names) // 9)


def _draw_map(table: Table, colours: Colours, ax: Axes) -> Colours:
    assert table.other is not None
    draw_map(ax, table.across.edges, table.other.edges, table.values, colours)
    _label_cells(table, ax)
    keys: list[Artist] = []
    if table.missing.any():
        if max(table.values.shape) <= _MAX_CROSSED_CELLS:
            i, j = np.nonzero(table.missing)
            ax.plot(table.across.places[i], table.other.places[j], color="0.2", **CROSS)
        keys.append(Patch(color=MISSING, label=listed(table.reasons)))
    if table.running_away.any():
        i, j = np.nonzero(table.running_away)
        style = {**_RING, "mfc": "white", "ms": min(6, 150 / max(table.values.shape))}
        keys += ax.plot(table.across.places[i], table.other.places[j], label=_RINGED, **style)
    if keys:
        _legend_above(ax, keys, table)
    return colours


def _draw_outcomes(table: Table, palette: dict[str, str], ax: Axes) -> None:
    codes = np.vectorize([*palette].index)(table.status)
    vertical = np.array([0, 1]) if table.other is None else table.other.edges
    cmap = ListedColormap([*palette.values()])
    style: dict[str, Any] = {"vmin": -0.5, "vmax": len(palette) - 0.5, "rasterized": True}
    if max(codes.shape) <= _MAX_CROSSED_CELLS:
        style |= {"edgecolors": "white", "lw": 0.5, "rasterized": False}
    ax.pcolormesh(table.across.edges, vertical, codes.T, cmap=cmap, **style)
    _label_cells(table, ax)
    keys = [Patch(color=colour, label=in_words(word)) for word, colour in palette.items()]
    _legend_above(ax, keys, table)


def _label_cells(table: Table, ax: Axes) -> None:
    table.across.label(ax.xaxis)
    if table.other is None:
        ax.set_yticks([])
    else:
        table.other.label(ax.yaxis)
    ax.set_title(table.title, fontsize="medium")


def _legend_above(ax: Axes, keys: Sequence[Artist], table: Table) -> None:
    add_legend(ax, handles=keys, ncols=min(len(keys), 3), **ABOVE)
    ax.set_title(table.title, fontsize="medium", pad=8 + 14 * math.ceil(len(keys) / 3))
