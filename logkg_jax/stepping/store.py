"""The host's arrays for what a concrete run sees."""

import math
from typing import Any

import jax
import numpy as np

from logkg_jax.stepping.chunks import Chunk
from logkg_jax.stepping.legs import NO_SLOT, Legs
from logkg_jax.stepping.march import Buffers

# On a CPU, JAX adopts an array with this alignment without copying it.
_ALIGNMENT = 64


class Store:
    """Room for `slots` entries of each stream, and a note of which have been `filled`."""

    def __init__(self, shapes: Buffers, slots: tuple[int, ...]) -> None:
        self.buffers = tuple(
            jax.tree.map(lambda x, n=n: _allocate((n, *x.shape), x.dtype), stream)
            for stream, n in zip(shapes, slots, strict=True)
        )
        self.filled = tuple(np.zeros(n, bool) for n in slots)

    def put(self, legs: Legs, seen: Buffers) -> None:
        """Keep what these legs saw. Row i of `seen` is the i-th leg's."""
        for stream, (buffer, values) in enumerate(zip(self.buffers, seen, strict=True)):
            (rows,) = np.nonzero((legs.stream == stream) & (legs.slot != NO_SLOT))
            for target, source in zip(*map(jax.tree.leaves, (buffer, values)), strict=True):
                # Picking rows makes a copy, which for a large frame is worth avoiding.
                target[legs.slot[rows]] = source if len(rows) == len(source) else source[rows]
            self.filled[stream][legs.slot[rows]] = True

    def put_chunk(self, legs: Legs, chunk: Chunk) -> None:
        """Keep what the next chunk along a run's `legs` saw."""
        self.put(legs.take(chunk.finished), chunk.seen)

    def padded(self) -> Buffers:
        """Every entry, with NaN in those that were never reached."""
        for buffer, filled in zip(self.buffers, self.filled, strict=True):
            for array in jax.tree.leaves(buffer):
                array[~filled] = complex(np.nan, np.nan) if np.iscomplexobj(array) else np.nan
        return self.buffers

    def reached(self, stream: int, tree: Any) -> Any:
        """Of arrays with one entry per slot of `stream`, the entries that were reached."""
        filled = self.filled[stream]
        count = int(filled.sum())
        index = slice(count) if filled[:count].all() else filled
        return jax.tree.map(lambda x: x[index], tree)


def _allocate(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)
