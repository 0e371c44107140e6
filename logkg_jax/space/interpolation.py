"""A field's values between its nodes, more accurately than the grid's Laplacian knows them."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import Field, Numeric
from logkg_jax.base.precision import cast
from logkg_jax.space.grid import Grid


def interpolate(grid: Grid, u: Field, points: Numeric) -> Array:
    """`u` at `points`, of shape (points, axes)."""
    lines = [_weights(grid, axis, jnp.asarray(points)[:, axis]) for axis in range(grid.ndim)]
    weights = [cast(weight, u.dtype) for _, weight in lines]
    if grid.stencil is None:
        values = jnp.tensordot(weights.pop(0), u, 1, precision="highest")
    else:
        spread = [[1 + i for i in range(grid.ndim) if i != axis] for axis in range(grid.ndim)]
        values = u[tuple(map(jnp.expand_dims, (nodes for nodes, _ in lines), spread))]
    for weight in weights:
        values = (values * jnp.expand_dims(weight, tuple(range(2, values.ndim)))).sum(1)
    return values


def resample(grid: Grid, u: Field, onto: Grid) -> Array:
    """`u` at the nodes of another grid on the same box."""
    cells = list(zip(grid.cells, onto.cells, strict=True))
    if all(fine % coarse == 0 for fine, coarse in cells):
        return u[tuple(slice(None, None, fine // coarse) for fine, coarse in cells)]
    for axis, line in enumerate(onto.coords):
        nodes, weights = _weights(grid, axis, jnp.ravel(line))
        rows = jnp.moveaxis(u, axis, -1)
        rule = "...n,pn->...p" if grid.stencil is None else "...pn,pn->...p"
        rows = rows if grid.stencil is None else rows[..., nodes]
        u = jnp.moveaxis(
            jnp.einsum(rule, rows, cast(weights, u.dtype), precision="highest"), -1, axis
        )
    return u


def _weights(grid: Grid, axis: int, x: Array) -> tuple[Array, Array]:
    """For each place on one axis, the nodes that give its value, and their weights."""
    wall, cells = grid.walls[axis], grid.cells[axis]
    position = (x - grid.bounds[axis][0]) / grid.spacing[axis]
    if grid.stencil is None:
        period = cells if wall.wraps else 2 * cells
        nodes, signs = wall.fold(jnp.arange(period), cells)
        weights = signs[None] * _trigonometric_weights(position, period)
        empty = jnp.zeros((len(x), grid.shape[axis]), weights.dtype)
        return jnp.arange(grid.shape[axis]), empty.at[:, nodes].add(weights)
    offsets = np.arange(-grid.stencil.reach, grid.stencil.reach + 2)
    cell = jnp.clip(jnp.floor(lax.stop_gradient(position)), 0, cells - 1)
    nodes, signs = wall.fold(cell.astype(np.int32)[:, None] + offsets[None], cells)
    return nodes, signs * _lagrange_weights(position - cell, offsets.tolist())


def _lagrange_weights(s: Array, nodes: list[int]) -> Array:
    factors = [[(s - j) / (i - j) for j in nodes if j != i] for i in nodes]
    return jnp.stack([math.prod(rest, start=first) for first, *rest in factors], axis=-1)


def _trigonometric_weights(position: Array, period: int) -> Array:
    """The closed form of this sum is 0/0 at every node; the sum itself is smooth."""
    phases = 2 * np.pi * np.fft.rfftfreq(period)
    return jnp.fft.irfft(jnp.exp(-1j * position[:, None] * phases[None]), period)
