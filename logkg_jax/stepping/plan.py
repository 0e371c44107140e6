"""A run's output, checked and laid out before the work starts, and assembled after it."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arguments import check_type, must_be
from logkg_jax.base.arrays import Numeric, is_traced, namespace, size_in_bytes
from logkg_jax.base.closure import Closure, must_trace
from logkg_jax.base.devices import require_memory
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import Cause, State, Status
from logkg_jax.stepping.clock import Clock, tolerance
from logkg_jax.stepping.drift import EnergyRange
from logkg_jax.stepping.legs import Legs, plan_legs
from logkg_jax.stepping.march import Buffers, Recorder, Task, Track
from logkg_jax.stepping.probes import Probes
from logkg_jax.stepping.runaway import diagnosed, may_have_run_away
from logkg_jax.stepping.saving import Events, Record, SaveAt, Series
from logkg_jax.stepping.solution import Solution

# What the host's own lists take for each saved time.
_BYTES_PER_EVENT = 64


@dataclasses.dataclass(frozen=True)
class Outputs:
    """The frames and records that a user asked for, and when to stop early.

    A resumed run's drift goes on from the `earlier_energies`, so that no error escapes in pieces.
    """

    saveat: SaveAt
    record: Mapping[str, Record]
    stop_when: Recorder | None
    earlier_energies: EnergyRange | None = None

    @classmethod
    def checked(
        cls, saveat: SaveAt | None, record: Mapping[str, Record] | None, stop_when: Recorder | None
    ) -> "Outputs":
        """The outputs for these arguments of `solve`."""
        if stop_when is not None and not callable(stop_when):
            raise TypeError(must_be("stop_when", "a function of (problem, state)", stop_when))
        saveat, record = SaveAt() if saveat is None else saveat, {} if record is None else record
        check_type("saveat", saveat, SaveAt, "a SaveAt, such as SaveAt(every=10)")
        if not isinstance(record, Mapping) or not all(isinstance(name, str) for name in record):
            raise TypeError(must_be("record", 'a dict such as {"name": Record(fn)}', record))
        for name, entry in record.items():
            check_type(f"record[{name!r}]", entry, Record, "a Record, such as Record(fn, every=10)")
        return cls(saveat, record, stop_when)

    @property
    def schedules(self) -> list[SaveAt]:
        """When each stream looks."""
        return [self.saveat, *(entry.when for entry in self.record.values())]

    def recorders(self, problem: Problem, state: State) -> tuple[Closure, ...]:
        """The records' functions, fixed for states like this one."""
        entries = self.record.items()
        return tuple(_fixed(f"record[{n!r}]", entry.fn, problem, state) for n, entry in entries)

    def condition(self, problem: Problem, state: State) -> Closure | None:
        """`stop_when`, fixed for states like this one."""
        if (stop_when := self.stop_when) is None:
            return None

        def holds(problem: Problem, state: State) -> Array:
            result = jnp.asarray(stop_when(problem, state))
            if result.shape or result.dtype != bool:
                raise TypeError(
                    "stop_when must return one boolean, such as jnp.abs(state.u).max() > 10, "
                    f"but returned {result.dtype}{list(result.shape)}."
                )
            return result

        return _fixed("stop_when", holds, problem, state)

    def slots(self, clock: Clock) -> tuple[int, ...]:
        """The number of entries of each stream."""
        return tuple(when.count(clock) for when in self.schedules)

    def size(self, clock: Clock, shapes: Buffers) -> int:
        """The bytes that all the entries take."""
        streams = zip(self.slots(clock), shapes, strict=True)
        return sum(n * (size_in_bytes(entry) + _BYTES_PER_EVENT) for n, entry in streams)

    def plan(self, clock: Clock, shapes: Buffers, *, in_memory: bool = True) -> "Plan":
        """Lay the outputs out along `clock`, if what is to stay in memory fits there."""
        frames, *records = self.slots(clock)
        require_memory(
            self.size(clock, shapes) if in_memory else sum(self.slots(clock)) * _BYTES_PER_EVENT,
            f"The run's {frames:,} frames" + f" and {sum(records):,} records" * bool(records),
            "Save less often with SaveAt(every=...), or keep only what you need with a Record."
            + " With output=path, solve keeps them on disk." * in_memory,
        )
        events = [when.events(clock) for when in self.schedules]
        legs = plan_legs(clock, events, frames_have_ends=self.saveat.ts is None)
        return Plan(self, clock, events, legs)

    def solution(
        self,
        problem: Problem,
        scheme: Scheme,
        clock: Clock,
        start: State,
        end: Track,
        times: Sequence[Numeric],
        buffers: Buffers,
    ) -> Solution:
        """The result of the run from `start` to `end`."""
        xp = namespace(start, end)
        state, status = end.state, end.state.status
        if is_traced(end) or np.any(status.code) or may_have_run_away(problem, state):
            status = diagnosed(problem, state, end.energies.first, end.stopped)
        if self.stop_when is not None:
            stopped, end_time = xp.asarray(end.stopped), xp.asarray(state.t)
            times = [
                xp.where(stopped & (t > end_time), end_time, t) for t in map(xp.asarray, times)
            ]
            clock = dataclasses.replace(
                clock, t_final=xp.where(end.stopped, state.t, clock.t_final)[()]
            )
        counts = [{"steps": each.step, **each.stats} for each in (state, start)]
        stats = jax.tree.map(xp.subtract, *counts)
        # A run that failed at its start has no good state, and keeps the failure.
        good = xp.asarray(status.step) != 0
        state_status = Status(
            xp.where(good, np.int32(Cause.OK), status.code), xp.where(good, -1, status.step)
        )
        spoiler = xp.where(xp.asarray(status.step) < 0, 1, np.nan)
        energies = jax.tree.map(lambda x: xp.asarray(x) * spoiler.astype(x.dtype), end.energies)
        buffers = (jax.tree.map(problem.grid.place, buffers[0]), *buffers[1:])
        (t, frames), *series = _on_device(list(zip(times, buffers, strict=True)))
        return Solution(
            t=t,
            **frames._asdict(),
            records={name: Series(*s) for name, s in zip(self.record, series, strict=True)},
            status=status,
            stopped=end.stopped,
            stats=stats,
            problem=problem,
            scheme=scheme,
            state=state.replace(status=_on_device(state_status)),
            clock=clock,
            energy_range=energies,
        )


