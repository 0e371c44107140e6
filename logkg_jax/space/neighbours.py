"""A field's values at the neighbouring nodes, in a form that XLA turns into plain vector loops.

The field is stored once, with ghost layers on its first axis. In that array, flattened, every
neighbour lies at a fixed distance. Only at the ends of the other axes must ghosts be swapped in.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from logkg_jax.base.arrays import Field
from logkg_jax.space.grid import Grid
from logkg_jax.space.slabs import exchange_ghosts


class Neighbours:
    """The neighbours of `u` within `reach` nodes. On a split grid, `u` is this device's slab."""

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
