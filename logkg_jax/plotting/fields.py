"""Pictures of a field: along a line, in space and time, and on planes."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from logkg_jax.model.problem import Problem
from logkg_jax.plotting.blocks import Rows, extremes
from logkg_jax.plotting.colours import Colours, ordered_colours
from logkg_jax.plotting.frames import AXES, Frames, failure, frames_of
from logkg_jax.plotting.labels import joined, symbol
from logkg_jax.plotting.marks import Map, curve, draw_map, edges, label_values, span_decades
from logkg_jax.plotting.options import checked_limits
from logkg_jax.plotting.quantity import POLAR, Quantity, extent, quantities
from logkg_jax.plotting.sheet import Panel, Row, Sheet, add_legend, wrapped
from logkg_jax.stepping.solution import Solution

# A box that is longer than this many times its width is not drawn to scale.
_MAX_ELONGATION = 5


@dataclasses.dataclass(frozen=True)
class Cut:
    """The frames of a field on a line or a plane along `axes`. `place` says where that lies."""

    frames: Frames
    axes: tuple[int, ...]
    values: Rows
    place: str

    @classmethod
    def through(cls, frames: Frames, axes: tuple[int, ...], node: Sequence[int]) -> "Cut":
        """The cut that holds `node`."""
        return cls(frames, axes, frames.cut(axes, node), frames.place(axes, node))

    @cached_property
    def extremes(self) -> np.ndarray:
        """A few values of each frame, which span the same range as all of them."""
        return extremes(self.values)

    @property
    def nodes(self) -> list[np.ndarray]:
        """The positions along each axis."""
        return [self.frames.nodes(axis) for axis in self.axes]

    @property
    def aspect(self) -> float:
        """A plane's height over its width."""
        return float(np.ptp(self.nodes[1]) / np.ptp(self.nodes[0]))

    def draw(self, ax: Axes, frame: int, colours: Colours) -> Map:
        """Colour the cells of a plane by one frame."""
        horizontal, vertical = map(edges, self.nodes)
        return draw_map(ax, horizontal, vertical, self.values[frame], colours)

    def label(self, ax: Axes, time: str = "") -> None:
        """Name the axes, and say where and when the cut lies."""
        ax.set_xlabel(symbol(AXES[self.axes[0]]))
        ax.set_xlim(*self.nodes[0][[0, -1]])
        if len(self.axes) == 2:
            ax.set_ylabel(symbol(AXES[self.axes[1]]))
            if 1 / _MAX_ELONGATION <= self.aspect <= _MAX_ELONGATION:
                ax.set_aspect("equal")
        if title := joined(time, self.place):
            ax.set_title(title, fontsize="medium")


def line_cut(frames: Frames, positions: Sequence[Any]) -> Cut:
    """The line along the first axis that `positions` leave free."""
    node = frames.focus(positions)
    free = [axis for axis in range(frames.grid.ndim) if positions[axis] is None]
    if not free:
        raise ValueError(
            f"One of {', '.join(AXES[: frames.grid.ndim])} must be left out, for the line to run "
            "along. To follow the field at a point, record Probes."
        )
    return Cut.through(frames, (free[0],), node)


def plane_cuts(frames: Frames, positions: Sequence[Any]) -> list[Cut]:
    """A 2D field itself. Of a 3D field, the planes at `positions`, or three through its centre."""
    node = frames.focus(positions)
    given = [axis for axis in (2, 1, 0) if positions[axis] is not None]
    if frames.grid.ndim == 2:
        for axis in given:
            raise ValueError(
                f'{AXES[axis]} must be left out of a 2D map. For a line, plot kind="profiles".'
            )
        return [Cut.through(frames, (0, 1), node)]
    planes = [tuple(axis for axis in range(3) if axis != normal) for normal in given or (2, 1, 0)]
    return [Cut.through(frames, axes, node) for axes in planes]


def colours_for(cuts: Sequence[Cut], quantity: Quantity, cmap: Any, limits: Any) -> Colours:
    """One scale for all frames of all the cuts."""
    arrays = [cut.extremes for cut in cuts]
    return Colours.suiting(quantity, arrays, cmap, limits, typical=cuts[0].frames.typical)


