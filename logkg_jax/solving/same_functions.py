"""Whether the functions that `resume` is given again are those that the run had.

A file's samples tell. One from before there were samples is asked for what it stores anyway.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arrays import Numeric, by_path
from logkg_jax.base.errors import refuse
from logkg_jax.base.precision import cast, ulp
from logkg_jax.base.weights import filter_jit
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.forcing import force, source_at
from logkg_jax.schemes.implicit import ImplicitScheme
from logkg_jax.schemes.one_step import OneStepScheme
from logkg_jax.schemes.one_step_expansion import rescaled
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import State
from logkg_jax.space.operators import largest_eigenvalue
from logkg_jax.stepping.clock import tolerance
from logkg_jax.stepping.provenance import (
    Samples,
    on_device_like,
    provenance_of,
    record_entries,
    record_rows,
    source_rows,
    trial_state,
)
from logkg_jax.stepping.solution import Solution
from logkg_jax.stepping.spec import RunSpec, stop_sign

_MOST_FRAMES = 16
_ULPS = 128


def require_same_functions(past: Solution, spec: RunSpec, start: State) -> None:
    """Refuse a `spec`, with its closures made, that would have given another `past`."""
    samples, now = provenance_of(past).samples or Samples(None, {}), float(start.t)
    source = past.problem.sampled_source
    if source is not None and source.closure is None:
        t = _when_source_differs(spec, start, samples.source)
        if t is not None:
            refuse(
                f"source must be the one that the run had, but differs from it at t = {t:.6g}. "
                "Give that one. To change it from here on, give "
                f"lambda t, *x: jnp.where(t <= {now!r}, old(t, *x), new(t, *x)).",
                start.strict,
            )
    known = [name for name in spec.record if name in past.records]
    trial = record_entries(spec, trial_state(spec, start)) if known else {}
    for name in known:
        if _record_differs(past, spec, start, name, trial[name], samples):
            refuse(
                f"record[{name!r}] must give what it gave before, but is another function. Give "
                "the run's own. To record something else, give that a new name in "
                "resume(load(path), ...).",
                start.strict,
            )
    if (t := _when_stop_held(past, spec, start)) is not None:
        refuse(
            f"stop_when must be the one that the run had, but holds at t = {t:g}, where the run "
            f"went on. To change it from here on, give ... & (state.t > {now!r}).",
            start.strict,
        )


def _when_source_differs(spec: RunSpec, start: State, rows: np.ndarray | None) -> float | None:
    assert spec.problem.sampled_source is not None
    if rows is None:
        return None if _explains_last_step(spec, start) else float(start.t)
    before, now = rows[:, 1:], source_rows(spec.problem.sampled_source, rows[:, 0])[:, 1:]
    differs = differs_beyond_rounding(
        now, before, np.nan_to_num(before[:, 0]).max(initial=0), start
    ).any(axis=1)
    return float(rows[differs.argmax(), 0]) if differs.any() else None


def _explains_last_step(spec: RunSpec, state: State) -> bool:
    """Whether the source gives the acceleration that the state has."""
    if state.step == 0:
        return True
    scheme, dt = spec.specialize().scheme, float(spec.clock.dt)
    u, acceleration = np.asarray(state.u), np.asarray(state.acceleration)
    # Newton's method settles u to round-off, and so the acceleration only to that over τ².
    stiffness = float(largest_eigenvalue(spec.problem.grid))
    stiffness += _last_span(scheme, dt) ** -2 if isinstance(scheme, ImplicitScheme) else 0
    size = abs(u).max() + dt * abs(np.asarray(state.v)).max()
    slack = ulp(u.dtype) ** 0.5 * abs(acceleration).max() + _ULPS * ulp(u.dtype) * size * stiffness
    # A source may switch at this very time, and the step have seen either side.
    for side in (0, -1, 1):
        t = np.asarray(state.t) * (1 + side * tolerance(state.t))
        again = _last_acceleration(scheme, spec.problem, state, t, spec.clock.dt)
        if abs(np.asarray(again) - acceleration).max() <= slack:
            return True
    return False


@filter_jit
def _last_acceleration(
    scheme: Scheme, problem: Problem, state: State, t: Numeric, dt: Numeric
) -> Array:
    """The acceleration of the step that ended in `state` at the time `t`, computed again."""
    if not isinstance(scheme, ImplicitScheme):
        return force(problem, state.u, source_at(problem, t, state.u), t)
    span = _last_span(scheme, dt)
    tau = cast(span, state.u.dtype)
    u, v = state.u, state.v - tau / 2 * state.acceleration
    if isinstance(scheme, OneStepScheme):
        if problem.expansion is not None:
            v = rescaled(problem, state, t, t - span / 2).v - tau / 2 * state.acceleration
        u, v, t = u - tau * v, v - tau / 2 * state.acceleration, t - span / 2
    return scheme.solve_step(problem, state, u, v, jnp.asarray(t), tau)[0].acceleration


def _last_span(scheme: Scheme, dt: Any) -> Any:
    return dt * float(scheme.substeps[-1]) if isinstance(scheme, OneStepScheme) else dt


def _record_differs(
    past: Solution, spec: RunSpec, start: State, name: str, trial: Any, samples: Samples
) -> bool:
    """`trial` is what the record now gives for the trial state."""
    # The ripple may take a record out of its domain, and a NaN tells nothing.
    if (before := samples.records.get(name)) is not None and np.isfinite(before).all():
        now = record_rows(trial)
        return now.shape != before.shape or bool(
            differs_beyond_rounding(now, before, before[:, :1], start).any()
        )
    return _entries_differ(past, spec, start, name, trial)


def _entries_differ(past: Solution, spec: RunSpec, start: State, name: str, trial: Any) -> bool:
    """Whether the record's entries at saved frames come out otherwise when computed again."""
    series = past.records[name]
    stored, sizes = by_path(series.values), by_path(trial)
    if {key: x.shape[1:] for key, x in stored.items()} != {k: x.shape for k, x in sizes.items()}:
        return True
    steps = _steps_at(series.t, past)
    for state, twin in _stored_states(past, spec, start, steps):
        row = int(np.argmax(steps == int(state.step)))
        now, other = (by_path(record_entries(spec, each)[name]) for each in (state, twin))
        for key, values in stored.items():
            # Where a symmetry leaves only round-off, the trial state gives the scale.
            was = _row(values, row)
            scale = np.nan_to_num(np.fmax(abs(was), abs(sizes[key]))).max(initial=0)
            if (
                differs_beyond_rounding(now[key], was, scale, start) & (now[key] == other[key])
            ).any():
                return True
    return False


