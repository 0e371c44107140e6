"""Pictures of a run or a problem: its fields, the drift of its invariants, and its records."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from logkg_jax.files.document import StoredArray
from logkg_jax.model.problem import Problem
from logkg_jax.plotting.axes import (
    cell_edges,
    escape,
    even_indices,
    label_yaxis,
    line_data,
    set_log_yscale,
)
from logkg_jax.plotting.frames import (
    Cut,
    Frames,
    frames_of,
    line_cut,
    plane_cuts,
    rows_to_draw,
    run_warning,
)
from logkg_jax.plotting.maps import draw_map
from logkg_jax.plotting.picture import FigureSpec, Panel, Row, add_legend, wrap_panels
from logkg_jax.plotting.values import (
    CARTESIAN,
    POLAR,
    ColourScale,
    Quantity,
    RowArray,
    as_row_array,
    checked_limits,
    choices,
    extremes,
    finite_range,
    ordered_colours,
    quantities,
    read_rows,
)
from logkg_jax.schemes.state import Cause
from logkg_jax.space.radial import RadialGrid
from logkg_jax.stepping.saving import Series
from logkg_jax.stepping.solution import Solution

# Of frames on disk, at most this many are read to find a scale.
_MAX_READ = 16

# As many as matplotlib has colours for. A record with more entries becomes a map.
_MAX_LINES = 10

# Negative values below this share of the largest would not show on a diverging scale.
_NEGLIGIBLE = 0.02


def profiles(
    result: Solution | Problem,
    *,
    t: Any = None,
    part: Any = None,
    field: Any = None,
    x: Any = None,
    y: Any = None,
    z: Any = None,
    limits: Any = None,
) -> FigureSpec:
    """The field along a line, with a curve for each of a few times."""
    cuts = [line_cut(each.at(t, most=5), (x, y, z)) for each in frames_of(result, field)]
    panels = [
        partial(_draw_profiles, cut, quantity, checked_limits(limits))
        for cut in cuts
        for quantity in quantities(cut.frames.symbol, cut.values, part, POLAR)
    ]
    return FigureSpec(wrap_panels(panels), shared_legend=True, warning=run_warning(result))


def spacetime(
    solution: Solution,
    *,
    part: Any = None,
    field: Any = None,
    x: Any = None,
    y: Any = None,
    z: Any = None,
    cmap: Any = None,
    limits: Any = None,
) -> FigureSpec:
    """The field along a line, as a map with time running upwards."""
    cuts = [line_cut(each, (x, y, z)) for each in frames_of(solution, field)]
    require_two_frames(cuts[0])
    panels = [
        partial(draw_spacetime, cut, colour_scale([cut], quantity, cmap, limits))
        for cut in cuts
        for quantity in quantities(cut.frames.symbol, cut.values, part, POLAR)
    ]
    return FigureSpec(wrap_panels(panels), warning=run_warning(solution))


def planes(
    result: Solution | Problem,
    *,
    t: Any = None,
    part: Any = None,
    field: Any = None,
    x: Any = None,
    y: Any = None,
    z: Any = None,
    cmap: Any = None,
    limits: Any = None,
) -> FigureSpec:
    """Maps of a 2D field at a few times, or slices of a 3D field at one."""
    shown = [each.at(t, most=3 if each.grid.ndim == 2 else 1) for each in frames_of(result, field)]
    maps = coloured_planes(shown, (x, y, z), part, cmap, limits)
    groups = [
        [partial(draw_plane, cut, i, colours) for i in range(len(cuts[0].frames)) for cut in cuts]
        for cuts, colours in maps
    ]
    return planes_spec(groups, maps[0][0], run_warning(result))


def drift(solution: Solution) -> FigureSpec:
    """The change of each invariant since the first frame, over the size of its terms."""
    t, changes = invariant_changes(solution)
    curves = {name: (t, change) for name, change in changes.items()}
    draw = partial(draw_drift, curves, solution.u.dtype, {})
    return FigureSpec([[draw]], warning=run_warning(solution))


def invariant_changes(solution: Solution) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The times of the good frames, and the relative change of each invariant."""
    lost, work = np.asarray(solution.energy_lost), np.asarray(solution.work_done)
    balance = np.asarray(solution.energy_balance)
    rows = rows_to_draw(solution, balance)
    is_closed = not (np.nan_to_num(lost).any() or np.nan_to_num(work).any())

    scale = _energy_scale(solution, rows)
    changes = {
        "energy" if is_closed else "energy + lost − work": _relative_change(balance[rows], scale)
    }
    if is_closed and np.iscomplexobj(solution.u):
        charge = np.asarray(solution.charge)[rows]
        # The charge itself may be zero, by cancellation.
        size = np.sqrt(_squared_norms(solution, rows)).prod(axis=0).max()
        changes["charge"] = _relative_change(charge, max(size, abs(charge).max()))
    return np.asarray(solution.t)[rows], changes


