"""The grid as a kernel sees it, and the two operations on it that are not pointwise.

A kernel visits only the nodes that move, and applies the walls itself. The numbers that follow from
the count of cells come in as arguments, so one kernel serves every shape. An integral leaves out
Dirichlet walls, so its integrand must vanish where the field does.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array

from logkg_jax.base.arrays import Field, Numeric
from logkg_jax.base.precision import cast
from logkg_jax.space.grid import Grid
from logkg_jax.space.operators import Neighbours, largest_eigenvalue, neighbours

_neighbour = Primitive("neighbour")
_neighbour.def_abstract_eval(lambda u, *, axis, distance: u)
_total = Primitive("total")
_total.def_abstract_eval(lambda f: jax.core.ShapedArray((), f.dtype))


class KernelGrid(Grid):
    """`grid`, for a program that is traced to become a kernel. To that program it has no walls."""

    widths: tuple[Numeric, ...]
    eigenvalue: Numeric
    weights: Array | None

    def __init__(self, grid: Grid, dtype: DTypeLike) -> None:
        self.bounds, self.cells, self.boundary = (), grid.shape, ("periodic",) * grid.ndim
        self.laplacian, self.slabs = grid.laplacian, None
        self.widths, self.eigenvalue = grid.spacing, largest_eigenvalue(grid)
        ones = jnp.ones(grid.shape, jnp.finfo(dtype).dtype)
        self.weights = grid.weigh(ones) if "neumann" in grid.boundary else None

    @property
    def spacing(self) -> tuple[Numeric, ...]:
        return self.widths

    def integrate(self, f: ArrayLike) -> Array:
        f = jnp.broadcast_to(f if self.weights is None else self.weights * f, self.shape)
        total = _total.bind(f.real)
        if np.iscomplexobj(f):
            total = lax.complex(total, _total.bind(f.imag))
        return cast(math.prod(self.spacing), f.dtype) * total


@largest_eigenvalue.register
def _(grid: KernelGrid) -> Numeric:
    return grid.eigenvalue


@neighbours.register
def _(grid: KernelGrid, u: Field) -> tuple[Field, Neighbours]:
    assert grid.stencil is not None

    def pair(axis: int, k: int) -> tuple[Field, Field]:
        return _neighbour.bind(u, axis=axis, distance=-k), _neighbour.bind(u, axis=axis, distance=k)

    distances = range(1, grid.stencil.reach + 1)
    return u, [[pair(axis, k) for k in distances] for axis in range(grid.ndim)]
