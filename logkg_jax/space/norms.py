"""The discrete inner product and the paper's three error norms."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from logkg_jax.base.arrays import Field, modulus_squared, root
from logkg_jax.base.modes import entry_point
from logkg_jax.base.precision import cast
from logkg_jax.space.grid import Grid
from logkg_jax.space.operators import laplacian


class Norms(NamedTuple):
    """The l², maximum and H¹ norms of a field."""

    l2: Array
    linf: Array
    h1: Array


@entry_point
def norms(grid: Grid, error: ArrayLike) -> Norms:
    """The paper's norms of `error`: ‖e‖² = hᵈ Σ|e|², max|e|, and (‖e‖² + ‖δ⁺e‖²)^½.

    Axes before the spatial ones are kept, so `norms(grid, sol.u - exact)` has one entry a frame.
    Named dimensions may come in any order. A frame with a gap has NaN. At zero the norms have
    no derivative, and are given the slope that makes their squares' gradients right.
    """
    error, members = grid.as_field("error", error), grid.batch_shape
    measure: Callable[..., Norms] = _norms
    if error.shape[: -grid.ndim][: len(members)] != members:
        raise ValueError(
            f"error must begin with the shape {members} of the batch of grids, but had shape "
            f"{error.shape}."
        )
    for _ in members:
        measure = jax.vmap(measure)
    return measure(grid, error)


@jax.jit
def _norms(grid: Grid, error: Field) -> Norms:
    axes = range(-grid.ndim, 0)
    largest = abs(error).max(axes)
    # Work in units of the largest value, so that no square underflows.
    unit = lax.stop_gradient(jnp.where(largest > 0, largest, 1))
    error = error / jnp.expand_dims(unit, tuple(axes))
    squared = grid.integrate(modulus_squared(error))
    slopes = sum(grid.integrate(_slope_squared(grid, error, axis)) for axis in axes)
    return Norms(l2=unit * root(squared), linf=largest, h1=unit * root(squared + slopes))


def inner(grid: Grid, a: Field, b: Field) -> Array:
    """(a, b) = hᵈ Σ conj(a) b."""
    return grid.integrate(a.conj() * b)


def gradient_inner(grid: Grid, a: Field, b: Field) -> Array:
    """Re (∇_h a, ∇_h b), which for any symmetric Laplacian is −Re (a, Δ_h b)."""
    return -inner(grid, a, laplacian(grid, b)).real


def _slope_squared(grid: Grid, u: Field, axis: int) -> Array:
    """|δ⁺u|² along one axis, moved from the cells to the nodes with its integral unchanged."""
    wraps, (behind, ahead) = grid.walls[axis].wraps, grid.walls[axis].faces(grid.cells[axis])
    axis %= u.ndim
    padding = [(1, 1) if i == axis else (0, 0) for i in range(u.ndim)]
    steps = jnp.diff(jnp.pad(u, padding, "wrap" if wraps else "reflect"), axis=axis)
    in_cells = modulus_squared(steps / cast(grid.spacing[axis - u.ndim], u.dtype))
    left, right = (lax.slice_in_dim(in_cells, *ends, axis=axis) for ends in [(0, -1), (1, None)])
    behind, ahead = (jnp.broadcast_to(cast(x, u.dtype), left.shape) for x in (behind, ahead))
    return (behind * left + ahead * right) / 2