@dataclasses.dataclass(frozen=True)
class Plan:
    """Outputs on a clock: each stream's events, and the legs that visit them."""

    outputs: Outputs
    clock: Clock
    events: list[Events]
    legs: Legs

    @property
    def slots(self) -> tuple[int, ...]:
        """The number of entries of each stream."""
        return tuple(len(events.step) for events in self.events)

    @property
    def times(self) -> list[Numeric]:
        """The times of each stream."""
        return [events.t for events in self.events]

    def after(self, step: int, kept: Sequence[np.ndarray]) -> "Plan":
        """What is left for a run that is at `step`, and has `kept` these times of each stream."""
        events = []
        for (t, steps, offsets, valid), times in zip(self.events, kept, strict=True):
            latest = times.max(initial=-np.inf) * (1 + tolerance(times))
            left = (steps > step) | ((steps == step) & (t > latest))
            events.append(Events(t[left], steps[left], offsets[left], valid))
        legs = plan_legs(self.clock, events, frames_have_ends=self.outputs.saveat.ts is None)
        # A run needs a leg, even if nothing is left to see.
        legs = Legs.merged(
            legs.take(np.asarray(legs.stop >= step)), Legs.unsaved([self.clock.last])
        )
        return dataclasses.replace(self, events=events, legs=legs)

    def track_from(self, task: Task, state: State) -> Track:
        """The start of the run. It has failed if a traced time or position is out of range."""
        probes = [each.fn for each in self.outputs.record.values() if isinstance(each.fn, Probes)]
        checks = [events.valid for events in self.events]
        checks += [each.inside(task.problem.grid).all() for each in probes]
        status = state.status
        for valid in filter(is_traced, checks):
            status = status.require(valid, Cause.INVALID_INPUT, state.step)
        track, earlier = (
            Track.starting(task, state.replace(status=status)),
            self.outputs.earlier_energies,
        )
        return track if earlier is None else track._replace(energies=earlier)


def _fixed(name: str, function: Recorder, problem: Problem, state: State) -> Closure:
    with must_trace(name):
        # On the problem as given, where a function can refuse what is concrete and wrong.
        jax.eval_shape(functools.partial(function, problem), state)
        return Closure(function, problem, state)


def _on_device(tree: Any) -> Any:
    def move(x: Numeric) -> Numeric:
        return x if isinstance(x, jnp.ndarray) else jax.device_put(x, may_alias=True)

    # Inside `jit` too, so that concrete times stay concrete.
    with jax.ensure_compile_time_eval():
        return jax.tree.map(move, tree)
