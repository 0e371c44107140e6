"""The connected regions of a grid's nodes, found in JAX so that a run can record them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array


@functools.partial(jax.jit, static_argnames="wraps")
def label_components(kinds: Array, wraps: tuple[bool, ...]) -> Array:
    """For each node, the lowest flat index in its region, or the number of nodes if its kind is 0.

    Two nodes are joined if they are neighbours along an axis, across its seam if it `wraps`, and
    have the same integer in `kinds`. Each round hooks every tree onto its lowest neighbour, and
    flattens the trees. So the rounds are about the logarithm of a region's size, not its length.
    """
    size = kinds.size

    def lowest_neighbours(labels: Array) -> Array:
        lowest = labels
        for axis, is_periodic in enumerate(wraps):
            position = lax.broadcasted_iota(np.int32, kinds.shape, axis)
            for shift, edge in [(1, 0), (-1, kinds.shape[axis] - 1)]:
                is_joined = (kinds != 0) & (jnp.roll(kinds, shift, axis) == kinds)
                is_joined &= is_periodic | (position != edge)
                lowest = jnp.minimum(
                    lowest, jnp.where(is_joined, jnp.roll(labels, shift, axis), size)
                )
        return lowest

    def jump(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        parents = carry[0][carry[0]]
        return parents, (parents != carry[0]).any()

    def hook(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        roots = carry[0]
        hooked = roots.at[roots].min(lowest_neighbours(roots.reshape(kinds.shape)).ravel())
        has_changed = (hooked != roots).any()
        return lax.while_loop(lambda c: c[1], jump, (hooked, has_changed))[0], has_changed

    # These are made from `kinds`, so that under `shard_map` they vary as it does.
    alone = jnp.arange(size, dtype=np.int32) + 0 * kinds.ravel().astype(np.int32)
    roots, _ = lax.while_loop(lambda c: c[1], hook, (alone, (kinds != 0).any()))
    return jnp.where(kinds != 0, roots.reshape(kinds.shape), size)
