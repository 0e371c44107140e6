"""Functions of the Laplacian, by the FFT.

The field is first unfolded across its walls, which makes the FFT a sine or cosine transform there.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import Field
from logkg_jax.base.precision import cast
from logkg_jax.space.differences import symbol
from logkg_jax.space.grid import Grid, along
from logkg_jax.space.slabs import own_share, turn


def apply_function(grid: Grid, function: Callable[[Array], Array], u: Field) -> Field:
    """function(−Δ_h) u. On a split grid, `u` is this device's slab."""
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


def fourier_series(grid: Grid, u: Array, axis: int) -> tuple[np.ndarray, Array]:
    """Along one axis: each wave's phase step from node to node, and its coefficient in `u`."""
    unfolded = grid.walls[axis].unfold(u, axis)
    phases = 2 * np.pi * np.fft.fftfreq(unfolded.shape[axis])
    return phases, jnp.fft.fft(unfolded, axis=axis, norm="forward")
