"""Sampling a run's functions, which a file cannot hold, so that `resume` can know them again."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arrays import namespace
from logkg_jax.base.precision import has_float64
from logkg_jax.model.forcing import Source
from logkg_jax.schemes.state import State
from logkg_jax.space.grid import along
from logkg_jax.stepping.chunks import chunk_width, march_chunk, numbered
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.drift import EnergyRange
from logkg_jax.stepping.legs import FRAMES, Legs
from logkg_jax.stepping.march import Task, Track, entry_shapes
from logkg_jax.stepping.provenance import Samples, provenance_of
from logkg_jax.stepping.solution import Solution

# Of the source, each time that the run's length doubles.
_SAMPLES_PER_DOUBLING = 32
# An irrational share, which meets no step, no period and no switch at a round time.
_GOLDEN = (5**0.5 - 1) / 2


def samples_of(solution: Solution, known: np.ndarray | None = None) -> Samples | None:
    """The samples of a concrete run. The source's first rows may be `known` already."""
    provenance, source, state = provenance_of(solution), solution.problem.source, solution.state
    if provenance.samples is not None:
        return provenance.samples
    has_failed = not solution.status.failure().ok
    if has_failed or has_float64() != (state.t.dtype == np.float64):
        return None
    rows, records = None, {}
    if source is not None and source.closure is not None and source.in_float64 == has_float64():
        known = np.empty((0, 4)) if known is None else known
        times = _sample_times(solution.clock, int(state.step))
        rows = np.vstack([known, source_rows(source, times[times > known[:, 0].max(initial=0)])])
    task, outputs = provenance.task, provenance.outputs
    if task is not None and outputs is not None and outputs.record:
        trial = trial_state(task, state)
        records = {
            name: record_rows(task, trial, stream)
            for stream, name in enumerate(outputs.record, FRAMES + 1)
        }
    return Samples(rows, records)


def source_rows(source: Source, times: np.ndarray) -> np.ndarray:
    """For each time, itself and the source's sums."""
    return np.array([[t, *np.asarray(_source_sums(source, t))] for t in times]).reshape(-1, 4)


def record_rows(task: Task, state: State, stream: int) -> np.ndarray:
    """The sums of each array that a record gives for `state`."""
    return np.array([_sums(x) for x in jax.tree.leaves(entry(task, state, stream))]).reshape(-1, 3)


def trial_state(task: Task, state: State) -> State:
    """`state` at an odd time and with a ripple, so that no symmetry makes two functions agree."""
    size = float(np.abs(np.asarray(state.u)).max()) or 1.0
    turns = np.arange(1, state.u.size + 1).reshape(state.u.shape) * _GOLDEN

    def rippled(field: Any, rate: int) -> Array:
        ripple = rate * turns % 1 - 0.5
        if np.iscomplexobj(field):
            ripple = ripple + 1j * ((rate + 1) * turns % 1 - 0.5)
        return on_device_like(task, field, np.asarray(field) + size * ripple)

    t = on_device_like(task, state.t, _GOLDEN * float(state.t))
    return state.replace(t=t, u=rippled(state.u, 1), v=rippled(state.v, 3))


def on_device_like(task: Task, old: Any, values: Any) -> Array:
    """`values`, fit to take the place of `old` in a state."""
    return task.problem.grid.place(jax.device_put(np.asarray(values, old.dtype)))


def entry(task: Task, state: State, stream: int) -> Any:
    """What a stream would keep of `state`, in a run with any saved times."""
    if task.scheme.steps_to_interpolate:
        task = dataclasses.replace(task, interpolates=False)
    _, seen = observed(task, Track(state, EnergyRange.empty(state.u.dtype)), stream)
    return jax.tree.map(lambda x: np.asarray(x)[0], seen)


def observed(task: Task, track: Track, stream: int) -> tuple[Track, Any]:
    """One look by a stream, through the run's own program, so that nothing more is compiled."""
    step, width = int(track.state.step), chunk_width(entry_shapes(task, track.state))
    legs = numbered(Legs.unsaved([step], stream), width, step)
    task = dataclasses.replace(task, last=np.int32(step))
    track, seen = march_chunk(task, track, legs, np.int32(step))
    return track, seen[stream]


def _sample_times(clock: Clock, last: int) -> np.ndarray:
    """Times before the step `last`. Those of a longer run begin with a shorter one's."""
    steps, taken = [], 0
    while clock.first + taken < last:
        steps.append(clock.first + taken)
        taken += max(1, int(taken * (2 ** (1 / _SAMPLES_PER_DOUBLING) - 1)))
    return (np.array(steps) + _GOLDEN) * float(clock.dt)


@jax.jit
def _source_sums(source: Source, t: Array) -> Array:
    return _sums(source.at(t))


def _sums(x: Any) -> Any:
    """The sum of the moduli, and the two parts of a sum that notices a shift along any axis."""
    xp = namespace(x)
    ramps = (along(xp.linspace(0, i + 1, n), i, x.ndim) for i, n in enumerate(x.shape))
    moment = (x * xp.sqrt(1 + sum(ramps))).sum()
    return xp.stack([xp.abs(x).sum(), moment.real, moment.imag])