def draw_drift(
    curves: Mapping[str, tuple[np.ndarray, np.ndarray]],
    dtype: np.dtype,
    colours: Mapping[str, str],
    ax: Axes,
) -> None:
    """Relative changes against time, in a run of this precision."""
    round_off, lines = 10.0 ** np.floor(np.log10(float(np.finfo(dtype).eps))), []
    for label, (t, change) in curves.items():
        marker = "o" if len(t) < 25 else ""
        lines += ax.plot(
            t, change, label=label, color=colours.get(label), lw=1.2, marker=marker, ms=4
        )
    # Logarithmic down to round-off, yet with room for a change of exactly zero.
    ax.set_yscale("symlog", linthresh=round_off, linscale=0.5)
    top = max(10 * round_off, ax.dataLim.ymax)
    ax.set_ylim(-0.1 * round_off, 3 * top)
    powers = np.arange(round(np.log10(round_off)), np.log10(ax.get_ylim()[1]))
    ax.set_yticks([0, *10.0 ** powers[:: math.ceil(len(powers) / 8)]])
    ax.set_yticks([], minor=True)
    ax.set(xlabel="$t$", ylabel="relative drift")
    add_legend(ax, lines)


def records(solution: Solution, *, name: Any = None, part: Any = None) -> FigureSpec:
    """A panel for each array that the run recorded."""
    if not solution.records:
        raise ValueError('The solution has no records. Solve with record={"name": Record(...)}.')
    names = choices("name", name, solution.records, solution.records)
    panels = [
        panel for each in names for panel in _record_panels(each, solution.records[each], part)
    ]
    return records_spec(panels, run_warning(solution))


def series(record: Series, *, part: Any = None) -> FigureSpec:
    """A panel for each array of one record."""
    return records_spec(_record_panels("", record, part), "")


def colour_scale(cuts: Sequence[Cut], quantity: Quantity, cmap: Any, limits: Any) -> ColourScale:
    """One scale for all frames of all the cuts."""
    arrays, frames = [cut.extremes for cut in cuts], cuts[0].frames
    low, high = finite_range(*map(quantity.of, arrays))
    # A density of one sign would use only half of a diverging scale.
    centred = not frames.is_density or low <= -_NEGLIGIBLE * high
    return ColourScale.from_values(
        quantity, arrays, cmap, limits, typical=frames.typical, centred=centred
    )


def rescale_for_runaway(ax: Axes, cut: Cut, parts: Sequence[Quantity]) -> None:
    """If the field ran away, make the axis of its curves logarithmic beyond its usual size."""
    typical = cut.frames.typical
    if not typical.all() and parts[0].part != "phase":
        usual = 10 ** np.ceil(np.log10(max(cut.frames.peaks[typical].max(), 1)))
        low, high = finite_range(*(each.of(cut.extremes) for each in parts))
        set_log_yscale(ax, low, high, linear_within=usual)


