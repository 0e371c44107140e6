"""The first step of the two-level schemes.

The paper's is u¹ = u⁰ + τ v⁰ + τ²/2 · u_tt. It is explicit, so it multiplies a vibration of the
frequency ω by 1 − g, with g = (ωτ)²/2, although the later steps are implicit and amplify nothing.
Here each term is scaled down just where g > 2. That is linear in the data, so no switch spoils
their derivatives, and data without such vibrations get the paper's step.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import Field, Numeric, magnitude
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.forcing import damping_for, force, source_at
from logkg_jax.space.grid import Grid
from logkg_jax.space.operators import function_of_laplacian, largest_eigenvalue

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
