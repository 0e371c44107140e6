"""What every scheme offers."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array

from logkg_jax.base.arguments import (
    Requirement,
    check_type,
    integer,
    must_be,
    positive_number,
    real_number,
    refuse_unmet,
)
from logkg_jax.base.arrays import Field, Numeric, Scalar, is_traced, namespace
from logkg_jax.base.modes import entry_point
from logkg_jax.base.precision import cast, run_dtype, ulp
from logkg_jax.base.results import constructor_repr
from logkg_jax.base.varying import varying_alike
from logkg_jax.base.weights import filter_jit
from logkg_jax.model.box import box_requirements
from logkg_jax.model.problem import Problem, with_traced_source
from logkg_jax.model.sampling import on_grid
from logkg_jax.model.source import Source
from logkg_jax.schemes.limits import (
    StepLimit,
    amplitude_of,
    check_amplitude,
    check_potential,
    potential_is_finite,
)
from logkg_jax.schemes.newton import ROOT_NAME
from logkg_jax.schemes.state import Cause, Origin, State, Status, check_one_state, check_state
from logkg_jax.space.grid import Grid
from logkg_jax.space.operators import pin


class Energy(NamedTuple):
    """An energy, and the sum of the magnitudes of its terms, which is the scale of its errors."""

    total: Array
    scale: Array


class Scheme(eqx.Module):
    """A way of stepping in time. Schemes are immutable values, and their methods are pure."""

    @entry_point
    def init(
        self, problem: Problem, dt: Scalar, *, dtype: DTypeLike | None = None, strict: bool = True
    ) -> State:
        """The state at t = 0, in float64 unless `dtype` says float32.

        Bad concrete arguments raise an error. Bad traced ones give a failed state. `strict` is as
        for `solve`.
        """
        check_type("problem", problem, Problem, "a Problem")
        dt, dtype = positive_number("dt", dt), run_dtype(dtype)
        self.check_start(problem, dt, dtype, strict)
        placed = jax.tree.map(problem.grid.place, with_traced_source(problem))
        return _initial_state(self, placed, dt, dtype, strict)

    @entry_point
    def restart(
        self,
        problem: Problem,
        dt: Scalar,
        u: ArrayLike,
        v: ArrayLike,
        t: Scalar = 0.0,
        *,
        dtype: DTypeLike | None = None,
        strict: bool = True,
    ) -> State:
        """The state in which a run has the fields `u` and `v` at the time `t`.

        From a saved frame it continues that run to round-off. The checks and the keywords are those
        of `init`, and the problem's own initial data are not used.
        """
        problem, dtype = with_fields(problem, u, v), run_dtype(dtype)
        dt, t = positive_number("dt", dt), real_number("t", t)
        self.check_start(problem, dt, dtype, strict)
        origin = Origin.of(type(self).__name__, problem.grid, dt, t, is_restart=True)
        scheme, placed = (
            self.specialize(problem.grid, dt),
            jax.tree.map(problem.grid.place, problem),
        )
        state = _restarted_state(scheme, placed, dt, origin, dtype, strict)
        # A concrete time stays so inside `jit`, where `solve` can then count its steps.
        return state.replace(t=origin.t, origin=origin)

    @entry_point
    def step(
        self, problem: Problem, state: State, dt: Scalar, *, source: ArrayLike | None = None
    ) -> State:
        """The state one step later. From a failed step on, its fields are NaN: see its `status`.

        The problem, and the state's `t`, `u` and `v`, may change from step to step. So may `dt`,
        except for CNFD and SIEFD.

        Args:
            problem: The equation, grid, damping and source.
            state: One from `init`, `restart`, `step` or a solution, of this scheme and grid.
            dt: The time step.
            source: The values of f at the nodes, held throughout this step, in place of the
                problem's source.
        """
        check_state("state", state, type(self).__name__, problem)
        dt, f = positive_number("dt", dt), _source_values(source, problem.grid, state)
        return _step(self.specialize(problem.grid, dt), with_traced_source(problem), state, dt, f)

    def propagator(
        self,
        problem: Problem,
        dt: Scalar,
        steps: int = 1,
        *,
        dtype: DTypeLike | None = None,
        strict: bool = True,
    ) -> Callable[..., tuple[Field, Field]]:
        """The pure function `(u, v, t=0.0) -> (u, v)` of a `restart` and so many steps.

        If a step fails, its results and their derivatives are NaN.
        """
        check_type("problem", problem, Problem, "a Problem")
        dt, steps = positive_number("dt", dt), integer("steps", steps, at_least=0)
        scheme, problem = self.specialize(problem.grid, dt), with_traced_source(problem)

        @entry_point
        def propagate(u: ArrayLike, v: ArrayLike, t: Scalar = 0.0) -> tuple[Field, Field]:
            start = self.restart(problem, dt, u, v, t, dtype=dtype, strict=strict)
            return _propagated(scheme, problem, start, dt, steps)

        return propagate

    @entry_point
    def max_step(self, problem: Problem, *, dtype: DTypeLike | None = None) -> Numeric:
        """The largest `dt` that a strict run of `problem` accepts, which may be infinite.

        It is taken from the initial data, and the limit moves with the field.
        """
        check_type("problem", problem, Problem, "a Problem")
        limits = [each.longest for each in self.step_limits(problem, run_dtype(dtype))]
        # NumPy and XLA may round a limit differently.
        return namespace(limits).asarray([np.inf, *limits]).min() * (1 - 8 * ulp(float))

    @entry_point
    def energy(self, problem: Problem, state: State, dt: Scalar) -> Array:
        """The discrete energy that this scheme conserves, or for Leapfrog nearly does."""
        check_one_state(problem, state)
        return self.energy_with_scale(problem, state, dt).total

    @entry_point
    def charge(self, problem: Problem, state: State, dt: Scalar) -> Array:
        """The discrete charge that this scheme conserves. It is zero for a real field."""
        check_one_state(problem, state)
        return self.discrete_charge(problem, state, dt)

    @abc.abstractmethod
    def discrete_charge(self, problem: Problem, state: State, dt: Scalar) -> Array:
        """The charge of a state whose acceleration is up to date."""

    @abc.abstractmethod
    def energy_with_scale(self, problem: Problem, state: State, dt: Scalar) -> Energy:
        """The energy of such a state, with the scale against which its drift is measured."""

    @abc.abstractmethod
    def first_derivatives(
        self, problem: Problem, u: Field, v: Field, dt: Array
    ) -> tuple[Field, Field]:
        """The state's velocity and acceleration at t = 0."""

    @abc.abstractmethod
    def with_acceleration(self, problem: Problem, state: State, dt: Numeric) -> State:
        """`state`, with the acceleration that its time and fields have. Its own is a guess."""

    def restarted(self, problem: Problem, state: State, dt: Numeric) -> State:
        """The same for a state from mid-run that has no guess."""
        return self.with_acceleration(problem, state, dt)

    def with_source_of(self, problem: Problem, state: State, dt: Numeric) -> State:
        """The same for a state that is up to date for another source."""
        return self.with_acceleration(problem, state, dt)

    @abc.abstractmethod
    def advance(self, problem: Problem, state: State, dt: Numeric) -> State:
        """One step from a state that is up to date. If it fails, only the status says so."""

    @abc.abstractmethod
    def interpolate(self, problem: Problem, state: State, offset: Numeric) -> State:
        """The time and fields an `offset` later, for 0 ≤ offset < dt."""

    def check(self, problem: Problem, dt: Numeric, dtype: np.dtype) -> None:
        """Refuse a problem that this scheme cannot step, however lenient the run."""

    def step_limits(self, problem: Problem, dtype: np.dtype) -> list[StepLimit]:
        """The steps up to which the scheme is stable on the initial data."""
        return []

    def step_requirements(
        self, problem: Problem, dt: Numeric, dtype: np.dtype
    ) -> list[Requirement]:
        """What `dt` must meet in a strict run."""
        return [each.requirement(dt) for each in self.step_limits(problem, dtype)]

    def check_start(self, problem: Problem, dt: Numeric, dtype: np.dtype, strict: bool) -> None:
        """Refuse concrete data and steps with which no run may start."""
        check_type("strict", strict, bool, "True or False")
        check_amplitude(problem, dt, dtype)
        check_potential(problem, dtype)
        self.check(problem, dt, dtype)
        if not is_traced(problem.equation, problem.grid, problem.initial):
            refuse_unmet(box_requirements(problem), strict)
        if not is_traced(problem.grid, dt):
            refuse_unmet(self.step_requirements(problem, dt, dtype), strict)

    def with_requirements(
        self, status: Status, problem: Problem, dt: Numeric, dtype: np.dtype
    ) -> Status:
        """`status`, failed for what a strict run refuses, which here may be traced."""
        step, limits = jnp.int32(0), self.step_requirements(problem, dt, dtype)
        status = status.require(_all(box_requirements(problem)), Cause.INVALID_INPUT, step)
        return status.require(_all(limits), Cause.UNSTABLE, step)

    def specialize(self, grid: Grid, dt: Numeric) -> Self:
        """An equivalent scheme, with the choices made that these numbers decide."""
        return self

    def coupling(self, dt: Any) -> Array | None:
        """The acceleration's weight in what the Laplacian acts on, or `None` if it has none."""
        return None

    def source_times(self, state: State, dt: Numeric) -> list[Numeric]:
        """When the step from `state` reads the source. Only the fused engine asks."""
        return [state.next_step(dt).t]

    def is_local(self, grid: Grid, dt: Numeric) -> Numeric | bool:
        """Whether a run takes no FFT, so that rounding at a node is relative to the field there."""
        return False

    @property
    def order_in_time(self) -> int:
        """The order of accuracy in τ."""
        return 2

    @property
    def interpolates_by_stepping(self) -> bool:
        """Whether `interpolate` is a step: as costly as one, and with invariants of its own."""
        return False

    @property
    def can_change_step(self) -> bool:
        """Whether the invariants outlast a change of `dt`."""
        return False

    def __repr__(self) -> str:
        return constructor_repr(self)


