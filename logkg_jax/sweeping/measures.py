"""What each member of a sweep saves, and what its measure makes of that."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arrays import size_in_bytes
from logkg_jax.base.closure import Closure, must_trace
from logkg_jax.base.devices import require_memory
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import State
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.energy import EnergyRange
from logkg_jax.stepping.loop import Entries, Frame, entry_shapes
from logkg_jax.stepping.run import output_bytes, require_room
from logkg_jax.stepping.saving import Record, Recorder, SaveAt
from logkg_jax.stepping.schedule import SaveSchedule
from logkg_jax.stepping.solution import Solution, solution_of
from logkg_jax.stepping.spec import Carry, RunSpec, checked_saving
from logkg_jax.sweeping.members import UNBUILT, Members

if TYPE_CHECKING:
    import xarray as xr


Measure = Callable[[Solution], Any]
_SAVED_ADVICE = "Give a measure that reduces it, or keep only a Record(Probes(...), ts=...)."


class Outcome(NamedTuple):
    """What is kept of a member: its measures by name, and how its run went."""

    measures: dict[str, Any]
    code: Any
    failed_step: Any
    stopped: Any
    energy_drift: Any


class FramesAndRecords:
    """The measure of a sweep that has none: arrays named as by `Solution.to_xarray`.

    Times and nodes that all members share are coordinates. Others are kept for each member, as
    `member_t`, `member_x` and so on.

    Attributes:
        origins: For each array that a call has given, the argument that asked for it.
    """

    def __init__(self, members: Members, spec: RunSpec, has_frames: bool) -> None:
        self._axes, self._has_frames = members.axes, has_frames
        self._coords: dict[str, np.ndarray] = {}
        self._dimensions: dict[str, tuple[str, ...]] = {}
        self.origins: dict[str, str] = {}
        schedules: dict[str, SaveAt] = {"t": spec.saveat} if has_frames else {}
        schedules |= {f"record_{name}_t": each.when for name, each in spec.record.items()}
        self._times = set(schedules)
        for name, when in schedules.items():
            first, *others = (np.asarray(when.locate(clock).t) for clock in members.clocks)
            shared = all(t.shape == first.shape and np.allclose(t, first, 1e-14, 0) for t in others)
            # A member that stops has times of its own.
            if shared and spec.stop_when is None:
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
            for name in Frame._fields:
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


@dataclasses.dataclass(frozen=True)
class Layout:
    """What members of one kind, and with the same saved steps, have in common.

    Attributes:
        shapes: Those of one entry of each output.
        outcome: From a member's problem, clock, first state, last carry and entries to its outcome.
        arguments: Examples of those five.
    """

    kind: int
    members: np.ndarray
    schedule: SaveSchedule
    shapes: Entries
    outcome: Closure
    arguments: tuple


class Layouts:
    """The layouts of a sweep, all checked before any member runs.

    Attributes:
        specs: For each kind of problem, the spec of a member, with its closures made.
        index: For each member, its key in `all`.
        saved_bytes: For each member, what it saves per point.
        saved: The measure, if it is the one that keeps frames and records whole.
        outcome_shapes: The shapes of one member's outcome.
    """

    def __init__(
        self,
        members: Members,
        scheme: Scheme,
        measure: Measure | None,
        *,
        saveat: SaveAt | None,
        record: Mapping[str, Record] | None,
        stop_when: Recorder | None,
        dtype: np.dtype,
        strict: bool,
    ) -> None:
        self.scheme, self.dtype, self.strict, self.saved = scheme, dtype, strict, None
        saving = checked_saving(saveat, record, stop_when)
        states = _state_shapes(scheme, members.examples, dtype, strict)
        self.specs = [
            RunSpec(problem, scheme, members.clocks[0], *saving).with_closures(state)
            for problem, state in zip(members.examples, states, strict=True)
        ]
        if measure is None and (saveat is not None or record):
            measure = self.saved = FramesAndRecords(members, self.specs[0], saveat is not None)

        # Given times fall on steps that depend on dt. Other times depend only on the step count.
        timed = any(when.ts is not None for when in self.specs[0].output_times)
        keys = np.stack([members.kind, members.clock_index if timed else members.steps], axis=1)
        distinct, index = np.unique(keys, axis=0, return_inverse=True)
        self.index, self.saved_bytes = index.reshape(-1), np.zeros(len(keys), int)
        self.all: dict[int, Layout] = {}
        shapes: dict[int, Outcome] = {}
        for number, kind in enumerate(distinct[:, 0].tolist()):
            if kind == UNBUILT:
                continue
            (own,) = np.nonzero(self.index == number)
            spec = self.specs[kind].replace(clock=members.clocks[members.clock_index[own[0]]])
            self.all[number] = layout = _layout(kind, own, spec, states[kind], measure)
            points = math.prod(spec.problem.grid.shape)
            self.saved_bytes[own] = output_bytes(spec, layout.shapes) // points
            shapes[int(own[0])] = layout.outcome.result_shapes
        self.outcome_shapes = _common(shapes, members, self.saved)
        if self.saved is not None:
            self.saved.check(self.outcome_shapes.measures)

    def labelled(self, dataset: "xr.Dataset") -> "xr.Dataset":
        """A dataset of outcomes, with any frames and records on their own coordinates."""
        return dataset if self.saved is None else self.saved.labelled(dataset)


def _layout(
    kind: int, members: np.ndarray, spec: RunSpec, state: State, measure: Measure | None
) -> Layout:
    def outcome(
        problem: Problem, clock: Clock, start: State, end: Carry, entries: Entries
    ) -> Outcome:
        times = [when.locate(clock).t for when in spec.output_times]
        solution = solution_of(spec.replace(problem=problem), clock, start, end, times, entries)
        with must_trace("measure"):
            measured = {} if measure is None else measure(solution)
        named = measured if isinstance(measured, Mapping) else {"measure": measured}
        arrays = {str(name): _as_array(name, value) for name, value in named.items()}
        status = solution.status
        return Outcome(arrays, status.code, status.step, solution.stopped, solution.energy_drift)

    shapes = entry_shapes(spec, state)
    require_room(spec, shapes)
    schedule = SaveSchedule.of(spec.clock, spec.output_times)
    end = Carry(state, EnergyRange.empty(state.u.dtype), np.int32(0))
    entries = tuple(map(with_leading_axis, schedule.counts, shapes))
    arguments = (spec.problem, spec.clock, state, end, entries)
    # As a closure, the same measure compiles once for all calls and all numbers of steps.
    return Layout(kind, members, schedule, shapes, Closure(outcome, *arguments), arguments)


def _state_shapes(
    scheme: Scheme, examples: list[Problem], dtype: np.dtype, strict: bool
) -> list[State]:
    """The shapes of each problem's states, which differ only in their fields."""
    state = jax.eval_shape(partial(scheme.init, dtype=dtype, strict=strict), examples[0], 1.0)

    def shapes(problem: Problem) -> State:
        is_complex = np.iscomplexobj(problem.initial_fields()[0])
        kind = np.result_type(dtype, 1j) if is_complex else dtype
        field = jax.ShapeDtypeStruct(problem.grid.shape, kind)
        return state.replace(u=field, v=field, acceleration=field)

    return list(map(shapes, examples))


