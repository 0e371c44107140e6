"""The discrete Laplacian Δ_h, its spectrum, and the fast solve with it."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import Field, Numeric
from logkg_jax.base.precision import cast
from logkg_jax.space.grid import Grid, along


def laplacian(grid: Grid, u: Field) -> Field:
    """Δ_h u, for a field that is zero on Dirichlet walls."""
    total = jnp.zeros_like(u)
    for axis, (wall, h) in enumerate(zip(grid.walls, grid.spacing, strict=True)):
        before, after = wall.ghosts(u, axis)
        # The barrier makes XLA store the padded field, so that the stencil is a plain vector loop.
        padded = lax.optimization_barrier(jnp.concatenate([before, u, after], axis))
        left, centre, right = (
            lax.slice_in_dim(padded, shift, shift + u.shape[axis], axis=axis) for shift in range(3)
        )
        # Differences of neighbours are nearly exact; left − 2 centre + right is not.
        total += ((left - centre) + (right - centre)) * cast(1 / h**2, u.dtype)
    return total


def largest_eigenvalue(grid: Grid) -> Numeric:
    """The largest eigenvalue ρ of −Δ_h."""
    axes = zip(grid.walls, grid.cells, grid.spacing, strict=True)
    first, *rest = (_symbol(wall.shortest_wave(cells)) / h**2 for wall, cells, h in axes)
    return sum(rest, first)


def solve_shifted(grid: Grid, shift: Array | float, coupling: Array, rhs: Field) -> Field:
    """The x with (shift − coupling · Δ_h) x = rhs, by the FFT.

    The field is first unfolded across its walls, which makes the FFT a sine transform there.
    """
    for axis, wall in enumerate(grid.walls):
        rhs = wall.unfold(rhs, axis)
    is_complex = jnp.iscomplexobj(rhs)
    spectrum = jnp.fft.fftn(rhs) if is_complex else jnp.fft.rfftn(rhs)

    eigenvalues = shift
    for axis, h in enumerate(grid.spacing):
        phases = 2 * np.pi * np.fft.fftfreq(rhs.shape[axis])[: spectrum.shape[axis]]
        symbol, scale = cast((_symbol(phases), coupling / h**2), rhs.dtype)
        eigenvalues = eigenvalues + scale * along(symbol, axis, grid.ndim)

    spectrum *= 1 / eigenvalues
    x = jnp.fft.ifftn(spectrum) if is_complex else jnp.fft.irfftn(spectrum, rhs.shape)
    return pin(grid, x[tuple(slice(n) for n in grid.shape)])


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
