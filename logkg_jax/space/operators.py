"""The discrete Laplacian Δ_h, its spectrum, the fast solve with it, and the gradient.

These are a box's. Another kind of grid registers its own, as in `radial.py`.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial, singledispatch
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import Field, Numeric
from logkg_jax.base.platforms import by_platform
from logkg_jax.base.precision import cast
from logkg_jax.space.differences import symbol
from logkg_jax.space.grid import Grid, along
from logkg_jax.space.slabs import exchange_ghosts, own_share, turn
from logkg_jax.space.walls import WALLS

# On a line of up to this many nodes, one product with a matrix is quicker than two complex FFTs.
_MATRIX_NODES = 160

# For each axis, the values 1, 2, … nodes behind and ahead.
Neighbours = list[list[tuple[Field, Field]]]


@singledispatch
def laplacian(grid: Grid, u: Field) -> Field:
    """Δ_h u, for a field that is zero on Dirichlet walls."""
    if grid.stencil is None:
        return pin(grid, _on_each_slab(_spectral_laplacian, grid, u))
    return _on_each_slab(_stencil_laplacian, grid, u)


@singledispatch
def with_two_laplacians(
    grid: Grid, function: Callable[[Field, Field, Any], Field], u: Field, others: Any
) -> tuple[Field, Field]:
    """w = function(u, Δ_h u, others) and Δ_h w, for a pointwise function of fields.

    On the narrowest stencil w is computed again at each neighbour, so a GPU needs only one kernel.
    """
    if grid.stencil is None or grid.stencil.reach > 1 or grid.slabs is not None:
        w = function(u, laplacian(grid, u), others)
        return w, laplacian(grid, w)

    def moved(tree: Any, axis: int, side: int) -> Any:
        # Only nodes that are pinned read a ghost beyond a Dirichlet wall, so its sign is free.
        wall = WALLS["periodic" if grid.walls[axis].wraps else "neumann"]
        return jax.tree.map(lambda f: _shifted(f, wall.ghosts(f, axis, 1), axis, 1)[side], tree)

    def around(tree: Any, then: Callable[[Any], Any] = lambda x: x) -> Neighbours:
        return [[(then(moved(tree, i, 0)), then(moved(tree, i, 1)))] for i in range(grid.ndim)]

    def at_node(inputs: tuple[Field, Neighbours, Any, Array | None]) -> Field:
        centre, near, rest, is_free = inputs
        w = function(centre, _second_differences(grid, centre, near), rest)
        return w if is_free is None else w * is_free

    has_pins = "dirichlet" in grid.boundary
    inputs = (u, around(u), others, pin(grid, jnp.ones_like(u.real)) if has_pins else None)
    w = at_node(inputs)
    return w, _second_differences(grid, w, around(inputs, at_node))


@singledispatch
def largest_eigenvalue(grid: Grid) -> Numeric:
    """The largest eigenvalue ρ of −Δ_h."""
    axes = zip(grid.walls, grid.cells, grid.spacing, strict=True)
    first, *rest = (symbol(grid.stencil, wall.shortest_wave(n)) / h**2 for wall, n, h in axes)
    return sum(rest, first)


@singledispatch
def apply_shifted(grid: Grid, shift: Array, coupling: Array, u: Field) -> Field:
    """(shift − coupling · Δ_h) u for a stencil, in half the operations of `laplacian`.

    It rounds to the size of its largest term, which suits a correction, and not a residual.
    """

    def apply(u: Field, grid: Grid, shift: Array, coupling: Array) -> Field:
        assert grid.stencil is not None
        centre, near = neighbours(grid, u)
        weights = [
            coupling * cast(w / h**2, u.dtype) for h in grid.spacing for w in grid.stencil.second
        ]
        total = (shift + 2 * sum(weights)) * centre
        for weight, (left, right) in zip(weights, itertools.chain(*near), strict=True):
            total -= weight * (left + right)
        return total

    return _on_each_slab(apply, grid, u, shift, coupling)


@singledispatch
def solve_shifted(grid: Grid, shift: Array | float, coupling: Array, rhs: Field) -> Field:
    """The x with (shift − coupling · Δ_h) x = rhs, by the FFT."""
    return pin(grid, _on_each_slab(_fast_solve, grid, rhs, shift, coupling))


@singledispatch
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
    return _second_differences(grid, *neighbours(grid, u))


def _second_differences(grid: Grid, centre: Field, near: Neighbours) -> Field:
    assert grid.stencil is not None
    total = jnp.zeros_like(centre)
    for h, pairs in zip(grid.spacing, near, strict=True):
        for weight, (left, right) in zip(grid.stencil.second, pairs, strict=True):
            # Differences of neighbours are nearly exact; left − 2 centre + right is not.
            total += ((left - centre) + (right - centre)) * cast(weight / h**2, centre.dtype)
    return total


def _stencil_derivative(u: Field, grid: Grid, axis: int) -> Field:
    assert grid.stencil is not None
    pairs = zip(grid.stencil.first, neighbours(grid, u)[1][axis], strict=True)
    return sum((weight * (right - left) for weight, (left, right) in pairs), jnp.zeros_like(u))


@singledispatch
def neighbours(grid: Grid, u: Field) -> tuple[Field, Neighbours]:
    """`u` and its neighbours within the stencil. On a split grid, `u` is this device's slab."""
    assert grid.stencil is not None
    distances = range(1, grid.stencil.reach + 1)

    def by_shifts() -> tuple[Field, Neighbours]:
        ghosts = [_ghosts(grid, u, axis) for axis in range(u.ndim)]
        return u, [[_shifted(u, each, i, k) for k in distances] for i, each in enumerate(ghosts)]

    return by_platform(
        cpu=partial(_flat_neighbours, grid, u, len(distances)), accelerator=by_shifts
    )