def potential_of(problem: Problem, u: Field) -> Energy:
    """∫ V(|u|²)."""
    grid, terms = problem.grid, problem.equation.potential_terms(u)
    return Energy(grid.integrate(sum(terms)), grid.integrate(sum(map(abs, terms))))


def with_fields(problem: Problem, u: Any, v: Any) -> Problem:
    """`problem` with fields from mid-run as its initial data. Those may lie in a layer."""
    check_type("problem", problem, Problem, "a Problem")
    u, v = on_grid("u", u, problem.grid), on_grid("v", v, problem.grid)
    return problem.replace(u0=u, v0=v).with_absorbing_layer(False)


@varying_alike
def checked_state(
    scheme: Scheme, problem: Problem, dt: Numeric, origin: Origin, dtype: np.dtype, strict: bool
) -> State:
    """The initial data as a state at step 0, with their status but no acceleration yet."""
    step = jnp.int32(0)
    fixed, fixed_dt = lax.stop_gradient((problem, dt))
    amplitude = amplitude_of(fixed, fixed_dt)
    smallest, largest = problem.equation.amplitude_range(dtype)
    is_valid = fixed.is_valid() & (dt > 0) & jnp.isfinite(dt) & jnp.isfinite(origin.t)
    is_valid &= potential_is_finite(fixed, dtype).all()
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
@varying_alike
def _initial_state(
    scheme: Scheme, problem: Problem, dt: Numeric, dtype: np.dtype, strict: bool
) -> State:
    origin = Origin.of(type(scheme).__name__, problem.grid, dt)
    state = checked_state(scheme, problem, dt, origin, dtype, strict)
    v, acceleration = scheme.first_derivatives(problem, state.u, state.v, cast(dt, dtype))
    return jax.tree.map(jnp.asarray, state.replace(v=v, acceleration=acceleration).nan_if_failed())


