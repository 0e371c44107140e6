"""The time loop. Every run, concrete or traced, is legs that `advance` and then `look`."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import Field, Numeric, is_traced, select
from logkg_jax.base.compiling import in_one_kernel
from logkg_jax.base.precision import cast
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.newton import ROOT_NAME
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import Cause, State, Status
from logkg_jax.stepping.drift import EnergyRange
from logkg_jax.stepping.growth import NEVER, round_off_time
from logkg_jax.stepping.legs import FRAMES, NO_STREAM, Legs

# For each stream, a pytree of arrays with one leading entry per slot.
Buffers = tuple[Any, ...]
# A function that is also a pytree.
Recorder = Callable[[Problem, State], Any]


class Task(eqx.Module):
    """What stays the same throughout a run. Steps beyond `last` are skipped.

    Unless it `interpolates`, every leg ends on a step. Unless it `keeps_last_good`, a failure
    leaves the fields of the failed step, which saves copying them at every other.
    """

    problem: Problem
    scheme: Scheme
    dt: Numeric
    last: Numeric | np.int32
    recorders: tuple[Recorder, ...]
    owner: Numeric | int = 0
    stop_when: Recorder | None = None
    interpolates: bool = eqx.field(static=True, default=True)
    keeps_last_good: bool = eqx.field(static=True, default=True)

    def suited(self, **changes: Any) -> "Task":
        """The task to compile: with the scheme's choices made, and any other changes."""
        scheme = self.scheme.specialize(self.problem.grid, self.dt)
        return dataclasses.replace(self, scheme=scheme, **changes)


class Track(NamedTuple):
    """What a run carries along. After a failure, only the state's status moves on."""

    state: State
    energies: EnergyRange
    stopped: Numeric | np.bool_ = np.False_
    round_off_time: Numeric = NEVER

    @classmethod
    def starting(cls, task: Task, state: State) -> "Track":
        """The track of a run from `state`."""
        stopped = np.False_ if task.stop_when is None else _must_stop(task, state)
        dtype, end = jnp.finfo(state.u.dtype).dtype, task.last * task.dt
        time: Numeric = NEVER
        if state.strict:
            time = round_off_time(task.problem, task.scheme, task.dt, end, dtype)
        return cls(state, EnergyRange.empty(dtype), stopped, time)


class Frame(NamedTuple):
    """What is kept at a saved time."""

    u: Field
    v: Field
    energy: Array
    charge: Array
    energy_lost: Array
    work_done: Array


def march(
    task: Task, track: Track, buffers: Buffers, legs: Legs, start: Array, longest: int | None
) -> tuple[Track, Buffers]:
    """Go through `legs` from the step `start`, and add what is seen to `buffers`.

    Reverse mode needs `longest`, a bound on the steps of a leg.
    """

    def take_leg(carry: tuple[Track, Buffers], leg_and_count: tuple[Legs, Array]) -> tuple:
        (track, buffers), (leg, count) = carry, leg_and_count
        track = advance(task, track, count, longest)
        track, seen = jax.checkpoint(look, prevent_cse=False)(task, track, leg)
        # A sum, unlike an overwrite, is linear: reverse mode then keeps no copies of the buffers.
        add = lambda buffer, value: buffer.at[leg.slot].add(value, mode="drop")  # noqa: E731
        return (track, jax.tree.map(add, buffers, seen)), None

    counts = jnp.diff(jnp.minimum(jnp.append(start, legs.stop), task.last))
    return lax.scan(take_leg, (track, buffers), (legs, counts))[0]


def needs_interpolation(scheme: Scheme, legs: Legs) -> bool:
    """Whether to compile it. A cheap one always is, so that new times compile nothing."""
    return not scheme.steps_to_interpolate or is_traced(legs.offset) or bool(legs.offset.any())


def empty_buffers(shapes: Buffers, slots: tuple[int, ...]) -> Buffers:
    """Zeros with room for `slots` entries of each stream. An empty stream gets one to index."""
    return tuple(
        jax.tree.map(lambda x, n=n: jnp.zeros((max(n, 1), *x.shape), x.dtype), stream)
        for stream, n in zip(shapes, slots, strict=True)
    )


def entry_shapes(task: Task, state: State) -> Buffers:
    """The shapes and types of one entry of each stream."""
    field: Any = jax.ShapeDtypeStruct(state.u.shape, state.u.dtype)
    scalar: Any = jax.ShapeDtypeStruct((), jnp.finfo(state.u.dtype).dtype)
    records = (_recorded.eval_shape(recorder, task.problem, state) for recorder in task.recorders)
    return Frame(field, field, *[scalar] * 4), *records


def advance(task: Task, track: Track, count: Array, longest: int | None = None) -> Track:
    """Take `count` steps."""
    if longest is None:
        return in_one_kernel(partial(_take_steps, task, track, count), _fits_one_kernel(task))

    keep_root = jax.checkpoint_policies.save_only_these_names(ROOT_NAME)

    @partial(jax.checkpoint, policy=keep_root, prevent_cse=False)
    def step_if(active: Array, task: Task, track: Track) -> Track:
        active = active if task.stop_when is None else active & ~track.stopped
        return lax.cond(active, _step, lambda _, track: track, task, track)

    active = jnp.arange(longest) < count
    return lax.scan(lambda track, active: (step_if(active, task, track), None), track, active)[0]


