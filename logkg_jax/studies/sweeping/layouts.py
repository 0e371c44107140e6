"""What each member of a sweep saves, and what its measure makes of that."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arrays import Tree
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme, State
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.drift import EnergyRange
from logkg_jax.stepping.march import Buffers, Task, Track, empty_buffers, entry_shapes
from logkg_jax.stepping.plan import Outputs, Plan
from logkg_jax.stepping.solution import Solution
from logkg_jax.studies.sweeping.members import UNBUILT, Members

Measure = Callable[[Solution], Any]
# What is kept of a member: its measures by name, and how its run went.
Outcome = tuple[dict[str, Array], dict[str, Any]]


@dataclasses.dataclass(frozen=True)
class Layout:
    """What members of one kind, and with the same saved steps, have in common."""

    kind: int
    plan: Plan
    shapes: Buffers
    members: np.ndarray


class Layouts:
    """The layouts of a sweep, all checked before any member runs.

    Attributes:
        index: For each member, its place in `all`.
        recorders: For each kind of problem, the records' functions.
        saved_bytes: For each member, what it saves per point.
        outcome_shapes: The shapes of what `outcome` gives for one member.
    """

    def __init__(
        self,
        members: Members,
        scheme: Scheme,
        outputs: Outputs,
        measure: Measure | None,
        dtype: np.dtype,
    ) -> None:
        self.scheme, self.outputs, self._measure = scheme, outputs, measure
        self.outcome = jax.jit(jax.vmap(self._outcome))
        states = [_state_shapes(scheme, example, dtype) for example in members.examples]
        self.recorders = tuple(map(outputs.recorders, members.examples, states))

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
            self.all[number] = Layout(kind, outputs.plan(clock, entries), entries, own)
            self.saved_bytes[own] = outputs.size(clock, entries) // math.prod(problem.grid.shape)
            shapes[int(own[0])] = self._outcome_shapes(problem, clock, state, entries)
        self.outcome_shapes = _common(shapes, members)

    def _outcome(
        self, problem: Problem, clock: Clock, start: State, end: Track, buffers: Buffers
    ) -> Outcome:
        events = [when.events(clock) for when in self.outputs.schedules]
        times = [each.t for each in events]
        solution = self.outputs.solution(problem, self.scheme, clock, start, end, times, buffers)
        measured = {} if self._measure is None else self._measure(solution)
        named = measured if isinstance(measured, Mapping) else {"measure": measured}
        facts = {
            "code": solution.status.code,
            "failed_step": solution.status.step,
            "energy_drift": solution.energy_drift,
        }
        return {str(name): _as_array(name, value) for name, value in named.items()}, facts

    def _outcome_shapes(
        self, problem: Problem, clock: Clock, state: State, entries: Buffers
    ) -> Outcome:
        def outcome(problem: Problem, clock: Clock, state: State) -> Outcome:
            slots = self.outputs.slots(clock)
            streams = zip(empty_buffers(entries, slots), slots, strict=True)
            buffers = tuple(_first(count, stream) for stream, count in streams)
            end = Track(state, jax.tree.map(jnp.asarray, EnergyRange.empty(state.u.dtype)))
            return self._outcome(problem, clock, state, end, buffers)

        return jax.eval_shape(outcome, problem, clock, state)


def _state_shapes(scheme: Scheme, problem: Problem, dtype: np.dtype) -> State:
    return jax.eval_shape(lambda problem, dt: scheme.init(problem, dt, dtype=dtype), problem, 1.0)


def _first(count: int, tree: Tree) -> Tree:
    return jax.tree.map(lambda x: x[:count], tree)


def _as_array(name: str, value: Any) -> Array:
    try:
        return jnp.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(
            f"The measure {name!r} must be a number or an array, but was a {type(value).__name__}."
        ) from None


def _common(shapes: dict[int, Outcome], members: Members) -> Outcome:
    """The outcome's shapes, which must be those of every member, in the widest of their types."""
    (first, (expected, _)), *others = shapes.items()
    for member, (found, _) in others:
        for name in expected.keys() | found.keys():
            pair = [each[name].shape if name in each else "nothing" for each in (expected, found)]
            if pair[0] != pair[1]:
                raise ValueError(
                    f"The measure {name!r} must have one shape for all members, but has {pair[0]} "
                    f"for {members.axes.values(first)} and {pair[1]} for "
                    f"{members.axes.values(member)}. Reduce it, or sample it with Probes."
                )
    return jax.tree.map(
        lambda *all: jax.ShapeDtypeStruct(all[0].shape, np.result_type(*(x.dtype for x in all))),
        *shapes.values(),
    )