@filter_jit
@varying_alike
def _restarted_state(
    scheme: Scheme, problem: Problem, dt: Numeric, origin: Origin, dtype: np.dtype, strict: bool
) -> State:
    state = checked_state(scheme, problem, dt, origin, dtype, strict)
    return scheme.restarted(problem, state, dt).nan_if_failed()


@filter_jit
@varying_alike
def _step(
    scheme: Scheme, problem: Problem, state: State, dt: Numeric, source: Numeric | None
) -> State:
    state = _as_edited(problem, state)
    state = state.replace(status=_status_for_step(scheme, problem, state, dt)).with_step(dt)
    state = scheme.with_acceleration(problem, state, dt)
    if source is None:
        return scheme.advance(problem, state, dt).nan_if_failed()
    driven = problem.replace(source=Source.constant(source, problem.grid))
    state = scheme.advance(driven, scheme.with_source_of(driven, state, dt), dt)
    return scheme.with_source_of(problem, state, dt).nan_if_failed()


@filter_jit
@varying_alike
def _propagated(
    scheme: Scheme, problem: Problem, start: State, dt: Numeric, steps: int
) -> tuple[Field, Field]:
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


def _status_for_step(scheme: Scheme, problem: Problem, state: State, dt: Numeric) -> Status:
    """The state's status, failed if it was made for another grid or cannot take this step."""
    problem, state, dt = lax.stop_gradient((problem, state, dt))
    origin, step = state.origin, state.step + 1
    fits = origin.has_box(problem.grid) & (origin.has_step(dt) | scheme.can_change_step)
    now, dtype = with_fields(problem, state.u, state.v), jnp.finfo(state.u.dtype).dtype
    status = state.status.require(fits & (dt > 0) & now.is_valid(), Cause.INVALID_INPUT, step)
    if not (state.strict and scheme.can_change_step):
        return status
    is_stable = _all(scheme.step_requirements(now, dt, dtype))
    is_longer = (dt > origin.dt) & ~origin.has_step(dt)
    return status.require(is_stable | ~is_longer, Cause.UNSTABLE, step)


def _source_values(source: Any, grid: Grid, state: State) -> Numeric | None:
    if source is None:
        return None
    if callable(source):
        raise TypeError(must_be("source", "an array; a function belongs to the Problem", source))
    return on_grid("source", source, grid, real=not jnp.iscomplexobj(state.u))


def _all(requirements: list[Requirement]) -> Array:
    return jnp.asarray([each.holds for each in requirements], bool).all()
