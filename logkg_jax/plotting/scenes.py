"""The panels of a movie, and how each follows the frames."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from logkg_jax.base.arguments import check_type, integer, positive_number
from logkg_jax.plotting.catalogue import require_one_concrete
from logkg_jax.plotting.colours import Colours
from logkg_jax.plotting.exposure import Exposure
from logkg_jax.plotting.fields import (
    Cut,
    coloured_planes,
    line_cut,
    make_room_for_runaway,
    sheet_of_planes,
)
from logkg_jax.plotting.frames import failure, frames_of
from logkg_jax.plotting.labels import joined
from logkg_jax.plotting.marks import curve, label_values, paint
from logkg_jax.plotting.movie import Movie
from logkg_jax.plotting.options import check_keywords, checked_limits
from logkg_jax.plotting.quantity import Quantity, extent, quantities
from logkg_jax.plotting.sheet import Panel, Sheet, add_legend, wrapped
from logkg_jax.stepping.solution import Solution

# Each panel, once drawn, adds the function that moves it to a given frame.
Update: TypeAlias = Callable[[int], None]
Updates: TypeAlias = list[Update]


def movie_of(
    solution: Solution,
    fps: float,
    max_frames: int,
    ax: Any,
    figsize: tuple[float, float] | None,
    options: dict[str, Any],
) -> Movie:
    """Check the arguments of `animate`, and draw the first frame."""
    check_type("solution", solution, Solution, "a Solution")
    require_one_concrete(solution)
    check_keywords("animate", options, _scene, "fps", "max_frames", "ax", "figsize")
    fps = float(positive_number("fps", fps))
    max_frames = integer("max_frames", max_frames, at_least=2)
    updates: Updates = []
    sheet, t = _scene(solution, max_frames, updates, **options)
    picture = sheet.draw(ax, figsize)

    def draw_frame(frame: int) -> None:
        for update in updates:
            update(frame)

    draw_frame(0)
    if ax is None:
        # Laying out each frame anew is slow, and makes the axes tremble.
        picture.figure.draw_without_rendering()
        picture.figure.set_layout_engine(None)
    return Movie(picture, t, draw_frame, fps)


def _scene(
    solution: Solution,
    max_frames: int,
    updates: Updates,
    *,
    part: Any = None,
    field: Any = None,
    x: Any = None,
    y: Any = None,
    z: Any = None,
    cmap: Any = None,
    limits: Any = None,
) -> tuple[Sheet, np.ndarray]:
    chosen = frames_of(solution, field)
    count, alarm = min(map(len, chosen)), failure(solution)
    if count < 2:
        raise ValueError(
            "A movie needs two or more good frames, but the solution has one. "
            "Solve with saveat=SaveAt(every=...)."
        )
    # A whole stride keeps the pace steady.
    stride = math.ceil((count - 1) / (max_frames - 1))
    chosen = [frames[:count] for frames in chosen]
    assert chosen[0].t is not None
    t = chosen[0].t[::stride]

    if solution.problem.grid.ndim == 1:
        panels: list[Panel] = []
        for frames in chosen:
            cut = line_cut(frames, (x, y, z))
            parts = quantities(frames.symbol, cut.values, part, ["modulus", "real", "imag"])
            draw = partial(_draw_curves, updates, cut, stride, checked_limits(limits))
            for is_phase in (False, True):
                together = [each for each in parts if (each.part == "phase") == is_phase]
                panels += [partial(draw, together)] if together else []
        return Sheet(wrapped(panels), alarm=alarm), t

    maps = coloured_planes(chosen, (x, y, z), part, cmap, limits)
    groups = []
    for cuts, colours in maps:
        exposures = Exposure.suiting(cuts, stride, colours.quantity)
        groups.append([partial(_draw_plane, updates, each, colours) for each in exposures])
    return sheet_of_planes(groups, maps[0][0], alarm), t


def _draw_curves(
    updates: Updates,
    cut: Cut,
    stride: int,
    limits: tuple[float, float] | None,
    parts: list[Quantity],
    ax: Axes,
) -> None:
    low, high = extent(*(each.of(cut.extremes[cut.frames.typical]) for each in parts))
    margin = 0.06 * (high - low) or 0.1 * abs(high) or 1.0
    is_alone = len(parts) == 1
    styles: dict[str, Any] = {} if is_alone else {"modulus": {"color": "0.1", "zorder": 3}}
    exposures = [Exposure.suiting([cut], stride, each)[0] for each in parts]
    for exposure, quantity in zip(exposures, parts, strict=True):
        (line,) = ax.plot([], [], label=quantity.label, **styles.get(quantity.part, {}))
        updates.append((_band if exposure.long else _line)(exposure, quantity, line, ax))
    together = parts[0] if is_alone else Quantity("real", cut.frames.symbol)
    label_values(ax, together, limits or (low - margin, high + margin))
    if limits is None:
        make_room_for_runaway(ax, cut, parts)
    if not is_alone:
        add_legend(ax, loc="upper right")
    updates.append(_clock(max(exposures, key=lambda each: each.long), ax))


def _line(exposure: Exposure, quantity: Quantity, line: Line2D, ax: Axes) -> Update:
    (x,) = exposure.cut.nodes
    return lambda frame: line.set_data(*curve(x, exposure.snapshot(frame), quantity))


def _band(exposure: Exposure, quantity: Quantity, line: Line2D, ax: Axes) -> Update:
    """The area that the curve sweeps. The line runs along its lower and its upper edge."""
    (x,) = exposure.cut.nodes
    area = ax.fill_between(x, 0, 0, color=line.get_color(), alpha=0.25, lw=0)

    def update(frame: int) -> None:
        low, high = exposure.band(frame, quantity)
        area.set_data(x, low, high)
        line.set_data(np.r_[x, np.nan, x], np.r_[low, np.nan, high])

    return update


def _draw_plane(updates: Updates, exposure: Exposure, colours: Colours, ax: Axes) -> Colours:
    drawn = exposure.cut.draw(ax, 0, colours)
    values_at = partial(exposure.blur, colours=colours) if exposure.long else exposure.snapshot
    updates += [lambda frame: paint(drawn, values_at(frame), colours), _clock(exposure, ax)]
    return colours


def _clock(exposure: Exposure, ax: Axes) -> Update:
    """Label the axes, and keep the time in their title, with fixed decimals so it stands still."""
    cut, t = exposure.cut, exposure.cut.frames.t
    assert t is not None
    cut.label(ax, "$t$")
    decimals = max(0, math.ceil(-math.log10(np.diff(t[:: exposure.stride]).min()) - 1e-6) + 1)

    def update(frame: int) -> None:
        times = (f"{t[row]:.{decimals}f}" for row in sorted(set(exposure.rows(frame))))
        ax.title.set_text(joined(f"$t$ = {' to '.join(times)}", cut.place))

    return update
