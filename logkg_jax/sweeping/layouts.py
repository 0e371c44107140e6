"""What each member of a sweep saves, and what its measure makes of that."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.closure import must_trace
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import State
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.march import Buffers, Task, Track, entry_shapes
from logkg_jax.stepping.plan import Outputs, Plan
from logkg_jax.stepping.solution import Solution
from logkg_jax.sweeping.members import UNBUILT, Members
from logkg_jax.sweeping.saved import Saved

if TYPE_CHECKING:
    import xarray as xr

Measure = Callable[[Solution], Any]
# What is kept of a member: its measures by name, and how its run went.
Outcome = tuple[dict[str, Array], dict[str, Any]]
_SAVED_ADVICE = "Give a measure that reduces it, or keep only a Record(Probes(...), ts=...)."


@dataclasses.dataclass(frozen=True)
class Layout:
    """What members of one kind, and with the same saved steps, have in common."""

    kind: int
    plan: Plan
    shapes: Buffers
    members: np.ndarray
    outcome_arguments: tuple


class Layouts:
    """The layouts of a sweep, all checked before any member runs.

    Attributes:
        index: For each member, its place in `all`.
        recorders: For each kind of problem, the records' functions.
        saved_bytes: For each member, what it saves per point.
        conditions: For each kind of problem, `stop_when`.
        saved: The measure, if it is the one that keeps frames and records whole.
        outcome_shapes: The shapes of what `outcome` gives for one member.
    """

    def __init__(
        self,
        members: Members,
        scheme: Scheme,
        outputs: Outputs,
        measure: Measure | None,
        dtype: np.dtype,
        strict: bool,
    ) -> None:
        self.scheme, self.outputs, self._measure = scheme, outputs, measure
        self.strict, self.saved = strict, measure if isinstance(measure, Saved) else None
        self.outcome = jax.jit(self._outcome)
        states = _state_shapes(scheme, members.examples, dtype, strict)
        self.recorders = tuple(map(outputs.recorders, members.examples, states))
        self.conditions = tuple(map(outputs.condition, members.examples, states))

        # Given times fall on steps that depend on dt. Other times depend only on the step count.
        timed = any(when.ts is not None for when in outputs.schedules)
        keys = np.stack([members.kind, members.clock_index if timed else members.steps], axis=1)
        distinct, index = np.unique(keys, axis=0, return_inverse=True)
        self.index, self.saved_bytes = index.reshape(-1), np.zeros(len(keys), int)
        self.all: dict[int, Layout] = {}
        shapes: dict[int, Outcome] = {}
        for number, kind in enumerate(distinct[:, 0].tolist()):
            if kind == UNBUILT:
                continue
            (own,) = np.nonzero(self.index == number)
            problem, state = members.examples[kind], states[kind]
            clock = members.clocks[members.clock_index[own[0]]]
            task = Task(problem, scheme, clock.dt, np.int32(0), self.recorders[kind])
            entries = entry_shapes(task, state)
            plan = outputs.plan(clock, entries)
            buffers = tuple(map(with_leading_axis, plan.slots, entries))
            arguments = (problem, clock, state, Track.starting(task, state), buffers)
            self.all[number] = Layout(kind, plan, entries, own, arguments)
            self.saved_bytes[own] = outputs.size(clock, entries) // math.prod(problem.grid.shape)
            shapes[int(own[0])] = jax.eval_shape(self.outcome, *arguments)
        self.outcome_shapes = _common(shapes, members, self.saved)
        if self.saved is not None:
            self.saved.check(self.outcome_shapes[0])

    def labelled(self, dataset: "xr.Dataset") -> "xr.Dataset":
        """A dataset of outcomes, with any frames and records on their own coordinates."""
        return dataset if self.saved is None else self.saved.labelled(dataset)

    def _outcome(
        self, problem: Problem, clock: Clock, start: State, end: Track, buffers: Buffers
    ) -> Outcome:
        events = [when.events(clock) for when in self.outputs.schedules]
        times = [each.t for each in events]
        solution = self.outputs.solution(problem, self.scheme, clock, start, end, times, buffers)
        with must_trace("measure"):
            measured = {} if self._measure is None else self._measure(solution)
        named = measured if isinstance(measured, Mapping) else {"measure": measured}
        facts = {
            "code": solution.status.code,
            "failed_step": solution.status.step,
            "stopped": solution.stopped,
            "energy_drift": solution.energy_drift,
        }
        return {str(name): _as_array(name, value) for name, value in named.items()}, facts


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


def _common(shapes: dict[int, Outcome], members: Members, saved: Saved | None) -> Outcome:
    """The outcome's shapes, which must be those of every member, in the widest of their types."""
    (first, (expected, _)), *others = shapes.items()
    for member, (found, _) in others:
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