def _when_stop_held(past: Solution, spec: RunSpec, start: State) -> float | None:
    """A time at which the condition holds, though the run's own did not."""
    planned, last = provenance_of(past).planned, int(start.step)
    since = None if planned is None or past.stopped else planned.stop_when_from
    if spec.stop_when is None or since is None or since == last:
        return None
    steps = np.array([*_steps_at(past.t, past), last])
    now = float(stop_sign(spec.stop_when, spec.problem, start))
    for state, twin in _stored_states(past, spec, start, steps[steps >= since]):
        signs = [float(stop_sign(spec.stop_when, spec.problem, each)) for each in (state, twin)]
        if all(sign == 0 or sign == -now for sign in signs):
            return float(state.t)
    return None


def _stored_states(
    past: Solution, spec: RunSpec, end: State, wanted: np.ndarray
) -> Iterator[tuple[State, State]]:
    """A few of the frames at `wanted` steps, and the end, as states.

    A frame lacks the acceleration and the counts. So each comes with a twin that has others, and
    only what both give can be trusted.
    """
    steps = _steps_at(past.t, past)
    (rows,) = np.nonzero(np.isin(steps, wanted) & (steps >= 0) & (steps < int(end.step)))
    changes = {
        "acceleration": on_device_like(spec, end.u, 2 * np.asarray(end.acceleration) + 1),
        "stats": {key: on_device_like(spec, n, int(n) + 1) for key, n in end.stats.items()},
    }
    for row in rows[:: len(rows) // _MOST_FRAMES + 1].tolist():
        parts = {n: _row(getattr(past, n), row) for n in ("u", "v", "energy_lost", "work_done")}
        elapsed = np.prod([steps[row], past.dt], dtype=end.t.dtype)
        parts["step"], parts["t"] = steps[row], np.asarray(end.origin.t) + elapsed
        state = end.replace(**{n: on_device_like(spec, getattr(end, n), parts[n]) for n in parts})
        yield state, state.replace(**changes)
    if int(end.step) in wanted:
        # Where a step is taken to interpolate, an entry saw that step's acceleration and counts.
        yield end, end.replace(**changes) if spec.scheme.interpolates_by_stepping else end


def _steps_at(times: Numeric, past: Solution) -> np.ndarray:
    """The step at each time, or −1 between steps."""
    clock = jax.device_get(past.clock)
    steps, _, on_step = clock.locate(np.asarray(times, float), tolerance(times))
    return np.where(on_step, steps, -1)


def differs_beyond_rounding(
    now: np.ndarray, before: np.ndarray, scale: Any, state: State
) -> np.ndarray:
    """Where two arrays differ by more than another machine's rounding can explain."""
    with np.errstate(invalid="ignore"):
        return np.isfinite(before) & ~(abs(now - before) <= ulp(state.u.dtype) ** 0.5 * scale)


def _row(array: Any, row: int) -> np.ndarray:
    # Indexing a JAX array would compile, and one on disk must not be read whole.
    return (np.asarray(array) if isinstance(array, jax.Array) else array)[row]
