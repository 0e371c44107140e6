"""The discrete Laplacian Δ_h, its spectrum, and the fast solve with it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import Field, Numeric
from logkg_jax.base.precision import cast
from logkg_jax.space.grid import Grid, along
from logkg_jax.space.slabs import exchange_ghosts, own_share, turn


def laplacian(grid: Grid, u: Field) -> Field:
    """Δ_h u, for a field that is zero on Dirichlet walls."""
    return _on_each_slab(_stencil, grid, u)


def largest_eigenvalue(grid: Grid) -> Numeric:
    """The largest eigenvalue ρ of −Δ_h."""
    axes = zip(grid.walls, grid.cells, grid.spacing, strict=True)
    first, *rest = (_symbol(wall.shortest_wave(cells)) / h**2 for wall, cells, h in axes)
    return sum(rest, first)


def solve_shifted(grid: Grid, shift: Array | float, coupling: Array, rhs: Field) -> Field:
    """The x with (shift − coupling · Δ_h) x = rhs, by the FFT.

    The field is first unfolded across its walls, which makes the FFT a sine transform there.
    """
    return pin(grid, _on_each_slab(_fast_solve, grid, rhs, shift, coupling))


def pin(grid: Grid, u: Field) -> Field:
    """`u`, with exact zeros on Dirichlet walls."""
    for axis, wall in enumerate(grid.walls):
        start, stop, _ = wall.free.indices(u.shape[axis])
        if stop - start < u.shape[axis]:
            index = lax.broadcasted_iota(np.int32, u.shape, axis)
            u = jnp.where((start <= index) & (index < stop), u, 0)
    return u


def _symbol(phase: np.ndarray | float) -> np.ndarray:
    """The eigenvalue of −h² Δ_h for a wave whose phase steps by `phase` from node to node."""
    return 4 * np.sin(phase / 2) ** 2


def _on_each_slab(operator: Callable[..., Field], grid: Grid, u: Field, *numbers: Any) -> Field:
    if grid.slabs is None:
        return operator(u, grid, *numbers)
    return grid.slabs.map(operator, u, grid, *numbers)


def _stencil(u: Field, grid: Grid) -> Field:
    total = jnp.zeros_like(u)
    for axis, (wall, h) in enumerate(zip(grid.walls, grid.spacing, strict=True)):
        is_cut = grid.slabs is not None and axis == grid.slabs.axis
        before, after = exchange_ghosts(wall, u, axis) if is_cut else wall.ghosts(u, axis)
        # The barrier makes XLA store the padded field, so that the stencil is a plain vector loop.
        padded = lax.optimization_barrier(jnp.concatenate([before, u, after], axis))
        left, centre, right = (
            lax.slice_in_dim(padded, shift, shift + u.shape[axis], axis=axis) for shift in range(3)
        )
        # Differences of neighbours are nearly exact; left − 2 centre + right is not.
        total += ((left - centre) + (right - centre)) * cast(1 / h**2, u.dtype)
    return total


def _fast_solve(rhs: Field, grid: Grid, shift: Array | float, coupling: Array) -> Field:
    cut = None if grid.slabs is None else grid.slabs.axis
    axes, shape = [axis for axis in range(grid.ndim) if axis != cut], rhs.shape
    for axis in axes:
        rhs = grid.walls[axis].unfold(rhs, axis)
    is_complex = jnp.iscomplexobj(rhs)
    spectrum = (jnp.fft.fftn if is_complex else jnp.fft.rfftn)(rhs, axes=axes)

    def eigenvalues_along(axis: int, period: int, count: int) -> Array:
        phases = 2 * np.pi * np.fft.fftfreq(period)[:count]
        symbol, scale = cast((_symbol(phases), coupling / grid.spacing[axis] ** 2), rhs.dtype)
        return scale * along(symbol, axis, grid.ndim)

    lines = [eigenvalues_along(axis, rhs.shape[axis], spectrum.shape[axis]) for axis in axes]
    if cut is None:
        spectrum *= 1 / sum(lines, shift)
    else:
        # Cut the spectrum along another axis instead, and finish the transform there.
        turned = jnp.fft.fft(grid.walls[cut].unfold(turn(spectrum, cut, axes[-1]), cut), axis=cut)
        lines[-1] = own_share(lines[-1], axes[-1])
        turned *= 1 / sum(lines, shift + eigenvalues_along(cut, *[turned.shape[cut]] * 2))
        turned = lax.slice_in_dim(jnp.fft.ifft(turned, axis=cut), 0, grid.shape[cut], axis=cut)
        spectrum = turn(turned, axes[-1], cut)[tuple(map(slice, spectrum.shape))]

    periods = [rhs.shape[axis] for axis in axes]
    x = (jnp.fft.ifftn if is_complex else jnp.fft.irfftn)(spectrum, periods, axes)
    return x[tuple(map(slice, shape))]
