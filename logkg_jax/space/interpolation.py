"""A field's values between its nodes, more accurately than the grid's Laplacian knows them."""

import math
from collections.abc import Callable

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
    if (grid.axes, grid.dim) != (onto.axes, onto.dim):
        raise ValueError(f"A field on {grid} has no values on {onto}, which is another space.")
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


def interval_weights(grid: Grid, axis: int, low: Numeric, high: Numeric) -> Array:
    """Each node's weight, in cells, in the integral of a Fourier series along one axis."""
    start, h = grid.bounds[axis][0], grid.spacing[axis]
    middle, width = ((low + high) / 2 - start) / h, (high - low) / h

    def mean_of_wave(phases: np.ndarray) -> Array:
        return (jnp.exp(-1j * middle * phases) * jnp.sinc(width * phases / (2 * np.pi)))[None]

    return width * _series_weights(grid, axis, mean_of_wave)[0]


def _weights(grid: Grid, axis: int, x: Array) -> tuple[Array, Array]:
    """For each place on one axis, the nodes that give its value, and their weights."""
    wall, cells = grid.walls[axis], grid.cells[axis]
    position = (x - grid.bounds[axis][0]) / grid.spacing[axis]
    if grid.stencil is None:
        weights = _series_weights(grid, axis, lambda k: jnp.exp(-1j * position[:, None] * k[None]))
        return jnp.arange(grid.shape[axis]), weights
    offsets = np.arange(-grid.stencil.reach, grid.stencil.reach + 2)
    cell = jnp.clip(jnp.floor(lax.stop_gradient(position)), 0, cells - 1)
    nodes, signs = wall.fold(cell.astype(np.int32)[:, None] + offsets[None], cells)
    return nodes, signs * _lagrange_weights(position - cell, offsets.tolist())


def _lagrange_weights(s: Array, nodes: list[int]) -> Array:
    factors = [[(s - j) / (i - j) for j in nodes if j != i] for i in nodes]
    return jnp.stack([math.prod(rest, start=first) for first, *rest in factors], axis=-1)


def _series_weights(grid: Grid, axis: int, response: Callable[[np.ndarray], Array]) -> Array:
    """Rows of the nodes' weights, from each row's response to the waves exp(−i phase · node).

    The closed forms of these sums are 0/0 at every node; the sums themselves are smooth.
    """
    wall, cells = grid.walls[axis], grid.cells[axis]
    period = cells if wall.wraps else 2 * cells
    spectrum = response(2 * np.pi * np.fft.rfftfreq(period))
    if period % 2 == 0:
        # The shortest wave is a cosine. cuFFT's result is undefined unless its term is real.
        spectrum = spectrum.at[:, -1].set(spectrum[:, -1].real)
    weights = jnp.fft.irfft(spectrum, period)
    nodes, signs = wall.fold(jnp.arange(period), cells)
    empty = jnp.zeros((len(weights), grid.shape[axis]), weights.dtype)
    return empty.at[:, nodes].add(signs[None] * weights)
