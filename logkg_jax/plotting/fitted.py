"""Fitted fields and their errors."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from logkg_jax.fitting.result import FitResult
from logkg_jax.plotting import waveforms
from logkg_jax.plotting.colours import Colours
from logkg_jax.plotting.fields import (
    Cut,
    colours_for,
    draw_plane,
    plane_cuts,
    sheet_of_planes,
)
from logkg_jax.plotting.frames import Frames
from logkg_jax.plotting.labels import symbol
from logkg_jax.plotting.options import choices
from logkg_jax.plotting.quantity import CARTESIAN, PARTS, Quantity, extent, quantities
from logkg_jax.plotting.sheet import ABOVE, Panel, Sheet, add_legend, wrapped


def field_names(result: FitResult) -> list[str]:
    """The unknowns that have a value at each node."""
    shape = result.problem.grid.shape
    return [name for name, value in result.values.items() if np.shape(value) == shape]


def fitted_fields(
    result: FitResult, *, name: Any = None, x: Any = None, y: Any = None, z: Any = None
) -> Sheet:
    """In 1D, each field in a band of two standard errors. Otherwise maps of it and its error."""
    names, grid = field_names(result), result.problem.grid
    if not names:
        raise ValueError(f"The fit has no field to draw: its unknowns are {[*result.values]}.")
    groups: list[list[Panel]] = []
    for each in choices("name", name, names, names):
        frames = Frames.single(grid, symbol(each), result.values[each])
        node = frames.focus((x, y, z))
        cuts = (
            [Cut.through(frames, (0,), node)] if grid.ndim == 1 else plane_cuts(frames, (x, y, z))
        )
        for quantity in quantities(frames.symbol, frames.stack, None, CARTESIAN):
            spread = Frames.single(grid, "", PARTS[quantity.part](result.stderr[each]))
            errors = [Cut.through(spread, cut.axes, node) for cut in cuts]
            if grid.ndim == 1:
                groups.append([partial(_draw_band, cuts[0], errors[0].values[0], quantity)])
            else:
                groups += _maps(cuts, errors, quantity)
    if grid.ndim == 1:
        return Sheet(wrapped([panel for (panel,) in groups]), alarm=waveforms.alarm(result))
    return sheet_of_planes(groups, cuts, waveforms.alarm(result))


def with_fields_below(sheet: Sheet, result: FitResult) -> Sheet:
    """A fit's picture with its fields added, if they are curves."""
    if result.problem.grid.ndim > 1 or not field_names(result):
        return sheet
    rows = fitted_fields(result).rows
    heights = [*(sheet.heights or [1] * len(sheet.rows)), *[0.7] * len(rows)]
    return dataclasses.replace(sheet, rows=[*sheet.rows, *rows], heights=heights)


def _maps(cuts: list[Cut], errors: list[Cut], quantity: Quantity) -> list[list[Panel]]:
    scales = [(cuts, colours_for(cuts, quantity, None, None))]
    arrays = [cut.values for cut in errors]
    if any(np.isfinite(array).any() for array in arrays):
        error = Quantity("modulus", f"error of {quantity.label}")
        low, high = extent(*(array[array > 0] for array in arrays))
        scales.append((errors, Colours.suiting(error, arrays, log=high > 100 * low)))
    return [[partial(draw_plane, cut, 0, colours) for cut in each] for each, colours in scales]


def _draw_band(cut: Cut, error: np.ndarray, quantity: Quantity, ax: Axes) -> None:
    (x,), best = cut.nodes, quantity.of(cut.values[0])
    (line,) = ax.plot(x, best, label="fit")
    low, high = extent(best)
    size = high - low or abs(high) or 1.0
    if not np.isnan(error).all():
        # Where the data say little the band leaves the picture, rather than flatten the field.
        reach = np.minimum(2 * error, 100 * size)
        style: dict[str, Any] = {"color": line.get_color(), "alpha": 0.25, "lw": 0}
        ax.fill_between(x, best - reach, best + reach, label="± 2 standard errors", **style)
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, low - size / 2), min(top, high + size / 2))
    cut.label(ax)
    ax.set_ylabel(quantity.label)
    add_legend(ax, ncols=2, **ABOVE)
