"""A solution's good frames in order of time, and cuts through them."""

import bisect
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from logkg_jax.base.arguments import must_be, numbers, real_number
from logkg_jax.files.document import StoredArray
from logkg_jax.model.problem import Problem
from logkg_jax.plotting.blocks import Rows, blocks, gathered
from logkg_jax.plotting.labels import equals, joined, time_labels
from logkg_jax.plotting.marks import spread
from logkg_jax.plotting.options import choices
from logkg_jax.schemes.state import Cause
from logkg_jax.space.grid import Grid
from logkg_jax.stepping.solution import Solution

AXES = "xyz"


@dataclasses.dataclass(frozen=True)
class Frames:
    """Some frames of one field: `stack[rows[i]]` belongs to `t[i]`.

    `t` is `None` for a field that belongs to no time of a run. The stack may lie on disk, so choose
    the frames before asking for their values.
    """

    grid: Grid
    symbol: str
    stack: Rows
    rows: np.ndarray
    t: np.ndarray | None = None
    in_trouble: bool = False

    @classmethod
    def single(cls, grid: Grid, symbol: str, field: Any) -> "Frames":
        """One field on its own."""
        return cls(grid, symbol, np.asarray(field)[None], np.array([0]))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> "Frames":
        t = None if self.t is None else self.t[index]
        return dataclasses.replace(self, rows=self.rows[index], t=t)

    @functools.cached_property
    def peaks(self) -> np.ndarray:
        """Each frame's largest modulus."""
        space = tuple(range(1, self.stack.ndim))
        chosen = (self.rows[block] for block in blocks(self.stack, 0, len(self)))
        return np.concatenate([abs(self.stack[rows]).max(space) for rows in chosen], dtype=float)

    @property
    def titles(self) -> list[str]:
        """Each frame's time, as text."""
        return [""] if self.t is None else time_labels(self.t)

    @property
    def typical(self) -> np.ndarray:
        """The frames that should set a scale: not those of a runaway, which would hide the rest."""
        start = max(self.peaks[0], 1)  # The logarithm makes 1 the natural size of a field.
        ran_away = self.peaks.max() > start * (1e2 if self.in_trouble else 1e6)
        return self.peaks <= (3 * start if ran_away else np.inf)

    def at(self, t: Any, most: int) -> "Frames":
        """The frames nearest to the times `t`; without them, up to `most`, ending with the last."""
        if t is None:
            return self[spread(len(self), most) if most > 1 else [-1]]
        if self.t is None:
            raise ValueError("t must be left out: a problem has only its initial data.")
        wanted = np.ravel(numbers("t", t, real=True))
        first, last = self.t[[0, -1]]
        slack = max(np.diff(self.t).max(initial=0) / 100, 1e-6 * last)
        if not wanted.size or (wanted < first - slack).any() or (wanted > last + slack).any():
            raise ValueError(must_be("t", f"within the good frames, {first:g} to {last:g}", t))
        return self[np.unique([np.abs(self.t - each).argmin() for each in wanted])]

    def nodes(self, axis: int) -> np.ndarray:
        """The positions along an axis, from wall to wall, even if it is periodic."""
        a, b = map(float, self.grid.bounds[axis])
        return np.linspace(a, b, self.grid.cells[axis] + 1)

    def cut(self, axes: Sequence[int], through: Sequence[int]) -> Rows:
        """Every frame's values at `nodes` of `axes`, on the line or plane `through` a node."""
        index = [slice(None) if axis in axes else node for axis, node in enumerate(through)]
        closing = [(0, int(self.grid.walls[axis].wraps)) for axis in axes]
        return gathered(
            lambda rows: np.pad(self.stack[(rows, *index)], [(0, 0), *closing], "wrap"), self.rows
        )

    def place(self, axes: Sequence[int], through: Sequence[int]) -> str:
        """Where such a cut lies, as text."""
        fixed = [(axis, node) for axis, node in enumerate(through) if axis not in axes]
        scale = [np.ptp(self.nodes(axis)) for axis in range(self.grid.ndim)]
        at = {axis: np.round(self.nodes(axis)[node] / scale[axis], 12) for axis, node in fixed}
        return joined(*(equals(AXES[axis], at[axis] * scale[axis]) for axis in at))

    def focus(self, positions: Sequence[Any]) -> list[int]:
        """The node to cut through: at the `positions` given, and otherwise where the field is."""
        ndim = self.grid.ndim
        for name, position in zip(AXES[ndim:], positions[ndim:], strict=False):
            if position is not None:
                raise ValueError(f"{name} must be left out, as the grid has only {ndim} axes.")
        return [
            found if position is None else self._nearest_node(axis, position)
            for axis, (found, position) in enumerate(zip(self._centre(), positions, strict=False))
        ]

    def _nearest_node(self, axis: int, position: Any) -> int:
        nodes, position = self.nodes(axis), real_number(AXES[axis], position)
        if not nodes[0] <= position <= nodes[-1]:
            inside = f"inside the box, from {nodes[0]:g} to {nodes[-1]:g}"
            raise ValueError(must_be(AXES[axis], inside, position))
        return int(np.abs(nodes - position).argmin()) % self.grid.shape[axis]

    def _centre(self) -> list[int]:
        """The centroid of |u|² in the largest frame, or its peak if little is near the centroid."""
        shape, largest = self.grid.shape, self.peaks.argmax()
        if self.peaks[largest] == 0:
            return [n // 2 for n in shape]
        density = (np.abs(self.stack[self.rows[largest]]) / self.peaks[largest]) ** 2
        indices = np.indices(shape, sparse=True)
        centroid = [round(float((density * each).sum() / density.sum())) for each in indices]
        if density[(slice(None), *centroid[1:])].max() > 0.1:
            return centroid
        return [int(i) for i in np.unravel_index(density.argmax(), shape)]


def frames_of(result: Solution | Problem, field: Any) -> list[Frames]:
    """The frames of each chosen field. By default that is u, and a problem's v₀ unless it is 0."""
    if isinstance(result, Problem):
        initial = dict(zip("uv", map(np.asarray, result.initial_fields()), strict=True))
        names = choices("field", field, initial, "uv" if initial["v"].any() else "u")
        return [Frames.single(result.grid, f"${name}_0$", initial[name]) for name in names]
    return [_saved_frames(result, name) for name in choices("field", field, ["u", "v"], ["u"])]


def failure(result: Solution | Problem) -> str:
    """What is amiss with a run, if anything: when and why it failed, or how else it ended."""
    if isinstance(result, Problem) or result.status.cause is Cause.OK:
        return ""
    if result.status.cause is Cause.UNFINISHED:
        return "Unfinished: the run has not reached its planned end"
    if result.ok:
        return "The field runs away"
    when = equals("t", int(result.status.step) * float(result.dt))
    return f"Failed at {when}: {result.status.cause.name.lower().replace('_', ' ')}"


def stack_of(solution: Solution, name: str) -> Rows:
    """The frames of "u" or "v", left on disk if they are there."""
    stack = getattr(solution, name)
    return stack if isinstance(stack, StoredArray) else np.asarray(stack)


def good_rows(solution: Solution, stack: Rows) -> np.ndarray:
    """The finite entries of `stack`, which has one for each frame: one for each time, in order."""
    t, rows = np.unique(np.asarray(solution.t), return_index=True)
    rows = rows[np.isfinite(t)]

    def is_bad(row: int) -> bool:
        return not np.isfinite(np.abs(stack[row])).all()

    # A run never recovers from a failure, so a few frames tell where the good ones end.
    if rows.size and is_bad(rows[-1]):
        return rows[: bisect.bisect_left(rows, True, key=is_bad)]
    return rows


def rows_to_draw(solution: Solution, stack: Rows) -> np.ndarray:
    """The `good_rows`, of which there must be one."""
    rows = good_rows(solution, stack)
    if not rows.size:
        cause = "Save earlier times." if solution.ok else f"The run {solution.status}"
        if solution.status.cause is Cause.UNFINISHED:
            cause = "The run is unfinished, and has saved none yet. Continue it with resume."
        raise ValueError(f"The solution has no good frame to draw. {cause}")
    return rows


def _saved_frames(solution: Solution, name: str) -> Frames:
    stack = stack_of(solution, name)
    rows = rows_to_draw(solution, stack)
    t, symbol = np.asarray(solution.t, float)[rows], {"u": "$u$", "v": "$u_t$"}[name]
    in_trouble = solution.status.cause not in (Cause.OK, Cause.UNFINISHED)
    return Frames(solution.problem.grid, symbol, stack, rows, t, in_trouble)