def coloured_planes(
    fields: Sequence[Frames], positions: Sequence[Any], part: Any, cmap: Any, limits: Any
) -> list[tuple[list[Cut], ColourScale]]:
    """For each part of each field, its `plane_cuts` and their common scale."""
    return [
        (cuts, colour_scale(cuts, quantity, cmap, limits))
        for cuts in (plane_cuts(frames, positions) for frames in fields)
        for quantity in quantities(cuts[0].frames.symbol, cuts[0].values, part, POLAR)
    ]


def planes_spec(groups: Sequence[Sequence[Panel]], cuts: Sequence[Cut], warning: str) -> FigureSpec:
    """Rows for each group of maps. Groups of one stand side by side."""
    if len(groups[0]) == 1:
        groups = [[panel for (panel,) in groups]]
    rows: list[Row] = [row for group in groups for row in wrap_panels(group)]
    # Three slices of different shapes stand equally tall.
    widths = [float(np.clip(1 / cut.aspect, 0.5, 2)) for cut in cuts] if len(cuts) == 3 else None
    return FigureSpec(rows, widths=widths, aspect=max(cut.aspect for cut in cuts), warning=warning)


def draw_plane(cut: Cut, frame: int, colours: ColourScale, ax: Axes) -> ColourScale:
    """One frame of a plane."""
    cut.draw(ax, frame, colours)
    cut.label(ax, cut.frames.titles[frame])
    return colours