def _fits_one_kernel(task: Task) -> bool:
    problem, is_concrete_run = task.problem, not task.keeps_last_good
    is_bare = all(extra is None for extra in (problem.damping, problem.source, task.stop_when))
    is_plain = is_bare and task.scheme.is_plain_arithmetic
    return is_concrete_run and is_plain and problem.grid.is_small_and_local


def _take_steps(task: Task, track: Track, count: Array) -> Track:
    if task.keeps_last_good and task.stop_when is None:
        # Under `vmap`, members that share a count need no selection after each step.
        return lax.fori_loop(0, count, lambda _, track: _step(task, track), track)
    end = track.state.step + count

    def unfinished(track: Track) -> Array:
        return (track.state.step < end) & track.state.status.ok & ~track.stopped

    return lax.while_loop(unfinished, partial(_step, task), track)


def _step(task: Task, track: Track) -> Track:
    state = track.state

    def advanced(status: Status) -> State:
        new = task.scheme.advance(task.problem, state.replace(status=status), task.dt)
        in_time = new.t <= track.round_off_time
        return new.replace(status=new.status.require(in_time, Cause.ROUND_OFF, new.step))

    if task.keeps_last_good:
        # Under `vmap` a finished member is stepped too, and the result dropped. As a failed one
        # it cannot hold the others up.
        running = (state.step < task.last) & ~track.stopped
        status = state.status.require(running, Cause.INVALID_INPUT, state.step)
        new = advanced(status)
        new = select(new.status.ok, new, state).replace(status=new.status)
    else:
        # The loop ends at a failure, so the status is good. Saying so spares XLA many kernels.
        new = advanced(Status.good())
    stopped = track.stopped if task.stop_when is None else _must_stop(task, new)
    # A source may take back between two frames all that it gave.
    energies = track.energies
    energies = energies if task.problem.source is None else energies.including(new.work_done)
    return track._replace(state=new, energies=energies, stopped=stopped)


@jax.jit
def _must_stop(task: Task, state: State) -> Array:
    assert task.stop_when is not None
    return state.status.ok & task.stop_when(*lax.stop_gradient((task.problem, state)))


def look(task: Task, track: Track, leg: Legs) -> tuple[Track, Buffers]:
    """What each stream sees at the end of a leg: zeros, unless the leg is its own."""
    scheme, state = task.scheme, track.state
    offset = jnp.where(track.stopped, 0, leg.offset)

    def between() -> State:
        return scheme.interpolate(task.problem, state, offset) if task.interpolates else state

    if scheme.steps_to_interpolate and task.interpolates:
        # Once for all streams, since it compiles as slowly as the step itself.
        state = lax.cond(leg.stream == NO_STREAM, lambda: state, between)
        between = lambda: state  # noqa: E731

    def zeros(shapes: Any) -> Any:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    frame_shape, *record_shapes = entry_shapes(task, state)
    status, energies, frame = lax.cond(
        leg.stream == FRAMES,
        lambda: _frame(task, state, between(), track.energies),
        lambda: (state.status, track.energies, zeros(frame_shape)),
    )
    before = (track.state.status, track.energies)
    status, energies = select(jnp.equal(leg.owner, task.owner), (status, energies), before)

    def record(stream: int, recorder: Recorder, shapes: Any) -> Any:
        return lax.cond(
            leg.stream == stream,
            lambda: _recorded(recorder, task.problem, between().replace(status=status)),
            lambda: zeros(shapes),
        )

    streams = enumerate(zip(task.recorders, record_shapes, strict=True), start=FRAMES + 1)
    track = track._replace(state=track.state.replace(status=status), energies=energies)
    return track, (frame, *(record(stream, *pair) for stream, pair in streams))


def _frame(task: Task, state: State, between: State, energies: EnergyRange) -> tuple:
    energy, scale = task.scheme.energy_with_scale(task.problem, state, task.dt)
    charge = task.scheme.charge(task.problem, state, task.dt)
    status = state.status.require(jnp.isfinite(scale), Cause.OVERFLOW, state.step)
    lost, work = cast((state.energy_lost, state.work_done), energy.dtype)
    balance = energy + (lost - work)
    seen = status.nan_if_failed(lax.stop_gradient(EnergyRange(balance, balance, balance, scale)))
    energies = energies.joined(seen).including(jnp.maximum(lost, abs(work)))
    if state.strict:
        status = status.require(~energies.is_gross, Cause.DRIFT, state.step)
    return (
        status,
        energies,
        status.nan_if_failed(Frame(between.u, between.v, energy, charge, lost, work)),
    )


@jax.jit
def _recorded(recorder: Recorder, problem: Problem, state: State) -> Any:
    def as_float(value: Any) -> Array:
        value = jnp.asarray(value)
        return value if jnp.issubdtype(value.dtype, jnp.inexact) else value.astype(float)

    return state.status.nan_if_failed(jax.tree.map(as_float, recorder(problem, state)))
