"""What CNFD and SIEFD share: a recurrence over three time levels, and its first step.

Forming 2uⁿ − uⁿ⁻¹ loses digits when τ is small. So the state holds uⁿ with the centred differences
vⁿ = (uⁿ⁺¹ − uⁿ⁻¹)/2τ and δ_t²uⁿ, and each step solves for the next δ_t²u, starting from the last.

The paper's first step is u¹ = u⁰ + τ v⁰ + τ²/2 · u_tt. It is explicit, so it multiplies a vibration
of the frequency ω by 1 − g, with g = (ωτ)²/2, although the later steps amplify nothing. Here each
term is scaled down just where g > 2. That is linear in the data, so no switch spoils their
derivatives, and data without such vibrations get the paper's step.
"""

import abc

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import Field, Numeric, Scalar, magnitude, modulus_squared
from logkg_jax.base.precision import cast
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.forcing import damping_for, force, source_at
from logkg_jax.schemes.implicit import ImplicitScheme, Levels
from logkg_jax.schemes.scheme import Energy, potential_of
from logkg_jax.schemes.state import State
from logkg_jax.space.grid import Grid
from logkg_jax.space.operators import function_of_laplacian, largest_eigenvalue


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
        u, state = state.u + tau * velocity, state.next_step(dt)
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


# τ = h counts as within the limit, however it is rounded, also in float32.
_SLACK = 1 + 2e-6


def taylor_acceleration(problem: Problem, u: Field, v: Field) -> Field:
    """u_tt at t = 0, from the equation itself."""
    undamped, damping = force(problem, u, source_at(problem, 0.0, u)), damping_for(problem, u)
    return undamped if damping is None else undamped - damping * v


def limited_by_point(problem: Problem, u: Field, v: Field, dt: Array) -> tuple[Field, Field]:
    """v⁰ and u_tt, scaled down where the mass or the damping is too strong for an explicit step."""
    acceleration = taylor_acceleration(problem, u, v)
    # For λ < 0 the mass at u = 0 is huge, but a field that moves does not feel it for long.
    reach = magnitude(u) + dt * magnitude(v) + dt**2 / 2 * magnitude(acceleration)
    share = 2 / jnp.maximum(dt**2 / 2 * problem.equation.slope(reach), 2)
    if (damping := damping_for(problem, u)) is not None:
        # From the explicit step at γτ ≤ 1 to the implicit one at γτ ≥ 2, where v⁰ would reverse.
        acceleration /= 1 + damping * dt / 2 * jnp.clip(damping * dt - 1, 0, 1)
    return share * v, share * acceleration


def limited_by_wave(grid: Grid, f: Field, dt: Array) -> Field:
    """`f`, with each wave of g > 2 scaled by 2/g. For τ ≤ h there is none."""

    def limited() -> Field:
        return f - function_of_laplacian(grid, lambda g: 1 - 2 / jnp.maximum(g, 2), dt**2 / 2, f)

    return lax.cond(has_short_waves(grid, dt), limited, lambda: f)


def has_short_waves(grid: Grid, dt: Numeric) -> Numeric:
    """Whether the grid holds a wave with g > 2."""
    return dt**2 * largest_eigenvalue(grid) > 4 * _SLACK
