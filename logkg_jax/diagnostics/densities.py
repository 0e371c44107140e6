"""A state's densities and their integrals.

With expansion a density is per physical volume, and its total is a³ times the grid's integral.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from logkg_jax.base.arguments import must_be, per_axis
from logkg_jax.base.arrays import modulus_squared
from logkg_jax.base.labels import points
from logkg_jax.base.precision import cast
from logkg_jax.diagnostics.frames import over_frames
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.one_step import energy_of
from logkg_jax.schemes.scale_factor import scaled, time_of
from logkg_jax.schemes.state import State
from logkg_jax.space.operators import derivative, laplacian
from logkg_jax.space.radial import require_box

# An array that ends in the grid's shape.
Density = Callable[[Problem, State], Array]


@over_frames
def intensity(problem: Problem, state: State) -> Array:
    """|u|² at each node."""
    return modulus_squared(state.u)


@over_frames
def energy_density(problem: Problem, state: State) -> Array:
    """|v|² + |∇u|²/a² + V(|u|²), whose total is exactly `energy`."""
    grid, u = problem.grid, state.u
    # |∇u|² = Δ|u|²/2 − Re conj(u) Δu, which for the three-point Δ_h is a mean of squared slopes.
    even = grid.with_even_walls()
    gradient = laplacian(even, modulus_squared(u)) / 2 - (u.conj() * laplacian(grid, u)).real
    gradient = scaled(problem, time_of(problem, state), -2, gradient)
    return modulus_squared(state.v) + gradient + sum(problem.equation.potential_terms(u))


@over_frames
def charge_density(problem: Problem, state: State) -> Array:
    """2 Im conj(u) v, whose total is `charge`."""
    product = state.u.conj() * state.v
    # A real field has none, unless it is NaN.
    return 2 * product.imag if jnp.iscomplexobj(product) else 0 * abs(product)


@over_frames
def momentum_density(problem: Problem, state: State) -> Array:
    """−2 Re conj(v) ∇u/a, with one leading entry per axis."""
    slopes = [derivative(problem.grid, state.u, axis) for axis in range(problem.grid.ndim)]
    density = jnp.stack([-2 * (state.v.conj() * slope).real for slope in slopes])
    return scaled(problem, time_of(problem, state), -1, density)


@over_frames
def energy(problem: Problem, state: State) -> Array:
    """E(u, v), for any scheme. CNFD and SIEFD conserve a sum that differs from it by O(τ²)."""
    return energy_of(problem, state).total


@over_frames
def charge(problem: Problem, state: State) -> Array:
    """Q(u, v) = 2a³ Im ∫ conj(u) v, for any scheme."""
    return total_of(problem, state, charge_density(problem, state))


@over_frames
def momentum(problem: Problem, state: State) -> Array:
    """P = −2a² Re ∫ conj(v) ∇u, with one entry per axis. For a lump it is E times the velocity."""
    require_box(problem.grid, "momentum", "the total is zero by symmetry. Use momentum_density.")
    return total_of(problem, state, momentum_density(problem, state))


def angular_momentum_density(problem: Problem, state: State, *, center: Any = None) -> Array:
    """a x × `momentum_density`: one field in 2D, and in 3D one leading entry per axis.

    x is measured from the origin, or from the nearest periodic image of a `center`.
    """

    @over_frames
    def density(problem: Problem, state: State) -> Array:
        grid = problem.grid
        require_box(grid, "Angular momentum", "a field of r alone has none.")
        if grid.ndim == 1:
            raise ValueError("Angular momentum needs a grid of two or three dimensions.")
        arms: Any = grid.coords
        if center is not None:
            arms = grid.offsets(per_axis("center", points("center", center).values, grid.ndim))
        p = scaled(problem, time_of(problem, state), 1, momentum_density(problem, state))
        x = [cast(arm, p.dtype) for arm in arms]
        if grid.ndim == 2:
            return x[0] * p[1] - x[1] * p[0]
        return jnp.stack([x[i] * p[j] - x[j] * p[i] for i, j in [(1, 2), (2, 0), (0, 1)]])

    return density(problem, state)


def angular_momentum(problem: Problem, state: State, *, center: Any = None) -> Array:
    """The total of `angular_momentum_density`. A Q-ball of winding n has −nQ.

    For a lump that lies across a periodic seam, give a `center` near it.
    """

    @over_frames
    def total(problem: Problem, state: State) -> Array:
        return total_of(problem, state, angular_momentum_density(problem, state, center=center))

    return total(problem, state)


def total_of(problem: Problem, state: State, density: Array) -> Array:
    """a³ ∫ `density`: its integral over the physical volume."""
    return scaled(problem, time_of(problem, state), 3, problem.grid.integrate(density))


def checked_density(density: Density) -> Density:
    """Refuse what is not a function."""
    if not callable(density):
        raise TypeError(
            must_be("density", "a function such as diagnostics.energy_density", density)
        )
    return density


def values_of(density: Density | None, problem: Problem, state: State) -> Array:
    """What `density` gives, if that is a field. `None` stands for u."""
    values = state.u if density is None else density(problem, state)
    return problem.grid.as_field("what density returns", values)
