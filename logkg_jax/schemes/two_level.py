"""What CNFD and SIEFD share: a recurrence over three time levels, and the paper's first step.

Forming 2uⁿ − uⁿ⁻¹ loses digits when τ is small. So the state holds uⁿ with the centred differences
vⁿ = (uⁿ⁺¹ − uⁿ⁻¹)/2τ and δ_t²uⁿ, and each step solves for the next δ_t²u, starting from the last.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arguments import instance
from logkg_jax.base.arrays import Field, Numeric, Scalar, magnitude, modulus_squared
from logkg_jax.base.precision import cast
from logkg_jax.model.equation import LogKG
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.jacobian import Jacobian, Pointwise
from logkg_jax.schemes.newton import Newton, StepEquation
from logkg_jax.schemes.scheme import Energy, Scheme, State
from logkg_jax.schemes.status import Cause
from logkg_jax.space.grid import Grid
from logkg_jax.space.operators import laplacian

Operator = Callable[[Field], Field]


class Levels(NamedTuple):
    """uⁿ⁻¹, uⁿ and uⁿ⁺¹, with ū = (uⁿ⁺¹ + uⁿ⁻¹)/2 and δ_t²uⁿ."""

    previous: Field
    current: Field
    next: Field
    mean: Field
    acceleration: Field


class TwoLevelScheme(Scheme):
    """A scheme that finds uⁿ⁺¹ from uⁿ and uⁿ⁻¹."""

    newton: eqx.AbstractVar[Newton]

    def __check_init__(self) -> None:
        instance("newton", self.newton, Newton, "a Newton, such as Newton(iterations=3)")

    @abc.abstractmethod
    def residual(self, equation: LogKG, laplacian: Operator, u: Levels) -> Field:
        """The left-hand side of the scheme."""

    @abc.abstractmethod
    def coupling(self, dt: Array) -> Array | None:
        """The weight of δ_t²uⁿ in what the Laplacian acts on, or `None` if that is explicit."""

    @abc.abstractmethod
    def gradient_energy(self, grid: Grid, current: Field, next: Field) -> Array:
        """The gradient term of the scheme's energy."""

    def first_acceleration(self, problem: Problem, u: Field, dt: Array) -> Field:
        """The equation itself, so that u¹ = u⁰ + τ v⁰ + τ²/2 · u_tt is Taylor's formula."""
        return laplacian(problem.grid, u) - problem.equation.slope(u) * u

    def advance(self, problem: Problem, state: State, dt: Numeric) -> State:
        step = state.step + 1
        tau = cast(dt, state.u.dtype)
        velocity = forward_velocity(state, tau)
        u = state.u + tau * velocity
        equation = _Step(self, problem.equation, problem.grid, tau, u, velocity)
        # After a failure the guess is NaN, which ends the iteration at once.
        root = self.newton.solve(equation, state.status.spoil(state.acceleration))
        return State(
            t=(step * jnp.asarray(dt, state.t.dtype)),
            u=u,
            v=velocity + tau / 2 * root.x,
            acceleration=root.x,
            step=step,
            status=state.status.require(root.unique, Cause.NOT_UNIQUE, step)
            .require(root.finite, Cause.OVERFLOW, step)
            .require(root.converged, Cause.UNCONVERGED, step),
            stats={
                "newton_iterations": state.stats["newton_iterations"] + root.iterations,
                "linear_iterations": state.stats["linear_iterations"] + root.linear_iterations,
            },
        )

    def interpolate(self, state: State, offset: Numeric) -> State:
        """The parabola through uⁿ⁻¹, uⁿ and uⁿ⁺¹."""
        s = cast(offset, state.u.dtype)
        u = state.u + s * forward_velocity(state, s)
        return state.replace(t=state.t + offset, u=u, v=state.v + s * state.acceleration)

    def energy_with_scale(self, problem: Problem, state: State, dt: Scalar) -> Energy:
        """‖(uⁿ⁺¹ − uⁿ)/τ‖² + the gradient term + ½ ∫ V(|uⁿ⁺¹|²) + V(|uⁿ|²)."""
        grid, tau = problem.grid, cast(dt, state.u.dtype)
        velocity = forward_velocity(state, tau)
        levels = jnp.stack([state.u, state.u + tau * velocity])
        kinetic = grid.integrate(modulus_squared(velocity))
        gradient = self.gradient_energy(grid, *levels)
        terms = problem.equation.potential_terms(levels)
        potential = grid.integrate(sum(terms)).mean()
        potential_scale = grid.integrate(sum(abs(term) for term in terms)).mean()
        return Energy(kinetic + gradient + potential, kinetic + abs(gradient) + potential_scale)


def forward_velocity(state: State, dt: Scalar) -> Field:
    """(uⁿ⁺¹ − uⁿ)/τ."""
    return state.v + cast(dt, state.u.dtype) / 2 * state.acceleration


class _Step(StepEquation):
    """The scheme as an equation for x = δ_t²uⁿ, given uⁿ and the velocity (uⁿ − uⁿ⁻¹)/τ."""

    scheme: TwoLevelScheme
    equation: LogKG
    grid: Grid
    dt: Array
    u: Field
    velocity: Field

    def levels(self, x: Field) -> Levels:
        increment, bend = self.dt * self.velocity, self.dt**2 * x
        return Levels(
            self.u - increment, self.u, self.u + (increment + bend), self.u + bend * 0.5, x
        )

    def residual(self, x: Field) -> Field:
        return self.scheme.residual(self.equation, partial(laplacian, self.grid), self.levels(x))

    def linearised(self, x: Field) -> tuple[Field, Jacobian]:
        def with_fixed_laplacian(x: Field) -> Field:
            fixed = lambda u: laplacian(self.grid, lax.stop_gradient(u))  # noqa: E731
            return self.scheme.residual(self.equation, fixed, self.levels(x))

        residual, pointwise = Pointwise.linearise(with_fixed_laplacian, x)
        # Without the barrier, XLA recomputes it in each of its users.
        pointwise = lax.optimization_barrier(pointwise)
        coupling = self.scheme.coupling(self.dt)
        return residual, Jacobian(self.grid, pointwise, coupling, pointwise.bounds(self.grid.free))

    def scales(self, x: Field) -> tuple[Array, Array, Array]:
        increment = self.dt * magnitude(self.velocity) + self.dt**2 * magnitude(x)
        return self.dt**2, magnitude(self.u) + increment, increment
