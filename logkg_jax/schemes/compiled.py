"""The compiled parts of a scheme's `init`, `restart`, `step` and `propagator`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from logkg_jax.base.arguments import check_type
from logkg_jax.base.arrays import Field, Numeric
from logkg_jax.base.masking import maskable
from logkg_jax.base.modes import entry_point
from logkg_jax.base.precision import cast
from logkg_jax.base.varying import varying_alike
from logkg_jax.base.weights import filter_jit
from logkg_jax.model.problem import Problem
from logkg_jax.model.sampling import on_grid
from logkg_jax.model.source import Source
from logkg_jax.schemes.base import AbstractScheme, all_hold
from logkg_jax.schemes.limits import amplitude_of, potential_is_finite
from logkg_jax.schemes.newton import ROOT_NAME
from logkg_jax.schemes.state import Cause, Origin, State, Status
from logkg_jax.schemes.subclasses import has_right_coupling, with_aux
from logkg_jax.space.operators import pin

maskable_state = maskable(lambda state: ~state.status.ok)


def with_fields(problem: Problem, u: Any, v: Any) -> Problem:
    """`problem` with fields from mid-run as its initial data. Those may lie in a layer."""
    check_type("problem", problem, Problem, "a Problem")
    u, v = on_grid("u", u, problem.grid), on_grid("v", v, problem.grid)
    return problem.replace(u0=u, v0=v).with_absorbing_layer(False)


@varying_alike
def checked_state(
    scheme: AbstractScheme,
    problem: Problem,
    dt: Numeric,
    origin: Origin,
    dtype: np.dtype,
    strict: bool,
) -> State:
    """The initial data as a state at step 0, with their status but no acceleration yet."""
    step = jnp.int32(0)
    fixed, fixed_dt = lax.stop_gradient((problem, dt))
    amplitude = amplitude_of(fixed, fixed_dt)
    smallest, largest = problem.equation.amplitude_range(dtype)
    is_valid = fixed.is_valid() & (dt > 0) & jnp.isfinite(dt) & jnp.isfinite(origin.t)
    is_valid &= potential_is_finite(fixed, dtype).all()
    is_valid &= has_right_coupling(scheme, fixed.equation, dtype)
    status = (
        Status.good()
        .require(is_valid, Cause.INVALID_INPUT, step)
        .require((amplitude == 0) | (amplitude >= smallest), Cause.UNDERFLOW, step)
        .require(amplitude < largest, Cause.OVERFLOW, step)
    )
    if strict:
        status = scheme.with_requirements(status, fixed, fixed_dt, dtype)
    grid = problem.grid
    u, v = (grid.place(pin(grid, cast(f, dtype))) for f in problem.initial_fields())
    stats = {"newton_iterations": jnp.zeros((), int), "linear_iterations": jnp.zeros((), int)}
    t, zero = jnp.asarray(origin.t), jnp.zeros((), float)
    return State(t, u, v, jnp.zeros_like(u), zero, zero, step, status, stats, origin, strict)


@filter_jit
@maskable_state
@varying_alike
def initial_state(
    scheme: AbstractScheme, problem: Problem, dt: Numeric, dtype: np.dtype, strict: bool
) -> State:
    """The state at t = 0."""
    origin = Origin.of(type(scheme).__name__, problem.grid, dt)
    state = checked_state(scheme, problem, dt, origin, dtype, strict)
    v, acceleration = scheme.first_derivatives(problem, state.u, state.v, cast(dt, dtype))
    state = with_aux(scheme, problem, state.replace(v=v, acceleration=acceleration), dt)
    return jax.tree.map(jnp.asarray, state.nan_if_failed())


@filter_jit
@maskable_state
@varying_alike
def restarted_state(
    scheme: AbstractScheme,
    problem: Problem,
    dt: Numeric,
    origin: Origin,
    dtype: np.dtype,
    strict: bool,
) -> State:
    """The state of a run that has the initial data at the time of `origin`."""
    state = checked_state(scheme, problem, dt, origin, dtype, strict)
    return with_aux(scheme, problem, scheme.restarted(problem, state, dt), dt).nan_if_failed()


@filter_jit
@varying_alike
def next_state(
    scheme: AbstractScheme, problem: Problem, state: State, dt: Numeric, source: Numeric | None
) -> State:
    """One step from a state that the user may have edited."""
    state = _as_edited(problem, state)
    state = state.replace(status=_status_for_step(scheme, problem, state, dt)).with_step(dt)
    state = scheme.with_acceleration(problem, state, dt)
    if source is None:
        return scheme.advance(problem, state, dt).nan_if_failed()
    driven = problem.replace(source=Source.constant(source, problem.grid))
    state = scheme.advance(driven, scheme.with_source_of(driven, state, dt), dt)
    return scheme.with_source_of(problem, state, dt).nan_if_failed()


@filter_jit
@maskable(lambda fields: jnp.isnan(fields[0]).any())
@varying_alike
def propagated(
    scheme: AbstractScheme, problem: Problem, start: State, dt: Numeric, steps: int
) -> tuple[Field, Field]:
    """The fields so many steps after `start`."""
    keep_root = jax.checkpoint_policies.save_only_these_names(ROOT_NAME)

    @partial(jax.remat, policy=keep_root, prevent_cse=False)
    @entry_point
    def step(state: State, _: None) -> tuple[State, None]:
        return scheme.advance(problem, state, dt), None

    end = lax.scan(step, start, length=steps)[0]
    return end.status.nan_if_failed((end.u, end.v))


def _as_edited(problem: Problem, state: State) -> State:
    """`state`, whose fields the user may have set, with them in its precision and of one type."""
    fields = cast((state.u, state.v, state.acceleration), state.acceleration.dtype)
    u, v, acceleration = (pin(problem.grid, f.astype(jnp.result_type(*fields))) for f in fields)
    return state.replace(u=u, v=v, acceleration=acceleration)


def _status_for_step(scheme: AbstractScheme, problem: Problem, state: State, dt: Numeric) -> Status:
    """The state's status, failed if it was made for another grid or cannot take this step."""
    problem, state, dt = lax.stop_gradient((problem, state, dt))
    origin, step = state.origin, state.step + 1
    fits = origin.has_box(problem.grid) & (origin.has_step(dt) | scheme.can_change_step)
    now, dtype = with_fields(problem, state.u, state.v), jnp.finfo(state.u.dtype).dtype
    status = state.status.require(fits & (dt > 0) & now.is_valid(), Cause.INVALID_INPUT, step)
    if not (state.strict and scheme.can_change_step):
        return status
    is_stable = all_hold(scheme.step_requirements(now, dt, dtype))
    is_longer = (dt > origin.dt) & ~origin.has_step(dt)
    return status.require(is_stable | ~is_longer, Cause.UNSTABLE, step)
