"""The discrete Laplacian Δ_h, its spectrum, the fast solve with it, and the gradient."""

import math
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
from logkg_jax.space.grid import Grid, along
from logkg_jax.space.slabs import exchange_ghosts, own_share, turn

# On a line of up to this many nodes, one product with a matrix is quicker than two complex FFTs.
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
        return _apply_function(grid, lambda eigenvalue: function(scale * eigenvalue), u)

    return pin(grid, _on_each_slab(apply, grid, u, scale))


def derivative(grid: Grid, u: Field, axis: int) -> Field:
    """∂u/∂x along one axis, to the order of the grid's Laplacian."""
    h = cast(grid.spacing[axis], u.dtype)
    if grid.stencil is None:
        phases, series = _fourier_series(grid, u, axis)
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


def _stencil_laplacian(u: Field, grid: Grid) -> Field:
    assert grid.stencil is not None
    neighbours, total = _Neighbours(grid, u, grid.stencil.reach), jnp.zeros_like(u)
    for axis, h in enumerate(grid.spacing):
        for weight, (left, right) in zip(grid.stencil.second, neighbours.along(axis), strict=True):
            # Differences of neighbours are nearly exact; left − 2 centre + right is not.
            bend = (left - neighbours.centre) + (right - neighbours.centre)
            total += bend * cast(weight / h**2, u.dtype)
    return total


def _stencil_derivative(u: Field, grid: Grid, axis: int) -> Field:
    assert grid.stencil is not None
    pairs = zip(
        grid.stencil.first, _Neighbours(grid, u, grid.stencil.reach).along(axis), strict=True
    )
    return sum((weight * (right - left) for weight, (left, right) in pairs), jnp.zeros_like(u))


class _Neighbours:
    """The neighbours of `u` within `reach` nodes. On a split grid, `u` is this device's slab.

    XLA turns this form into plain vector loops. The field is stored once, with ghost layers on its
    first axis. In that array, flattened, every neighbour lies at a fixed distance. Only at the ends
    of the other axes must ghosts be swapped in.
    """

    def __init__(self, grid: Grid, u: Field, reach: int) -> None:
        self._grid, self._shape, self._reach = grid, u.shape, reach
        before, after = self._ghosts(u, 0)
        # The barrier keeps XLA from recomputing the field for each neighbour.
        self._flat = lax.optimization_barrier(jnp.concatenate([before, u, after])).ravel()
        self.centre = self._shifted(0)

    def along(self, axis: int) -> list[tuple[Field, Field]]:
        """The values 1, 2, … nodes behind and ahead."""
        stride, reach, nodes = math.prod(self._shape[axis + 1 :]), self._reach, self._shape[axis]
        pairs = [
            (self._shifted(-k * stride), self._shifted(k * stride)) for k in range(1, reach + 1)
        ]
        if axis == 0:
            return pairs
        before, after = lax.optimization_barrier(self._ghosts(self.centre, axis))
        index = lax.broadcasted_iota(np.int32, self._shape, axis)
        for k, (behind, ahead) in enumerate(pairs, start=1):
            for j in range(k):
                behind = jnp.where(index == j, lax.index_in_dim(before, j - k, axis), behind)
                ahead = jnp.where(index == nodes - k + j, lax.index_in_dim(after, j, axis), ahead)
            pairs[k - 1] = behind, ahead
        return pairs

    def _shifted(self, distance: int) -> Field:
        start = self._reach * math.prod(self._shape[1:]) + distance
        return self._flat[start : start + math.prod(self._shape)].reshape(self._shape)

    def _ghosts(self, u: Field, axis: int) -> tuple[Field, Field]:
        slabs, wall = self._grid.slabs, self._grid.walls[axis]
        if slabs is not None and axis == slabs.axis:
            return exchange_ghosts(wall, u, axis, self._reach)
        return wall.ghosts(u, axis, self._reach)


def _spectral_laplacian(u: Field, grid: Grid) -> Field:
    if grid.boundary != ("periodic",) or u.size > _MATRIX_NODES or not jnp.iscomplexobj(u):
        return _apply_function(grid, jnp.negative, u)
    column = np.fft.irfft(-symbol(None, 2 * np.pi * np.fft.rfftfreq(u.size)), u.size)
    distance = abs(np.subtract.outer(*[np.arange(u.size)] * 2))
    matrix = cast(column[np.minimum(distance, u.size - distance)], u.dtype)
    parts = jnp.matmul(jnp.stack([u.real, u.imag]), matrix, precision="highest")
    return lax.complex(*parts * cast(1 / grid.spacing[0] ** 2, u.dtype))


def _fast_solve(rhs: Field, grid: Grid, shift: Array | float, coupling: Array) -> Field:
    coupling = cast(coupling, rhs.dtype)
    return _apply_function(grid, lambda eigenvalue: 1 / (shift + coupling * eigenvalue), rhs)


def _apply_function(grid: Grid, function: Callable[[Array], Array], u: Field) -> Field:
    """function(−Δ_h) u. On a split grid, `u` is this device's slab.

    The field is first unfolded across its walls, which makes the FFT a sine or cosine transform.
    """
    cut = None if grid.slabs is None else grid.slabs.axis
    axes, shape = [axis for axis in range(grid.ndim) if axis != cut], u.shape
    for axis in axes:
        u = grid.walls[axis].unfold(u, axis)
    is_complex = jnp.iscomplexobj(u)
    spectrum = (jnp.fft.fftn if is_complex else jnp.fft.rfftn)(u, axes=axes)

    def eigenvalues_along(axis: int, period: int, count: int) -> Array:
        phases = 2 * np.pi * np.fft.fftfreq(period)[:count]
        line, scale = cast((symbol(grid.stencil, phases), 1 / grid.spacing[axis] ** 2), u.dtype)
        return scale * along(line, axis, grid.ndim)

    *lines, last = (eigenvalues_along(axis, u.shape[axis], spectrum.shape[axis]) for axis in axes)
    if cut is None:
        spectrum *= function(sum(lines, last))
    else:
        # Cut the spectrum along another axis instead, and finish the transform there.
        turned = jnp.fft.fft(grid.walls[cut].unfold(turn(spectrum, cut, axes[-1]), cut), axis=cut)
        lines.append(eigenvalues_along(cut, *[turned.shape[cut]] * 2))
        turned *= function(sum(lines, own_share(last, axes[-1])))
        turned = lax.slice_in_dim(jnp.fft.ifft(turned, axis=cut), 0, grid.shape[cut], axis=cut)
        spectrum = turn(turned, axes[-1], cut)[tuple(map(slice, spectrum.shape))]

    periods = [u.shape[axis] for axis in axes]
    result = (jnp.fft.ifftn if is_complex else jnp.fft.irfftn)(spectrum, periods, axes)
    return result[tuple(map(slice, shape))]


def _fourier_series(grid: Grid, u: Array, axis: int) -> tuple[np.ndarray, Array]:
    """Along one axis: each wave's phase step from node to node, and its coefficient in `u`."""
    unfolded = grid.walls[axis].unfold(u, axis)
    phases = 2 * np.pi * np.fft.fftfreq(unfolded.shape[axis])
    return phases, jnp.fft.fft(unfolded, axis=axis, norm="forward")