def _shifted(u: Field, ghosts: tuple[Field, Field], axis: int, k: int) -> tuple[Field, Field]:
    """The values `k` nodes behind and ahead."""
    (before, after), cut = ghosts, partial(lax.slice_in_dim, axis=axis)

    def padded(f: Field, low: int, high: int) -> Field:
        widths = [(low, high, 0) if i == axis else (0, 0, 0) for i in range(u.ndim)]
        return lax.pad(f, np.zeros((), f.dtype), widths)

    def joined(first: Field, second: Field) -> Field:
        # XLA would store a concatenation that has several users.
        return padded(first, 0, second.shape[axis]) + padded(second, first.shape[axis], 0)

    return joined(cut(before, -k, None), cut(u, 0, -k)), joined(cut(u, k, None), cut(after, 0, k))


def _flat_neighbours(grid: Grid, u: Field, reach: int) -> tuple[Field, Neighbours]:
    """On a CPU, XLA turns this form into plain vector loops.

    The field is stored once, with ghost layers on its first axis. In that array, flattened, every
    neighbour lies at a fixed distance. Only at the other axes' ends must ghosts be swapped in.
    """
    before, after = _ghosts(grid, u, 0)
    # The barrier keeps XLA from recomputing the field for each neighbour.
    flat = lax.optimization_barrier(jnp.concatenate([before, u, after])).ravel()

    def at(distance: int) -> Field:
        start = reach * math.prod(u.shape[1:]) + distance
        return flat[start : start + u.size].reshape(u.shape)

    def along(axis: int) -> list[tuple[Field, Field]]:
        stride, nodes = math.prod(u.shape[axis + 1 :]), u.shape[axis]
        pairs = [(at(-k * stride), at(k * stride)) for k in range(1, reach + 1)]
        if axis == 0:
            return pairs
        before, after = lax.optimization_barrier(_ghosts(grid, centre, axis))
        index = lax.broadcasted_iota(np.int32, u.shape, axis)
        for k, (behind, ahead) in enumerate(pairs, start=1):
            for j in range(k):
                behind = jnp.where(index == j, lax.index_in_dim(before, j - k, axis), behind)
                ahead = jnp.where(index == nodes - k + j, lax.index_in_dim(after, j, axis), ahead)
            pairs[k - 1] = behind, ahead
        return pairs

    centre = at(0)
    return centre, [along(axis) for axis in range(u.ndim)]


def _ghosts(grid: Grid, u: Field, axis: int) -> tuple[Field, Field]:
    assert grid.stencil is not None
    slabs, wall, reach = grid.slabs, grid.walls[axis], grid.stencil.reach
    if slabs is not None and axis == slabs.axis:
        return exchange_ghosts(wall, u, axis, reach)
    return wall.ghosts(u, axis, reach)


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
