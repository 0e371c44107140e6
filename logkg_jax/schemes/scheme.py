"""What every scheme offers."""

import abc
from decimal import ROUND_DOWN, Context
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from logkg_jax.base.arguments import Requirement, check_type, positive_number, refuse_unmet
from logkg_jax.base.arrays import Field, Numeric, Scalar, is_traced, namespace
from logkg_jax.base.precision import amplitude_range, cast, run_dtype, ulp
from logkg_jax.base.results import constructor_repr
from logkg_jax.model.problem import Problem, box_requirements
from logkg_jax.schemes.state import Cause, State, Status
from logkg_jax.space.grid import Grid
from logkg_jax.space.operators import pin

# The advice for a limit that is taken from the initial data.
MARGIN = "Stay a fifth below that, as the limit moves with the field."


class Energy(NamedTuple):
    """An energy, and the sum of the magnitudes of its terms, which is the scale of its errors."""

    total: Array
    scale: Array


class Scheme(eqx.Module):
    """A way of stepping in time. Schemes are immutable values, and their methods are pure."""

    def init(
        self, problem: Problem, dt: Scalar, *, dtype: DTypeLike | None = None, strict: bool = True
    ) -> State:
        """The state at t = 0, in float64 unless `dtype` says float32.

        Bad concrete arguments raise an error. Bad traced ones give a failed state. `strict` is as
        for `solve`.
        """
        check_type("problem", problem, Problem, "a Problem")
        check_type("strict", strict, bool, "True or False")
        dt, dtype = positive_number("dt", dt), run_dtype(dtype)
        _check_amplitude(problem, dt, dtype)
        self.check(problem, dt, dtype)
        self.check_requirements(problem, dt, dtype, strict)
        return _initial_state(self, jax.tree.map(problem.grid.place, problem), dt, dtype, strict)

    def step(self, problem: Problem, state: State, dt: Scalar) -> State:
        """The state one step later. `dt` must be the one that `init` was given.

        From a failed step on, the fields are NaN and `status` has the cause.
        """
        dt = positive_number("dt", dt)
        return _step(self.specialize(problem.grid, dt), problem, state, dt)

    def energy(self, problem: Problem, state: State, dt: Scalar) -> Array:
        """The discrete energy that this scheme conserves, or for Leapfrog nearly does."""
        return self.energy_with_scale(problem, state, dt).total

    @abc.abstractmethod
    def charge(self, problem: Problem, state: State, dt: Scalar) -> Array:
        """The discrete charge that this scheme conserves. It is zero for a real field."""

    @abc.abstractmethod
    def energy_with_scale(self, problem: Problem, state: State, dt: Scalar) -> Energy:
        """The discrete energy, with the scale against which its drift is measured."""

    @abc.abstractmethod
    def first_derivatives(
        self, problem: Problem, u: Field, v: Field, dt: Array
    ) -> tuple[Field, Field]:
        """The state's velocity and acceleration at t = 0."""

    @abc.abstractmethod
    def advance(self, problem: Problem, state: State, dt: Numeric) -> State:
        """One step. If it fails, only the status says so."""

    @abc.abstractmethod
    def interpolate(self, problem: Problem, state: State, offset: Numeric) -> State:
        """The state a time `offset` later, for 0 ≤ offset < dt. It cannot be stepped from."""

    def check(self, problem: Problem, dt: Numeric, dtype: np.dtype) -> None:
        """Refuse a problem that this scheme cannot step, however lenient the run."""

    def step_limits(self, problem: Problem, dt: Numeric, dtype: np.dtype) -> list[Requirement]:
        """What `dt` must meet for the scheme to be stable on the initial data."""
        return []

    def check_requirements(
        self, problem: Problem, dt: Numeric, dtype: np.dtype, strict: bool
    ) -> None:
        """Refuse concrete data that do not fit the box, and a step beyond the limits."""
        if not is_traced(problem.equation, problem.grid, problem.initial):
            refuse_unmet(box_requirements(problem), strict)
        if not is_traced(problem.grid, dt):
            refuse_unmet(self.step_limits(problem, dt, dtype), strict)

    def with_requirements(
        self, status: Status, problem: Problem, dt: Numeric, dtype: np.dtype
    ) -> Status:
        """`status`, failed for the same reasons, which here may be traced."""
        step = jnp.int32(0)
        status = status.require(_all(box_requirements(problem)), Cause.INVALID_INPUT, step)
        return status.require(_all(self.step_limits(problem, dt, dtype)), Cause.UNSTABLE, step)

    def specialize(self, grid: Grid, dt: Numeric) -> Self:
        """An equivalent scheme, with the choices made that these numbers decide."""
        return self

    @property
    def is_plain_arithmetic(self) -> bool:
        """Whether an undamped step on a stencil takes no FFT and no sum. If in doubt, it is not."""
        return False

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

    def __repr__(self) -> str:
        return constructor_repr(self)


