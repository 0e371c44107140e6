"""A grid cut into one slab per device.

XLA partitions pointwise work and sums by itself. Only the Laplacian and the FFT need to know.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from logkg_jax.base.arrays import is_traced
from logkg_jax.base.devices import AXIS, device_mesh
from logkg_jax.space.walls import Periodic, Wall


@dataclasses.dataclass(frozen=True)
class Slabs:
    """Fields of `ndim` axes are cut along `axis`, one slab for each device of `mesh`."""

    mesh: Mesh
    axis: int
    ndim: int

    @classmethod
    def over(cls, devices: Sequence[Any], shape: tuple[int, ...], thinnest: int) -> "Slabs | None":
        """The slabs for fields of this shape. One device needs none."""
        mesh = device_mesh(devices)
        if mesh.size == 1:
            return None
        if len(shape) == 1:
            raise ValueError("devices can share only a 2D or 3D grid, but this one is 1D.")
        for axis, nodes in enumerate(shape):
            if nodes % mesh.size == 0 and nodes >= thinnest * mesh.size:
                return cls(mesh, axis, len(shape))
        raise ValueError(
            f"To share a grid, {mesh.size} devices need an axis whose nodes are a multiple of "
            f"{mesh.size}, with {thinnest} or more for each, but the shape was {shape}. "
            "A periodic axis has `cells` nodes, and any other has `cells + 1`."
        )

    @property
    def spans_hosts(self) -> bool:
        """Whether the devices belong to several processes."""
        return len(self.mesh.local_devices) < self.mesh.size

    def place(self, f: Any) -> Array:
        """`f`, whose last axes are the grid's, cut into these slabs."""
        sharding = NamedSharding(self.mesh, self._layout(np.ndim(f)))
        return (lax.with_sharding_constraint if is_traced(f) else jax.device_put)(f, sharding)

    def map(self, operator: Callable[..., Array], u: Array, *shared: Any) -> Array:
        """`operator(slab, *shared)` on each device."""
        cut = self._layout(u.ndim)
        layouts = (cut, *[PartitionSpec()] * len(shared))
        return jax.shard_map(
            operator, mesh=self.mesh, in_specs=layouts, out_specs=cut, check_vma=False
        )(u, *shared)

    def map_lines(self, operator: Callable[..., Array], u: Array, *shared: Any) -> Array:
        """As `map`, for an operator that needs whole lines along the axis that is cut."""
        other = 0 if self.axis else 1

        def turned(slab: Array, *shared: Any) -> Array:
            lines = operator(turn(slab, self.axis, other), *shared)
            return lax.slice_in_dim(turn(lines, other, self.axis), 0, u.shape[other], axis=other)

        return self.map(turned, u, *shared)

    def _layout(self, ndim: int) -> PartitionSpec:
        return PartitionSpec(*[None] * (ndim - self.ndim + self.axis), AXIS)


def exchange_ghosts(wall: Wall, slab: Array, axis: int, depth: int) -> tuple[Array, Array]:
    """The layers just before and just after a slab: its neighbours' edges, or the wall's ghosts."""
    count, here = lax.axis_size(AXIS), lax.axis_index(AXIS)
    before, after = (
        lax.ppermute(edge, AXIS, [(i, (i + shift) % count) for i in range(count)])
        for edge, shift in zip(Periodic().ghosts(slab, axis, depth), (1, -1), strict=True)
    )
    if wall.wraps:
        return before, after
    first, last = wall.ghosts(slab, axis, depth)
    return jnp.where(here == 0, first, before), jnp.where(here == count - 1, last, after)


def turn(slab: Array, cut: int, whole: int) -> Array:
    """The slab of the same array when the axis `whole`, padded to share evenly, is cut instead."""
    return lax.all_to_all(_evened(slab, whole), AXIS, whole, cut, tiled=True)


def own_share(values: Array, axis: int) -> Array:
    """The part of `values` that goes with this device's slab after a `turn` that cuts `axis`."""
    values = _evened(values, axis)
    share = values.shape[axis] // lax.axis_size(AXIS)
    return lax.dynamic_slice_in_dim(values, share * lax.axis_index(AXIS), share, axis)


def _evened(values: Array, axis: int) -> Array:
    extra = -values.shape[axis] % lax.axis_size(AXIS)
    return jnp.pad(values, [(0, extra if i == axis else 0) for i in range(values.ndim)])
