"""What a sweep keeps if it has no measure: its members' frames and records."""

from typing import Any

import jax
import numpy as np

from logkg_jax.stepping.outputs import Frame
from logkg_jax.stepping.saving import SaveAt
from logkg_jax.stepping.solution import Solution
from logkg_jax.stepping.spec import RunSpec
from logkg_jax.sweeping.clocks import Clocks
from logkg_jax.sweeping.members import Members


class FramesAndRecords:
    """The measure of a sweep that has none: arrays named as by `Solution.to_xarray`.

    Times and nodes that all members share are coordinates. Others are kept for each member, as
    `member_t`, `member_x` and so on. An array whose name is swept gets an underscore after it.

    Attributes:
        coords: The shared times and nodes.
        dimensions: For each array that a call has given, the names of its first dimensions.
        origins: For each of them, the argument that asked for it.
    """

    def __init__(self, members: Members, spec: RunSpec, has_frames: bool) -> None:
        self._has_frames = has_frames
        self.coords: dict[str, np.ndarray] = {}
        self.dimensions: dict[str, tuple[str, ...]] = {}
        self.origins: dict[str, str] = {}
        schedules: dict[str, SaveAt] = {"t": spec.saveat} if has_frames else {}
        schedules |= {f"record_{name}_t": each.when for name, each in spec.record.items()}
        swept = {*members.axes.names, *members.axes.dimensions}
        self._taken = {*schedules, *swept}
        axes = max((each.grid.axes for each in members.examples), key=len) if has_frames else ()
        if clashes := swept & {*schedules, *axes}:
            raise ValueError(
                f"over's {min(clashes)!r} needs another name: the frames and records use that one."
            )
        # A member that stops has times of its own.
        for name, when in schedules.items() if spec.stop_when is None else ():
            if (times := _shared_times(when, members.clocks)) is not None:
                self.coords[name] = times
        grids = [each.grid for each in members.examples]
        boxes = {(np.array(x.bounds).tobytes(), x.cells, x.shape) for x in grids}
        if all(members.have_one_box) and len(boxes) == 1:
            self.coords |= zip(axes, map(np.ravel, grids[0].coords), strict=False)

    def __call__(self, solution: Solution) -> dict[str, Any]:
        arrays: dict[str, Any] = {}

        def add(origin: str, name: str, values: Any, *dimensions: str) -> None:
            while name in arrays or name in self._taken:
                name += "_"
            arrays[name] = values
            self.origins[name], self.dimensions[name] = origin, dimensions[: values.ndim]

        def add_coordinate(origin: str, name: str, values: Any) -> None:
            if name not in self.coords:
                add(origin, f"member_{name}", values.reshape(-1), name)

        if self._has_frames:
            origin, grid = "saveat", solution.problem.grid
            for name in Frame._fields:
                add(origin, name, getattr(solution, name), "t", *grid.axes)
            add_coordinate(origin, "t", solution.t)
            if grid.axes[0] not in self.coords:
                for name, nodes in zip(grid.axes, grid.coords, strict=True):
                    add_coordinate(origin, name, nodes)
        for name, series in solution.records.items():
            origin, time = f"record[{name!r}]", f"record_{name}_t"
            for path, values in jax.tree.leaves_with_path(series.values):
                words = [jax.tree_util.keystr((key,), simple=True) for key in path]
                add(origin, "_".join(["record", name, *words]), values, time)
            add_coordinate(origin, time, series.t)
        return arrays


def _shared_times(when: SaveAt, clocks: Clocks) -> np.ndarray | None:
    """The times of an output, if they are the same for all members."""
    first = np.asarray(when.locate(clocks[0]).t)
    if when.ts is not None:
        return first
    for member in np.unique(clocks.index, return_index=True)[1].tolist():
        times = np.asarray(when.locate(clocks[member]).t)
        if times.shape != first.shape or not np.allclose(times, first, 1e-14, 0):
            return None
    return first
