"""A grid for fields that depend on the radius alone, and its operators."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arguments import choice, integer, must_be, positive_number
from logkg_jax.base.arrays import Field, Numeric, Scalar, is_traced, to_scalar
from logkg_jax.base.labels import RADIUS
from logkg_jax.base.precision import cast, ulp
from logkg_jax.base.weights import Number
from logkg_jax.space import operators
from logkg_jax.space.chebyshev import chebyshev_series
from logkg_jax.space.differences import STENCILS, Stencil
from logkg_jax.space.grid import MIN_CELLS, Grid
from logkg_jax.space.shells import UNIT_BALL, Shells
from logkg_jax.space.walls import WALLS

# Up to this many cells a program holds the Laplacian's eigenvectors, which take 8 MB.
_DENSE_CELLS = 1024
# The mode that is bound to the centre has died away, to round-off, within this many cells.
_CORE_CELLS = 64


class RadialGrid(Grid):
    """A ball in one, two or three dimensions, for fields of r alone that are regular at r = 0.

    The nodes are r = jh, from the centre to the wall, so a field has `cells + 1` values. The
    Laplacian is of second order, in finite volumes. `integrate` is over the whole ball.

    Args:
        radius: Where the outer wall is. It may be traced.
        cells: The number of cells. The spacing is h = radius/cells.
        dim: The dimension of space. In one dimension the ball is the interval (−radius, radius).
        boundary: The outer wall, `"dirichlet"` or `"neumann"`.

    As for any grid of one axis, the attributes `cells`, `boundary` and `coords` have one entry.
    """

    _dim: int = eqx.field(static=True)

    def __init__(
        self, radius: Scalar, cells: int, *, dim: int = 3, boundary: str = "dirichlet"
    ) -> None:
        radius = positive_number("radius", radius)
        self._dim = integer("dim", dim, at_least=1)
        if self._dim not in UNIT_BALL:
            raise ValueError(must_be("dim", "1, 2 or 3", dim))
        if is_traced(radius):
            self.bounds = ((jnp.zeros_like(radius), radius),)
        else:
            self.bounds = ((Number(0), Number(radius)),)
        self.cells = (integer("cells", _single(cells), at_least=MIN_CELLS),)
        self.boundary = (choice("boundary", _single(boundary), ["dirichlet", "neumann"]),)
        # By this name states and sweeps tell the grid from a box, or from another dimension's.
        self.laplacian = f"radial {self._dim}D"
        self.slabs = None

    def replace(self, **changes: Any) -> "RadialGrid":
        """A copy with new values for any of the constructor's arguments."""
        own = {name: getattr(self, name) for name in ("radius", "cells", "dim", "boundary")}
        return type(self)(**{**own, **changes})

    @property
    def radius(self) -> Scalar:
        """Where the outer wall is."""
        return self.bounds[0][1]

    @property
    def dim(self) -> int:
        """The dimension of space."""
        return self._dim

    @property
    def axes(self) -> tuple[str, ...]:
        return (RADIUS,)

    @property
    def description(self) -> str:
        return "a radial grid"

    @property
    def walls(self) -> tuple[Shells]:
        return (Shells(self.dim, WALLS[self.boundary[0]].parity),)

    @property
    def stencil(self) -> Stencil | None:
        return STENCILS["fd2"]

    @property
    def volume(self) -> Numeric:
        """The volume of the ball."""
        return UNIT_BALL[self.dim] * self.lengths[0] ** self.dim

    def weigh(self, f: Array, power: float = 1) -> Array:
        """`f` times a power of the volume of each node's shell, over h."""
        area = cast(self.spacing[0] ** ((self.dim - 1) * power), f.dtype)
        return area.reshape(area.shape + (1,) * (f.ndim - area.ndim)) * super().weigh(f, power)

    def __repr__(self) -> str:
        return (
            f"RadialGrid(radius={to_scalar(self.radius)}, cells={self.cells[0]}, dim={self.dim}, "
            f"boundary={self.boundary[0]!r})"
        )


def require_box(grid: Grid, name: str, reason: str) -> None:
    """Refuse a radial grid for what has no meaning there."""
    if isinstance(grid, RadialGrid):
        raise ValueError(f"{name} cannot be used on a radial grid: {reason}")


@operators.laplacian.register
def _laplacian(grid: RadialGrid, u: Field) -> Field:
    """The flux through each cell's two faces, over its volume. At the centre that is dim · u_rr."""
    centre, [[(left, right)]] = operators.neighbours(grid, u)
    behind, ahead = cast(_neighbour_weights(grid), u.dtype)
    scale = cast(1 / grid.spacing[0] ** 2, u.dtype)
    return (behind * (left - centre) + ahead * (right - centre)) * scale