def make_room_for_runaway(ax: Axes, cut: Cut, parts: Sequence[Quantity]) -> None:
    """If the field ran away, make the axis of its curves logarithmic beyond its usual size."""
    typical = cut.frames.typical
    if not typical.all() and parts[0].part != "phase":
        usual = 10 ** np.ceil(np.log10(max(cut.frames.peaks[typical].max(), 1)))
        span_decades(ax, *extent(*(each.of(cut.extremes) for each in parts)), linear_within=usual)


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
) -> Sheet:
    """The field along a line, with a curve for each of a few times."""
    cuts = [line_cut(each.at(t, most=5), (x, y, z)) for each in frames_of(result, field)]
    panels = [
        partial(_draw_profiles, cut, quantity, checked_limits(limits))
        for cut in cuts
        for quantity in quantities(cut.frames.symbol, cut.values, part, POLAR)
    ]
    return Sheet(wrapped(panels), one_legend=True, alarm=failure(result))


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
) -> Sheet:
    """The field along a line, as a map with time running upwards."""
    cuts = [line_cut(each, (x, y, z)) for each in frames_of(solution, field)]
    if len(cuts[0].frames) < 2:
        raise ValueError(
            "A space-time map needs two or more good frames, but the solution has one. "
            'Solve with saveat=SaveAt(every=...), or plot kind="profiles".'
        )
    panels = [
        partial(_draw_spacetime, cut, colours_for([cut], quantity, cmap, limits))
        for cut in cuts
        for quantity in quantities(cut.frames.symbol, cut.values, part, POLAR)
    ]
    return Sheet(wrapped(panels), alarm=failure(solution))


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
) -> Sheet:
    """Maps of a 2D field at a few times, or slices of a 3D field at one."""
    shown = [each.at(t, most=3 if each.grid.ndim == 2 else 1) for each in frames_of(result, field)]
    maps = coloured_planes(shown, (x, y, z), part, cmap, limits)
    groups = [
        [partial(draw_plane, cut, i, colours) for i in range(len(cuts[0].frames)) for cut in cuts]
        for cuts, colours in maps
    ]
    return sheet_of_planes(groups, maps[0][0], failure(result))


def coloured_planes(
    fields: Sequence[Frames], positions: Sequence[Any], part: Any, cmap: Any, limits: Any
) -> list[tuple[list[Cut], Colours]]:
    """For each part of each field, its `plane_cuts` and their common scale."""
    return [
        (cuts, colours_for(cuts, quantity, cmap, limits))
        for cuts in (plane_cuts(frames, positions) for frames in fields)
        for quantity in quantities(cuts[0].frames.symbol, cuts[0].values, part, POLAR)
    ]


def sheet_of_planes(groups: Sequence[Sequence[Panel]], cuts: Sequence[Cut], alarm: str) -> Sheet:
    """Rows for each group of maps. Groups of one stand side by side."""
    if len(groups[0]) == 1:
        groups = [[panel for (panel,) in groups]]
    rows: list[Row] = [row for group in groups for row in wrapped(group)]
    # Three slices of different shapes stand equally tall.
    widths = [float(np.clip(1 / cut.aspect, 0.5, 2)) for cut in cuts] if len(cuts) == 3 else None
    return Sheet(rows, widths=widths, aspect=max(cut.aspect for cut in cuts), alarm=alarm)


def draw_plane(cut: Cut, frame: int, colours: Colours, ax: Axes) -> Colours:
    """One frame of a plane."""
    cut.draw(ax, frame, colours)
    cut.label(ax, cut.frames.titles[frame])
    return colours


def _draw_profiles(
    cut: Cut, quantity: Quantity, limits: tuple[float, float] | None, ax: Axes
) -> None:
    titles = cut.frames.titles
    if limits is None:
        make_room_for_runaway(ax, cut, [quantity])
    for values, title, colour in zip(cut.values, titles, ordered_colours(len(titles)), strict=True):
        ax.plot(*curve(cut.nodes[0], values, quantity), color=colour, label=title)
    cut.label(ax)
    label_values(ax, quantity, limits)
    add_legend(ax, ncols=1 + len(titles) // 9)


def _draw_spacetime(cut: Cut, colours: Colours, ax: Axes) -> Colours:
    assert cut.frames.t is not None
    draw_map(ax, edges(cut.nodes[0]), edges(cut.frames.t), cut.values, colours, transposed=True)
    cut.label(ax)
    ax.set_ylabel("$t$")
    return colours
