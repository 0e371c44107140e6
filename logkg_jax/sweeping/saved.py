"""The measure of a sweep that was given none: the frames and records that were asked for."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from logkg_jax.base.arrays import size_in_bytes
from logkg_jax.base.devices import require_memory
from logkg_jax.stepping.plan import Outputs
from logkg_jax.stepping.saving import SaveAt
from logkg_jax.stepping.solution import Solution
from logkg_jax.sweeping.members import Members

if TYPE_CHECKING:
    import xarray as xr

_FRAMES = ("u", "v", "energy", "charge", "energy_lost", "work_done")


class Saved:
    """Arrays with the names that `Solution.to_xarray` gives them.

    Times and nodes that all members share are coordinates. Others are kept for each member, as
    `member_t`, `member_x` and so on.

    Attributes:
        origins: For each array that a call has given, the argument that asked for it.
    """

    def __init__(self, members: Members, outputs: Outputs, has_frames: bool) -> None:
        self._axes, self._has_frames = members.axes, has_frames
        self._coords: dict[str, np.ndarray] = {}
        self._dimensions: dict[str, tuple[str, ...]] = {}
        self.origins: dict[str, str] = {}
        schedules: dict[str, SaveAt] = {"t": outputs.saveat} if has_frames else {}
        schedules |= {f"record_{name}_t": each.when for name, each in outputs.record.items()}
        self._times = set(schedules)
        for name, when in schedules.items():
            first, *others = (np.asarray(when.events(clock).t) for clock in members.clocks)
            shared = all(t.shape == first.shape and np.allclose(t, first, 1e-14, 0) for t in others)
            # A member that stops has times of its own.
            if shared and outputs.stop_when is None:
                self._coords[name] = first
        if has_frames and len(members.boxes) == 1:
            self._coords |= zip("xyz", map(np.ravel, members.examples[0].grid.coords), strict=False)

    def __call__(self, solution: Solution) -> dict[str, Any]:
        arrays: dict[str, Any] = {}

        def add(origin: str, name: str, values: Any, *dimensions: str) -> None:
            while name in arrays or name in self._times:
                name += "_"
            arrays[name] = values
            self.origins[name], self._dimensions[name] = origin, dimensions[: values.ndim]

        def add_coordinate(origin: str, name: str, values: Any) -> None:
            if name not in self._coords:
                add(origin, f"member_{name}", values.reshape(-1), name)

        if self._has_frames:
            origin, nodes = "saveat", solution.problem.grid.coords
            for name in _FRAMES:
                add(origin, name, getattr(solution, name), *"txyz")
            for name, values in zip("txyz", (solution.t, *nodes), strict=False):
                add_coordinate(origin, name, values)
        for name, series in solution.records.items():
            origin, time = f"record[{name!r}]", f"record_{name}_t"
            for path, values in jax.tree.leaves_with_path(series.values):
                words = [jax.tree_util.keystr((key,), simple=True) for key in path]
                add(origin, "_".join(["record", name, *words]), values, time)
            add_coordinate(origin, time, series.t)
        return arrays

    def check(self, shapes: dict[str, Any]) -> None:
        """Refuse arrays of these shapes if the dataset cannot hold them."""
        taken = {*shapes, *(name for names in self._dimensions.values() for name in names)}
        if clashes := taken & {*self._axes.names, *self._axes.dimensions}:
            raise ValueError(
                f"over's {min(clashes)!r} needs another name: the frames and records use that one."
            )
        arguments = " and ".join(dict.fromkeys(self.origins.values()))
        require_memory(
            self._axes.size * size_in_bytes(shapes),
            f"With no measure, {arguments} for {self._axes.size:,} members",
            "Save less often, or give a measure that reduces what is saved.",
        )

    def labelled(self, dataset: "xr.Dataset") -> "xr.Dataset":
        """A sweep's `dataset`, with these arrays on their dimensions and coordinates."""
        arrays = {}
        for name, own in self._dimensions.items():
            values, known = dataset[name].values, (*self._axes.dimensions, *own)
            others = (f"{name}_axis_{i}" for i in range(values.ndim - len(known)))
            arrays[name] = ((*known, *others), values)
        return dataset.drop_vars(self._dimensions).assign(arrays).assign_coords(self._coords)