@operators.with_two_laplacians.register
def _with_two_laplacians(
    grid: RadialGrid, function: Callable[[Field, Field, Any], Field], u: Field, others: Any
) -> tuple[Field, Field]:
    w = function(u, _laplacian(grid, u), others)
    return w, _laplacian(grid, w)


@operators.apply_shifted.register
def _apply_shifted(grid: RadialGrid, shift: Array, coupling: Array, u: Field) -> Field:
    return shift * u - coupling * _laplacian(grid, u)


@operators.largest_eigenvalue.register
def _largest_eigenvalue(grid: RadialGrid) -> Numeric:
    return _spectral_radius(*grid.walls, *grid.cells) / grid.spacing[0] ** 2


@operators.solve_shifted.register
def _solve_shifted(grid: RadialGrid, shift: Array | float, coupling: Array, rhs: Field) -> Field:
    rhs, scale = operators.pin(grid, rhs), cast(coupling / grid.spacing[0] ** 2, rhs.dtype)
    behind, ahead = (scale * each for each in cast(_neighbour_weights(grid), rhs.dtype))
    bands = (-behind, cast(shift, rhs.dtype) + behind + ahead, -ahead)
    lower, diagonal, upper = (band.astype(rhs.dtype) for band in bands)
    # A pinned node's row is that of the identity, even if the shift is 0.
    diagonal = operators.pin(grid, diagonal) + (1 - operators.pin(grid, jnp.ones_like(diagonal)))
    x = lax.linalg.tridiagonal_solve(lower, diagonal, upper, rhs[:, None])[:, 0]
    return operators.pin(grid, x)


@operators.function_of_laplacian.register
def _function_of_laplacian(
    grid: RadialGrid, function: Callable[[Array], Array], scale: Array, u: Field
) -> Field:
    """By the eigenvectors, or on a large grid by a series, which rounds off a function's kinks."""
    (shells,), (cells,) = grid.walls, grid.cells
    if cells > _DENSE_CELLS:
        top = cast(_largest_eigenvalue(grid), u.dtype)
        return chebyshev_series(
            lambda x: function(scale * top * x),
            lambda f: _laplacian(grid, f) * (-1 / top),
            operators.pin(grid, u),
            most=4 * cells,
        )
    eigenvalues, vectors = cast(_eigenvectors(shells, cells), u.dtype)
    roots = cast(np.sqrt(shells.weights(cells))[shells.free], u.dtype)
    gains = function(scale * cast(1 / grid.spacing[0] ** 2, u.dtype) * eigenvalues)
    series = gains * _product(roots * u[shells.free], vectors, axis=0)
    result = _product(series, vectors, axis=1) / roots
    return jnp.pad(result, (0, len(u) - len(result)))


def _product(vector: Array, matrix: Array, axis: int) -> Array:
    """The sum along one axis of a real matrix, which a complex vector does not make complex."""
    if not jnp.iscomplexobj(vector):
        return jnp.tensordot(vector, matrix, (0, axis), precision="highest")
    parts = jnp.stack([vector.real, vector.imag])
    return lax.complex(*jnp.tensordot(parts, matrix, (1, axis), precision="highest"))


def _neighbour_weights(grid: RadialGrid) -> tuple[np.ndarray, np.ndarray]:
    """Those of h² Δ_h, which leaves a Dirichlet wall at rest."""
    behind, ahead = grid.walls[0].faces(*grid.cells)
    if grid.boundary == ("dirichlet",):
        behind[-1] = 0
    return behind, ahead


@functools.cache
def _spectral_radius(shells: Shells, cells: int) -> float:
    """Waves reach 4. A mode that is bound to the centre has 4.84 in 2D, and 6.37 in 3D."""
    core = np.linalg.eigvalsh(shells.matrix(min(cells, _CORE_CELLS)))[-1]
    return max(float(core) * (1 + 16 * ulp(float)), 4.0)


@functools.lru_cache(maxsize=8)
def _eigenvectors(shells: Shells, cells: int) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(shells.matrix(cells))
    if shells.parity > 0:
        # That of a constant, which rounding may have made negative.
        values[0] = 0
    return values, vectors


def _single(value: Any) -> Any:
    """The value for the one axis, which may be given as a `Grid` has it."""
    is_listed = isinstance(value, list | tuple) or np.ndim(value) == 1
    return value[0] if is_listed and len(value) == 1 else value
