"""Driving a traced run: nested scans, so that reverse mode keeps about √steps states."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import is_traced
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.legs import Legs
from logkg_jax.stepping.march import Buffers, Task, Track, empty_buffers, entry_shapes, march


def run_traced(
    task: Task, track: Track, clock: Clock, legs: Legs, slots: tuple[int, ...]
) -> tuple[Track, Buffers]:
    """The end of the run, and `slots` entries of each stream."""
    groups, longest = grouped(legs, clock.first, clock.last)
    return march_groups(task.suited(), track, groups, np.int32(clock.first), longest, slots)


def grouped(legs: Legs, first: int, last: int) -> tuple[Legs, int]:
    """The legs cut to a bounded length, in rows of about √steps steps; and that bound."""
    steps = last - first
    stops = len(legs.stop) if is_traced(legs.stop) else len(np.unique(legs.stop))
    longest = max(1, math.ceil(min(math.sqrt(steps), steps / max(stops - 1, 1))))
    if longest >= math.sqrt(steps):
        # The cuts then fall on the steps at which the energy is looked at.
        longest = 2 ** round(math.log2(longest))
    cuts = np.arange(first + longest, last, longest)
    if not is_traced(legs.stop):
        cuts = np.setdiff1d(cuts, legs.stop)
    legs = Legs.merged(legs, Legs.unsaved(cuts))
    per_row = max(1, round(math.sqrt(len(legs.stop) / longest)))
    rows = math.ceil(len(legs.stop) / per_row)
    return Legs(*(x.reshape(rows, per_row) for x in legs.padded(rows * per_row, last))), longest


@partial(jax.jit, static_argnames=["longest", "slots"])
def march_groups(
    task: Task, track: Track, groups: Legs, first: Array, longest: int, slots: tuple[int, ...]
) -> tuple[Track, Buffers]:
    """`march` through each row of `groups`. Reverse mode keeps only each row's first state."""

    @partial(jax.checkpoint, prevent_cse=False)
    def take_group(carry: tuple[Track, Buffers], group: tuple[Legs, Array]) -> tuple:
        return march(task, *carry, *group, longest), None

    buffers = empty_buffers(entry_shapes(task, track.state), slots)
    starts = jnp.append(first, groups.stop[:-1, -1])
    (track, buffers), _ = lax.scan(take_group, (track, buffers), (groups, starts))
    return track, tuple(
        jax.tree.map(lambda x, n=n: x[:n], buffer) for buffer, n in zip(buffers, slots, strict=True)
    )
