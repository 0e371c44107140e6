"""The panels of a movie, and how each follows the frames."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy import sparse

from logkg_jax.base.arguments import check_type, integer, positive_number
from logkg_jax.plotting.axes import join_labels, label_yaxis, line_data, line_values
from logkg_jax.plotting.frames import Cut, frames_of, line_cut, run_warning
from logkg_jax.plotting.kinds import check_keywords, require_one_concrete
from logkg_jax.plotting.maps import filter_colours, gaussian_weights, set_map_data
from logkg_jax.plotting.movie import Movie
from logkg_jax.plotting.picture import FigureSpec, Panel, add_legend, wrap_panels
from logkg_jax.plotting.solutions import coloured_planes, planes_spec, rescale_for_runaway
from logkg_jax.plotting.values import (
    ColourScale,
    Quantity,
    RowArray,
    checked_limits,
    finite_range,
    quantities,
    row_blocks,
)
from logkg_jax.stepping.solution import Solution

# Each panel, once drawn, adds the function that moves it to a given frame.
_Update: TypeAlias = Callable[[int], None]

# A swing counts from this share of the range that is shown.
_VISIBLE = 0.03

# This many quick swings at one place are an oscillation. Fewer cannot make a false period.
_SWINGS = 4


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
    check_keywords("animate", options, _movie_spec, "fps", "max_frames", "ax", "figsize")
    fps = float(positive_number("fps", fps))
    max_frames = integer("max_frames", max_frames, at_least=2)
    updates: list[_Update] = []
    spec, t = _movie_spec(solution, max_frames, updates, **options)
    picture = spec.draw(ax, figsize)

    def draw_frame(frame: int) -> None:
        for update in updates:
            update(frame)

    draw_frame(0)
    if ax is None:
        # Laying out each frame anew is slow, and makes the axes tremble.
        picture.figure.draw_without_rendering()
        picture.figure.set_layout_engine(None)
    return Movie(picture, t, draw_frame, fps)


@dataclasses.dataclass(frozen=True)
class _Window:
    """Which frames of a cut each frame of a movie shows.

    Every `stride`-th will do while the field is slow. One that swings faster than the movie would
    seem to swing slowly, so a `wide` window shows all between the movie's two neighbouring frames.
    """

    cut: Cut
    stride: int
    wide: bool

    @classmethod
    def for_cuts(cls, cuts: Sequence[Cut], stride: int, quantity: Quantity) -> list["_Window"]:
        """One for each cut: wide ones if every `stride`-th frame would alias `quantity` in any."""
        # A phase jumps where it wraps, and turns as fast as the real part swings.
        part = Quantity("real", "") if quantity.part == "phase" else quantity
        wide = False
        if stride > 1:
            low, high = finite_range(*(part.of(cut.extremes[cut.frames.typical]) for cut in cuts))
            # Round-off in a steady field is no swing.
            size = max(_VISIBLE * (high - low), 1e-6 * max(-low, high))
            wide = any(_swings_within(cut.values, part.of, stride, size) for cut in cuts)
        return [cls(cut, stride, wide) for cut in cuts]

    def rows(self, frame: int) -> tuple[int, int]:
        """The first and the last of the cut's frames that a movie's frame shows."""
        row, reach = frame * self.stride, self.stride if self.wide else 0
        return max(row - reach, 0), min(row + reach, len(self.cut.frames) - 1)

    def snapshot(self, frame: int) -> np.ndarray:
        """The values at the frame's own time."""
        return self.cut.values[frame * self.stride]

    def band(self, frame: int, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest value at each node of a line."""
        values, (first, last) = self.cut.values, self.rows(frame)
        low = high = np.full(values.shape[1], np.nan)
        for block in row_blocks(values, first, last + 1):
            shown = line_values(values[block], quantity)
            low, high = np.fmin(low, np.fmin.reduce(shown)), np.fmax(high, np.fmax.reduce(shown))
        return low, high

    def mean_colours(self, frame: int, colours: ColourScale) -> np.ndarray:
        """The colours of a plane, filtered over time."""
        values = self.cut.values
        edges = (np.arange(len(values) + 1) - 0.5) / self.stride
        in_time = gaussian_weights(edges, np.array([frame]))
        unmixed = sparse.eye_array(values.shape[1], dtype=np.float32).tocsc()
        return filter_colours(values, colours.rgba, in_time, unmixed)[0]


def _movie_spec(
    solution: Solution,
    max_frames: int,
    updates: list[_Update],
    *,
    part: Any = None,
    field: Any = None,
    x: Any = None,
    y: Any = None,
    z: Any = None,
    cmap: Any = None,
    limits: Any = None,
) -> tuple[FigureSpec, np.ndarray]:
    chosen = frames_of(solution, field)
    count, warning = min(map(len, chosen)), run_warning(solution)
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
            draw = partial(_draw_moving_lines, updates, cut, stride, checked_limits(limits))
            for is_phase in (False, True):
                together = [each for each in parts if (each.part == "phase") == is_phase]
                if together:
                    panels.append(partial(draw, together))
        return FigureSpec(wrap_panels(panels), warning=warning), t

    maps = coloured_planes(chosen, (x, y, z), part, cmap, limits)
    groups = []
    for cuts, colours in maps:
        windows = _Window.for_cuts(cuts, stride, colours.quantity)
        groups.append([partial(_draw_moving_plane, updates, each, colours) for each in windows])
    return planes_spec(groups, maps[0][0], warning), t


def _draw_moving_lines(
    updates: list[_Update],
    cut: Cut,
    stride: int,
    limits: tuple[float, float] | None,
    parts: list[Quantity],
    ax: Axes,
) -> None:
    low, high = finite_range(*(each.of(cut.extremes[cut.frames.typical]) for each in parts))
    margin = 0.06 * (high - low) or 0.1 * abs(high) or 1.0
    is_alone = len(parts) == 1
    styles: dict[str, Any] = {} if is_alone else {"modulus": {"color": "0.1", "zorder": 3}}
    windows = [_Window.for_cuts([cut], stride, each)[0] for each in parts]
    for window, quantity in zip(windows, parts, strict=True):
        (line,) = ax.plot([], [], label=quantity.label, **styles.get(quantity.part, {}))
        updates.append((_band_update if window.wide else _line_update)(window, quantity, line, ax))
    together = parts[0] if is_alone else Quantity("real", cut.frames.symbol)
    label_yaxis(ax, together, limits or (low - margin, high + margin))
    if limits is None:
        rescale_for_runaway(ax, cut, parts)
    if not is_alone:
        add_legend(ax, loc="upper right")
    updates.append(_time_title(max(windows, key=lambda each: each.wide), ax))


def _line_update(window: _Window, quantity: Quantity, line: Line2D, ax: Axes) -> _Update:
    (x,) = window.cut.nodes
    return lambda frame: line.set_data(*line_data(x, window.snapshot(frame), quantity))


def _band_update(window: _Window, quantity: Quantity, line: Line2D, ax: Axes) -> _Update:
    """The area that the curve sweeps. The line runs along its lower and its upper edge."""
    (x,) = window.cut.nodes
    area = ax.fill_between(x, 0, 0, color=line.get_color(), alpha=0.25, lw=0)

    def update(frame: int) -> None:
        low, high = window.band(frame, quantity)
        area.set_data(x, low, high)
        line.set_data(np.r_[x, np.nan, x], np.r_[low, np.nan, high])

    return update


def _draw_moving_plane(
    updates: list[_Update], window: _Window, colours: ColourScale, ax: Axes
) -> ColourScale:
    drawn = window.cut.draw(ax, 0, colours)
    values_at = partial(window.mean_colours, colours=colours) if window.wide else window.snapshot
    updates += [
        lambda frame: set_map_data(drawn, values_at(frame), colours),
        _time_title(window, ax),
    ]
    return colours


def _time_title(window: _Window, ax: Axes) -> _Update:
    """Label the axes, and keep the time in their title, with fixed decimals so it stands still."""
    cut, t = window.cut, window.cut.frames.t
    assert t is not None
    cut.label(ax, "$t$")
    decimals = max(0, math.ceil(-math.log10(np.diff(t[:: window.stride]).min()) - 1e-6) + 1)

    def update(frame: int) -> None:
        times = (f"{t[row]:.{decimals}f}" for row in sorted(set(window.rows(frame))))
        ax.title.set_text(join_labels(f"$t$ = {' to '.join(times)}", cut.place))

    return update


def _swings_within(
    values: RowArray, part: Callable[[np.ndarray], np.ndarray], stride: int, size: float
) -> bool:
    """Whether some node keeps swinging by over `size`, in fewer than `stride` rows each way."""
    # At each node: the way it last went, the furthest that it got and when, and its last turn.
    furthest = part(values[0]).ravel()
    direction, reached = np.ones_like(furthest), np.zeros(furthest.shape, int)
    turned, quick = np.full(furthest.shape, -stride), np.zeros(furthest.shape, int)
    for block in row_blocks(values):
        for row, now in enumerate(part(values[block]), block.start):
            gain = direction * (now.ravel() - furthest)
            if (turns := gain < -size).any():
                # The start of the run is no turn.
                is_turn = turns & (reached > 0)
                quick += is_turn & (reached - turned < stride)
                if quick.max() >= _SWINGS:
                    return True
                turned[is_turn] = reached[is_turn]
                direction[turns] *= -1
            further = turns | (gain > 0)
            np.copyto(furthest, now.ravel(), where=further)
            np.copyto(reached, row, where=further)
    return False
