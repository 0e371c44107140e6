"""The time loop. Every run, concrete or traced, goes through `march`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import Field, Numeric, select
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.newton import ROOT_NAME
from logkg_jax.schemes.scheme import Scheme, State
from logkg_jax.schemes.status import Cause
from logkg_jax.stepping.drift import EnergyRange
from logkg_jax.stepping.legs import FRAMES, Legs

# For each stream, a pytree of arrays with one leading entry per slot.
Buffers = tuple[Any, ...]
# A function that is also a pytree.
Recorder = Callable[[Problem, State], Any]


class Task(eqx.Module):
    """What stays the same throughout a run. Steps beyond `last` are skipped."""

    problem: Problem
    scheme: Scheme
    dt: Numeric
    last: Numeric | np.int32
    recorders: tuple[Recorder, ...]
    owner: Numeric | int = 0


class Track(NamedTuple):
    """What a run carries along. After a failure, only the state's status moves on."""

    state: State
    energies: EnergyRange


class Frame(NamedTuple):
    """What is kept at a saved time."""

    u: Field
    v: Field
    energy: Array
    charge: Array


def march(
    task: Task, track: Track, buffers: Buffers, legs: Legs, start: Array, longest: int | None
) -> tuple[Track, Buffers]:
    """Go through `legs` from the step `start`, and add what is seen to `buffers`.

    Reverse mode needs `longest`, a bound on the steps of a leg.
    """

    def take_leg(carry: tuple[Track, Buffers], leg_and_count: tuple[Legs, Array]) -> tuple:
        (track, buffers), (leg, count) = carry, leg_and_count
        track = track._replace(state=_advance(task, track.state, count, longest))
        track, seen = jax.checkpoint(_look, prevent_cse=False)(task, track, leg)
        # A sum, unlike an overwrite, is linear: reverse mode then keeps no copies of the buffers.
        add = lambda buffer, value: buffer.at[leg.slot].add(value, mode="drop")  # noqa: E731
        return (track, jax.tree.map(add, buffers, seen)), None

    counts = jnp.diff(jnp.minimum(jnp.append(start, legs.stop), task.last))
    return lax.scan(take_leg, (track, buffers), (legs, counts))[0]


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
    return Frame(field, field, scalar, scalar), *records


def _advance(task: Task, state: State, count: Array, longest: int | None) -> State:
    if longest is None:
        return lax.fori_loop(0, count, lambda _, state: _step(task, state), state)

    keep_root = jax.checkpoint_policies.save_only_these_names(ROOT_NAME)

    @partial(jax.checkpoint, policy=keep_root, prevent_cse=False)
    def step_if(active: Array, task: Task, state: State) -> State:
        return lax.cond(active, _step, lambda _, state: state, task, state)

    active = jnp.arange(longest) < count
    return lax.scan(lambda state, active: (step_if(active, task, state), None), state, active)[0]


def _step(task: Task, state: State) -> State:
    # Under `vmap` a finished member is stepped too, and the result dropped. As a failed one it
    # cannot hold the others up.
    status = state.status.require(state.step < task.last, Cause.INVALID_INPUT, state.step)
    new = task.scheme.advance(task.problem, state.replace(status=status), task.dt)
    return select(new.status.ok, new, state).replace(status=new.status)


def _look(task: Task, track: Track, leg: Legs) -> tuple[Track, Buffers]:
    """What each stream sees at the end of a leg: zeros, unless the leg is its own."""

    def zeros(shapes: Any) -> Any:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    frame_shape, *record_shapes = entry_shapes(task, track.state)
    status, energies, frame = lax.cond(
        leg.stream == FRAMES,
        lambda: _frame(task, track, leg.offset),
        lambda: (track.state.status, track.energies, zeros(frame_shape)),
    )
    before = (track.state.status, track.energies)
    status, energies = select(jnp.equal(leg.owner, task.owner), (status, energies), before)
    state = track.state.replace(status=status)

    def record(stream: int, recorder: Recorder, shapes: Any) -> Any:
        return lax.cond(
            leg.stream == stream,
            lambda: _recorded(recorder, task.problem, task.scheme.interpolate(state, leg.offset)),
            lambda: zeros(shapes),
        )

    streams = enumerate(zip(task.recorders, record_shapes, strict=True), start=FRAMES + 1)
    return Track(state, energies), (frame, *(record(stream, *pair) for stream, pair in streams))


def _frame(task: Task, track: Track, offset: Numeric) -> tuple:
    state, scheme = track.state, task.scheme
    energy, scale = scheme.energy_with_scale(task.problem, state, task.dt)
    status = state.status.require(jnp.isfinite(scale), Cause.OVERFLOW, state.step)
    between = scheme.interpolate(state, offset)
    frame = Frame(between.u, between.v, energy, scheme.charge(task.problem, state, task.dt))
    seen = status.spoil(lax.stop_gradient(EnergyRange(energy, energy, energy, scale)))
    return status, track.energies.joined(seen), status.spoil(frame)


@jax.jit
def _recorded(recorder: Recorder, problem: Problem, state: State) -> Any:
    def as_float(value: Any) -> Array:
        value = jnp.asarray(value)
        return value if jnp.issubdtype(value.dtype, jnp.inexact) else value.astype(float)

    return state.status.spoil(jax.tree.map(as_float, recorder(problem, state)))
