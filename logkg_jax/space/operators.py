"""The discrete Laplacian Δ_h, its spectrum, the fast solve with it, and the gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import Field, Numeric
from logkg_jax.base.precision import cast
from logkg_jax.space.differences import symbol
from logkg_jax.space.fourier import apply_function, fourier_series
from logkg_jax.space.grid import Grid, along
from logkg_jax.space.neighbours import Neighbours

_MATRIX_NODES = 160


def laplacian(grid: Grid, u: Field) -> Field:
    """Δ_h u, for a field that is zero on Dirichlet walls."""
    if grid.stencil is None:
        return pin(grid, _on_each_slab(_spectral_laplacian, grid, u))
    return _on_each_slab(_stencil_laplacian, grid, u)


def largest_eigenvalue(grid: Grid) -> Numeric:
    """The largest eigenvalue ρ of −Δ_h."""
    axes = zip(grid.walls, grid.cells, grid.spacing, strict=True)
    first, *rest = (symbol(grid.stencil, wall.shortest_wave(n)) / h**2 for wall, n, h in axes)
    return sum(rest, first)


def solve_shifted(grid: Grid, shift: Array | float, coupling: Array, rhs: Field) -> Field:
    """The x with (shift − coupling · Δ_h) x = rhs, by the FFT."""
    return pin(grid, _on_each_slab(_fast_solve, grid, rhs, shift, coupling))


def function_of_laplacian(
    grid: Grid, function: Callable[[Array], Array], scale: Array, u: Field
) -> Field:
    """function(−scale · Δ_h) u, by the FFT."""

    def apply(u: Field, grid: Grid, scale: Array) -> Field:
        return apply_function(grid, lambda eigenvalue: function(scale * eigenvalue), u)

    return pin(grid, _on_each_slab(apply, grid, u, scale))


def derivative(grid: Grid, u: Field, axis: int) -> Field:
    """∂u/∂x along one axis, to the order of the grid's Laplacian."""
    h = cast(grid.spacing[axis], u.dtype)
    if grid.stencil is None:
        phases, series = fourier_series(grid, u, axis)
        # The shortest wave is a cosine through the nodes, so it has no slope there.
        factor = cast(1j * np.where(abs(phases) < np.pi * (1 - 1e-12), phases, 0), u.dtype)
        slope = jnp.fft.ifft(series * along(factor, axis, u.ndim), axis=axis, norm="forward")
        slope = lax.slice_in_dim(slope, 0, u.shape[axis], axis=axis) / h
        return slope if jnp.iscomplexobj(u) else slope.real
    return _on_each_slab(partial(_stencil_derivative, axis=axis), grid, u) / h


def pin(grid: Grid, u: Field) -> Field:
    """`u`, with exact zeros on Dirichlet walls."""
    for axis, wall in enumerate(grid.walls):
        start, stop, _ = wall.free.indices(u.shape[axis])
        if stop - start < u.shape[axis]:
            index = lax.broadcasted_iota(np.int32, u.shape, axis)
            u = jnp.where((start <= index) & (index < stop), u, 0)
    return u


def _on_each_slab(operator: Callable[..., Field], grid: Grid, u: Field, *numbers: Any) -> Field:
    if grid.slabs is None:
        return operator(u, grid, *numbers)
    return grid.slabs.map(operator, u, grid, *numbers)


def _spectral_laplacian(u: Field, grid: Grid) -> Field:
    if grid.boundary != ("periodic",) or u.size > _MATRIX_NODES or not jnp.iscomplexobj(u):
        return apply_function(grid, jnp.negative, u)
    # On so short a line, one product with the matrix is quicker than two complex FFTs.
    column = np.fft.irfft(-symbol(None, 2 * np.pi * np.fft.rfftfreq(u.size)), u.size)
    distance = abs(np.subtract.outer(*[np.arange(u.size)] * 2))
    matrix = cast(column[np.minimum(distance, u.size - distance)], u.dtype)
    parts = jnp.matmul(jnp.stack([u.real, u.imag]), matrix, precision="highest")
    return lax.complex(*parts * cast(1 / grid.spacing[0] ** 2, u.dtype))


def _fast_solve(rhs: Field, grid: Grid, shift: Array | float, coupling: Array) -> Field:
    coupling = cast(coupling, rhs.dtype)
    return apply_function(grid, lambda eigenvalue: 1 / (shift + coupling * eigenvalue), rhs)


def _stencil_laplacian(u: Field, grid: Grid) -> Field:
    assert grid.stencil is not None
    neighbours, total = Neighbours(grid, u, grid.stencil.reach), jnp.zeros_like(u)
    for axis, h in enumerate(grid.spacing):
        for weight, (left, right) in zip(grid.stencil.second, neighbours.along(axis), strict=True):
            # Differences of neighbours are nearly exact; left − 2 centre + right is not.
            bend = (left - neighbours.centre) + (right - neighbours.centre)
            total += bend * cast(weight / h**2, u.dtype)
    return total


def _stencil_derivative(u: Field, grid: Grid, axis: int) -> Field:
    assert grid.stencil is not None
    pairs = zip(
        grid.stencil.first, Neighbours(grid, u, grid.stencil.reach).along(axis), strict=True
    )
    return sum((weight * (right - left) for weight, (left, right) in pairs), jnp.zeros_like(u))
