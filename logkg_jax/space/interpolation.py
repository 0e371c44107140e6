"""A field's values between its nodes."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import Field, Numeric
from logkg_jax.base.precision import cast
from logkg_jax.space.grid import Grid


def interpolate(grid: Grid, u: Field, points: Numeric) -> Array:
    """`u` at `points`, of shape (points, axes), by the cubic through four nodes on each axis.

    Its error is of order h⁴, well below the schemes' own.
    """
    nodes, weights = [], []
    for axis, (wall, cells) in enumerate(zip(grid.walls, grid.cells, strict=True)):
        position = (jnp.asarray(points)[:, axis] - grid.bounds[axis][0]) / grid.spacing[axis]
        cell = jnp.clip(jnp.floor(lax.stop_gradient(position)), 0, cells - 1)
        node, sign = wall.fold(cell.astype(np.int32)[:, None] + np.arange(-1, 3)[None], cells)
        nodes.append(jnp.expand_dims(node, [1 + i for i in range(grid.ndim) if i != axis]))
        weights.append(cast(sign * _lagrange_weights(position - cell), u.dtype))
    values = u[tuple(nodes)]
    for weight in weights:
        values = (values * jnp.expand_dims(weight, tuple(range(2, values.ndim)))).sum(1)
    return values


def resample(grid: Grid, u: Field, onto: Grid) -> Array:
    """`u` at the nodes of another grid on the same box."""
    cells = list(zip(grid.cells, onto.cells, strict=True))
    if all(fine % coarse == 0 for fine, coarse in cells):
        return u[tuple(slice(None, None, fine // coarse) for fine, coarse in cells)]
    points = jnp.stack(jnp.broadcast_arrays(*onto.coords), axis=-1).reshape(-1, onto.ndim)
    return interpolate(grid, u, points).reshape(onto.shape)


def _lagrange_weights(s: Array) -> Array:
    """For the nodes at −1, 0, 1 and 2."""
    return jnp.stack(
        [
            -s * (s - 1) * (s - 2) / 6,
            (s + 1) * (s - 1) * (s - 2) / 2,
            -(s + 1) * s * (s - 2) / 2,
            (s + 1) * s * (s - 1) / 6,
        ],
        axis=-1,
    )