def _draw_profiles(
    cut: Cut, quantity: Quantity, limits: tuple[float, float] | None, ax: Axes
) -> None:
    titles = cut.frames.titles
    if limits is None:
        rescale_for_runaway(ax, cut, [quantity])
    for values, title, colour in zip(cut.values, titles, ordered_colours(len(titles)), strict=True):
        ax.plot(*line_data(cut.nodes[0], values, quantity), color=colour, label=title)
    cut.label(ax)
    label_yaxis(ax, quantity, limits)
    add_legend(ax, ncols=1 + len(titles) // 9)


def require_two_frames(cut: Cut) -> np.ndarray:
    """The times of a space-time map."""
    if cut.frames.t is None or len(cut.frames) < 2:
        raise ValueError(
            "A space-time map needs two or more good frames, but the solution has one. "
            'Solve with saveat=SaveAt(every=...), or plot kind="profiles".'
        )
    return cut.frames.t


def draw_spacetime(cut: Cut, colours: ColourScale, ax: Axes) -> ColourScale:
    """A line's frames as a map, with time running upwards."""
    assert cut.frames.t is not None
    x, t = cell_edges(cut.nodes[0]), cell_edges(cut.frames.t)
    draw_map(ax, x, t, cut.values, colours, transposed=True)
    cut.label(ax)
    ax.set_ylabel("$t$")
    return colours


def _relative_change(values: np.ndarray, scale: Any) -> np.ndarray:
    return np.abs(values - values[0]).astype(float) / np.where(scale > 0, scale, 1)


def _energy_scale(solution: Solution, rows: np.ndarray) -> Any:
    scale = np.float64(solution.energy_range.scale)
    if np.isfinite(scale) and solution.status.cause is not Cause.RUNAWAY:
        return scale
    # A failed run has no scale of its own, and a runaway's would hide all but its end. So take
    # the size that the field has reached.
    with np.errstate(over="ignore"):
        size = _squared_norms(solution, rows).sum(axis=0)
    first = abs(float(solution.energy[rows[0]]))
    return np.maximum.accumulate(np.maximum(size, first))


def _squared_norms(solution: Solution, rows: np.ndarray) -> np.ndarray:
    """∫|u|² and ∫|v|² in each of the rows. On disk, most rows get them by interpolation."""
    grid, volumes = solution.problem.grid, np.ones(())
    cell = math.prod(map(float, grid.spacing))
    if isinstance(grid, RadialGrid):
        cell, volumes = cell**grid.dim, grid.walls[0].weights(*grid.cells)
    read = even_indices(len(rows), _MAX_READ if isinstance(solution.u, StoredArray) else len(rows))
    norms = []
    with np.errstate(over="ignore"):
        for stack in (as_row_array(solution.u), as_row_array(solution.v)):
            sums = np.array(
                [np.sum(volumes * np.abs(stack[row]) ** 2, dtype=float) for row in rows[read]]
            )
            # In the logarithm, as a runaway grows by orders of magnitude.
            logs = np.log(np.nan_to_num(cell * sums) + np.finfo(float).tiny)
            norms.append(np.exp(np.interp(np.arange(len(rows)), read, logs)))
    return np.nan_to_num(np.array(norms))


def records_spec(panels: list[Panel], warning: str) -> FigureSpec:
    """A few panels in a column, and more in rows."""
    if not panels:
        raise ValueError("The record has no values to draw.")
    if len(panels) > 3:
        return FigureSpec(wrap_panels(panels), warning=warning)
    heights = [1 if len(panels) == 1 else 0.65] * len(panels)
    return FigureSpec([[panel] for panel in panels], heights, shared_x=len(panels), warning=warning)


def record_arrays(name: str, record: Series) -> tuple[np.ndarray, dict[str, RowArray]]:
    """The times that were reached, in order, and by its label each array with a row for each."""
    t, rows = np.unique(np.asarray(record.t, float), return_index=True)
    t, rows, arrays = t[np.isfinite(t)], rows[np.isfinite(t)], {}
    for path, leaf in jax.tree.leaves_with_path(record.values):
        if np.size(leaf) and len(rows):
            keys = jax.tree_util.keystr(path, simple=True, separator=" ")
            label = " ".join(filter(None, [name, keys])) or "value"
            arrays[label] = read_rows(partial(_flat_rows, as_row_array(leaf)), rows)
    return t, arrays


def _record_panels(name: str, record: Series, part: Any) -> list[Panel]:
    t, arrays = record_arrays(name, record)
    panels: list[Panel] = []
    for label, values in arrays.items():
        for quantity in quantities(escape(label), values, part, CARTESIAN):
            draw = _draw_record_lines if values.shape[1] <= _MAX_LINES else _draw_record_map
            panels.append(partial(draw, t, values, quantity))
    return panels


def _flat_rows(stack: RowArray, rows: np.ndarray) -> np.ndarray:
    return stack[rows].reshape(len(rows), -1)


def _draw_record_lines(t: np.ndarray, values: RowArray, quantity: Quantity, ax: Axes) -> None:
    # Every point is drawn, so nothing can alias.
    values, count = np.asarray(values), values.shape[1]
    low, high = finite_range(quantity.of(values))
    if low > 0 and high / 1e6 > low:
        set_log_yscale(ax, low, high)
    for entry, column in enumerate(values.T):
        label, marker = str(entry) if count > 1 else "", "o" if len(t) < 25 else ""
        ax.plot(*line_data(t, column, quantity), label=label, marker=marker, ms=4, lw=1.2)
    ax.set_xlabel("$t$")
    label_yaxis(ax, quantity)
    if count > 1:
        outside: dict[str, Any] = {
            "loc": "center left",
            "bbox_to_anchor": (1, 0.5),
            "labelspacing": 0.2,
        }
        add_legend(ax, title="entry", title_fontsize="small", handlelength=1.2, **outside)


def _draw_record_map(t: np.ndarray, values: RowArray, quantity: Quantity, ax: Axes) -> ColourScale:
    ends = extremes(values)
    low, _ = finite_range(quantity.of(ends))
    colours = ColourScale.from_values(quantity, [ends], centred=low < 0)
    draw_map(ax, cell_edges(t), np.arange(values.shape[1] + 1) - 0.5, values, colours)
    ax.set(xlabel="$t$", ylabel="entry")
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return colours