def step_limit(dt: Numeric, limit: Numeric, reason: str, remedy: str) -> Requirement:
    """That `dt` is at most `limit`."""

    def complaint() -> str:
        # Rounded down, so that the advice works.
        shown = Context(6, ROUND_DOWN).create_decimal(float(limit))
        return f"dt must be at most {float(shown):g}, {reason}, but was {dt:g}. {remedy}"

    return Requirement(~(dt > limit), complaint)


def modulus_range(problem: Problem, dtype: np.dtype, *, through_zero: bool) -> Numeric:
    """The least and the largest |u⁰|, where the step limits are tightest."""
    xp = namespace(problem)
    u = xp.abs(problem.initial_fields()[0][problem.grid.free])
    return above_round_off(xp.asarray([0.0 if through_zero else u.min(), u.max()]), dtype)


def above_round_off(moduli: Numeric, dtype: np.dtype) -> Numeric:
    """What grows from below the field's round-off stops growing there."""
    xp = namespace(moduli)
    return xp.maximum(moduli, xp.maximum(ulp(dtype) * moduli.max(), amplitude_range(dtype)[0]))


def potential_of(problem: Problem, u: Field) -> Energy:
    """∫ V(|u|²)."""
    grid, terms = problem.grid, problem.equation.potential_terms(u)
    return Energy(grid.integrate(sum(terms)), grid.integrate(sum(map(abs, terms))))


@eqx.filter_jit
def _initial_state(
    scheme: Scheme, problem: Problem, dt: Numeric, dtype: np.dtype, strict: bool
) -> State:
    step = jnp.int32(0)
    fixed, fixed_dt = lax.stop_gradient((problem, dt))
    amplitude = _amplitude(fixed, fixed_dt)
    smallest, largest = amplitude_range(dtype)
    status = (
        Status.good()
        .require(fixed.is_valid() & (dt > 0) & jnp.isfinite(dt), Cause.INVALID_INPUT, step)
        .require((amplitude == 0) | (amplitude >= smallest), Cause.UNDERFLOW, step)
        .require(amplitude < largest, Cause.OVERFLOW, step)
    )
    if strict:
        status = scheme.with_requirements(status, fixed, fixed_dt, dtype)
    grid = problem.grid
    u, v = (grid.place(pin(grid, cast(f, dtype))) for f in problem.initial_fields())
    v, acceleration = scheme.first_derivatives(problem, u, v, cast(dt, dtype))
    stats = {"newton_iterations": jnp.zeros((), int), "linear_iterations": jnp.zeros((), int)}
    zero = jnp.zeros((), float)
    return State(zero, u, v, acceleration, zero, zero, step, status, stats, strict).nan_if_failed()


def _all(requirements: list[Requirement]) -> Array:
    return jnp.asarray([each.holds for each in requirements], bool).all()


@eqx.filter_jit
def _step(scheme: Scheme, problem: Problem, state: State, dt: Numeric) -> State:
    return scheme.advance(problem, state, dt).nan_if_failed()


def _amplitude(problem: Problem, dt: Numeric) -> Numeric:
    """The size of the field over its first step."""
    u, v = problem.initial_fields()
    xp = namespace(u, v, dt)
    return xp.maximum(xp.abs(u).max(), dt * xp.abs(v).max())


def _check_amplitude(problem: Problem, dt: Numeric, dtype: np.dtype) -> None:
    amplitude = _amplitude(problem, dt)
    smallest, largest = amplitude_range(dtype)
    if not is_traced(amplitude) and amplitude != 0 and not smallest <= amplitude < largest:
        raise ValueError(
            f"The amplitude of the initial data must lie between {smallest:.0e} and {largest:.0e} "
            f"in {dtype}, or |u|² would underflow or overflow, but was {amplitude:.2g}. "
            "Rescale: multiplying u by s takes (m2, eps) to (m2 − lam ln s², s eps)."
        )
