"""What CNFD and SIEFD share: a recurrence over three time levels.

Forming 2uⁿ − uⁿ⁻¹ loses digits when τ is small. So the state holds uⁿ with the centred differences
vⁿ = (uⁿ⁺¹ − uⁿ⁻¹)/2τ and δ_t²uⁿ, and each step solves for the next δ_t²u, starting from the last.
"""

import abc

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import Field, Numeric, Scalar, modulus_squared
from logkg_jax.base.precision import cast
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.implicit import ImplicitScheme, Levels
from logkg_jax.schemes.scheme import Energy, potential_of
from logkg_jax.schemes.start import limited_by_point
from logkg_jax.schemes.state import State
from logkg_jax.space.grid import Grid


class TwoLevelScheme(ImplicitScheme):
    """A scheme that finds uⁿ⁺¹ from uⁿ and uⁿ⁻¹."""

    @abc.abstractmethod
    def gradient_energy(self, grid: Grid, current: Field, next: Field) -> Array:
        """The gradient term of the scheme's energy."""

    def levels(self, u: Field, v: Field, acceleration: Field, dt: Array) -> Levels:
        """From uⁿ, (uⁿ − uⁿ⁻¹)/τ and δ_t²uⁿ."""
        increment, bend = dt * v, dt**2 * acceleration
        return Levels(
            previous=u - increment,
            current=u,
            next=u + (increment + bend),
            mean=u + bend * 0.5,
            velocity=v + dt / 2 * acceleration,
            acceleration=acceleration,
        )

    def first_derivatives(
        self, problem: Problem, u: Field, v: Field, dt: Array
    ) -> tuple[Field, Field]:
        return limited_by_point(problem, u, v, dt)

    def advance(self, problem: Problem, state: State, dt: Numeric) -> State:
        tau = cast(dt, state.u.dtype)
        velocity = forward_velocity(state, tau)
        u, state = state.u + tau * velocity, state.ticked(dt)
        state, levels = self.solve_step(problem, state, u, velocity, state.t, tau)
        return state.replace(u=u, v=levels.velocity)

    def interpolate(self, problem: Problem, state: State, offset: Numeric) -> State:
        """The parabola through uⁿ⁻¹, uⁿ and uⁿ⁺¹."""
        s = cast(offset, state.u.dtype)
        u = state.u + s * forward_velocity(state, s)
        return state.replace(t=state.t + offset, u=u, v=state.v + s * state.acceleration)

    def energy_with_scale(self, problem: Problem, state: State, dt: Scalar) -> Energy:
        """‖(uⁿ⁺¹ − uⁿ)/τ‖² + the gradient term + ½ ∫ V(|uⁿ⁺¹|²) + V(|uⁿ|²)."""
        grid, tau = problem.grid, cast(dt, state.u.dtype)
        velocity = forward_velocity(state, tau)
        kinetic = grid.integrate(modulus_squared(velocity))
        gradient = self.gradient_energy(grid, state.u, state.u + tau * velocity)

        def potential_after(span: Array) -> Energy:
            return potential_of(problem, state.u + span * forward_velocity(state, tau))

        # One level at a time, to save memory.
        potential, potential_scale = map(
            jnp.mean, lax.map(potential_after, jnp.stack([0 * tau, tau]))
        )
        return Energy(kinetic + gradient + potential, kinetic + abs(gradient) + potential_scale)


def forward_velocity(state: State, dt: Scalar) -> Field:
    """(uⁿ⁺¹ − uⁿ)/τ."""
    return state.v + cast(dt, state.u.dtype) / 2 * state.acceleration