def with_leading_axis(size: int, tree: Any) -> Any:
    """The shapes of `size` such pytrees, stacked."""
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((size, *x.shape), jax.dtypes.canonicalize_dtype(x.dtype)),
        tree,
    )


def _as_array(name: str, value: Any) -> Array:
    try:
        return jnp.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(
            f"The measure {name!r} must be a number or an array, but was a {type(value).__name__}."
        ) from None


def _common(
    shapes: dict[int, Outcome], members: Members, saved: FramesAndRecords | None
) -> Outcome:
    """The outcome's shapes, which must be those of every member, in the widest of their types."""
    (first, expected), *others = ((member, x.measures) for member, x in shapes.items())
    for member, found in others:
        for name in {**expected, **found}:
            pair = [each[name].shape if name in each else "nothing" for each in (expected, found)]
            if pair[0] != pair[1]:
                what = f"The measure {name!r}" if saved is None else saved.origins[name]
                advice = "Reduce it, or sample it with Probes." if saved is None else _SAVED_ADVICE
                raise ValueError(
                    f"{what} must have one shape for all members, but has {pair[0]} for "
                    f"{members.axes.values(first)} and {pair[1]} for "
                    f"{members.axes.values(member)}. {advice}"
                )
    return jax.tree.map(
        lambda *all: jax.ShapeDtypeStruct(all[0].shape, np.result_type(*(x.dtype for x in all))),
        *shapes.values(),
    )
