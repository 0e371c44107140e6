"""Calling the loop from Python, a chunk of blocks at a time, for progress and Ctrl-C.

All chunks share one program, which holds neither dt nor the end nor the saved times.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arrays import size_in_bytes
from logkg_jax.base.compiling import tuned_jit
from logkg_jax.schemes.state import Cause, Status
from logkg_jax.stepping.energy import EnergyRange
from logkg_jax.stepping.engine_choice import engine_of
from logkg_jax.stepping.loop import integrate, zero_buffers
from logkg_jax.stepping.outputs import Entries, entry_shapes, observe
from logkg_jax.stepping.rows import STEPS_PER_ROW
from logkg_jax.stepping.schedule import FRAMES, NOT_DUE, Blocks
from logkg_jax.stepping.spec import Carry, RunSpec

_CHUNK_SECONDS = 0.6
_CHUNK_BYTES = 4 * 2**20
_MAX_BLOCKS = 128
# Where blocks are taken in rows, idle ones cost nothing.
BLOCKS_IN_ROWS = 2048
_MAX_GROWTH = 32
# The first chunk's point-steps: short even on a slow machine.
_FIRST_WORK = 2**20


class Chunk(NamedTuple):
    """The run at `step`, just after the blocks `done`.

    Each output's `entries` begin with those due in these blocks. If none was, it has `None`.
    """

    carry: Carry
    step: int
    done: slice
    entries: Entries
    all_failed: bool


def chunks(
    call: Callable[[Carry, Blocks, np.int32], tuple[Carry, Entries]],
    carry: Carry,
    blocks: Blocks,
    first: int,
    width: int,
    rooms: Sequence[int] = (),
) -> Iterator[Chunk]:
    """`call` for at most `width` blocks at a time, until they end or every run has failed.

    A call may have `rooms` for so many entries of each output. A chunk of one block either steps or
    observes, so that the two never hold memory at once.
    """
    # On an accelerator a part of a row takes as long as the whole.
    unit = 1 if jax.default_backend() == "cpu" else STEPS_PER_ROW
    step, done = first, 0
    budget = max(1, _FIRST_WORK // (carry.state.u.size + 256))
    while done < len(blocks.stop):
        ahead = blocks.take(slice(done, done + width))
        if rooms:
            fits = ((ahead.indices != NOT_DUE).cumsum(axis=0) <= np.array(rooms)).all(axis=1)
            ahead = ahead.take(slice(fits.sum()))
        stop = min(step + budget + -(step + budget) % unit, int(ahead.stop[-1]))
        reached = int(np.searchsorted(ahead.stop, stop, side="right"))
        if width == 1 and stop > step:
            reached = 0
        began = time.perf_counter()
        carry, entries = call(carry, ahead.take(slice(reached)).padded(width, stop), np.int32(step))
        failed = bool(np.asarray(carry.state.status.code).all())
        if stop > step:
            affordable = int((stop - step) / (time.perf_counter() - began) * _CHUNK_SECONDS)
            # The first call's time may be mostly compilation.
            budget = max(budget if step == first else 1, min(affordable, _MAX_GROWTH * budget))
        is_due = (ahead.indices[:reached] != NOT_DUE).any(axis=0)
        entries = tuple(x if due else None for x, due in zip(entries, is_due, strict=False))
        yield Chunk(carry, stop, slice(done, done + reached), jax.device_get(entries), failed)
        del entries
        if failed:
            return
        step, done = stop, done + reached


def chunk_size(shapes: Entries, *, in_rows: bool) -> tuple[int, tuple[int, ...]]:
    """How many blocks a chunk has room for, and how many entries of each output."""

    def room(shapes: Entries, most: int) -> int:
        return int(np.clip(_CHUNK_BYTES // max(size_in_bytes(shapes), 1), 1, most))

    if in_rows:
        return BLOCKS_IN_ROWS, tuple(room(each, BLOCKS_IN_ROWS) for each in shapes)
    width = room(shapes, _MAX_BLOCKS)
    return width, (width,) * len(shapes)


def run_chunk(
    spec: RunSpec, carry: Carry, blocks: Blocks, first: np.int32
) -> tuple[Carry, Entries]:
    """One chunk of one concrete run, for a specialized `spec`."""
    width = len(blocks.stop)
    call = _step_or_observe if width == 1 else _jit_chunk(carry.state.u.size)
    end, entries = call(spec, carry, blocks, first)
    status = end.state.status
    if status.code.item() == Cause.OK:
        return end, entries
    # Take the steps before the failure again, to have the last good state.
    stop = max(int(status.step) - 1, int(first))
    good, _ = call(spec, carry, Blocks.ending_at([stop] * width, blocks.output_count), first)
    return end._replace(state=good.state.replace(status=status)), entries


def observe_now(spec: RunSpec, carry: Carry, outputs: list[int]) -> tuple[Carry, Entries]:
    """One row of entries for these outputs, by the run's own program, so nothing more compiles."""
    step, shapes = int(carry.state.step), entry_shapes(spec, carry.state)
    is_due = np.isin(np.arange(len(shapes)), outputs)[None]
    block = Blocks.ending_at([step], len(shapes))._replace(
        indices=np.where(is_due, 0, NOT_DUE).astype(np.int32), checks_energy=is_due[:, FRAMES]
    )
    width, _ = chunk_size(shapes, in_rows=spec.row_shape is not None)
    carry, entries = run_chunk(spec, carry, block.padded(width, step), np.int32(step))
    return carry, jax.tree.map(lambda x: np.asarray(x)[:1], entries)


def _step_or_observe(
    spec: RunSpec, carry: Carry, blocks: Blocks, first: np.int32
) -> tuple[Carry, Entries]:
    """One large block, with only the half of the loop that has work to do."""
    block, points = blocks.take(0), carry.state.u.size
    if block.stop > first:
        carry = _jit_advance(points)(spec, carry, block.stop - first)
    if not block.checks_energy and (block.indices == NOT_DUE).all():
        return carry, ()
    has_frame = bool(block.indices[FRAMES] != NOT_DUE)
    status, energies, entries = _jit_observe(points)(spec, carry, block, has_frame=has_frame)
    return carry._replace(state=carry.state.replace(status=status), energies=energies), entries


# These three take the number of points, and give the function compiled to suit it.
@tuned_jit
def _jit_chunk(spec: RunSpec, carry: Carry, blocks: Blocks, first: Array) -> tuple:
    shapes, is_due = entry_shapes(spec, carry.state), blocks.indices != NOT_DUE
    buffers = zero_buffers(shapes, chunk_size(shapes, in_rows=spec.row_shape is not None)[1])
    rows = jnp.where(is_due, is_due.cumsum(axis=0, dtype=np.int32) - 1, NOT_DUE)
    advance = engine_of(spec).advance
    return integrate(advance, spec, carry, buffers, blocks._replace(indices=rows), first)


@partial(tuned_jit, static_argnames=["has_frame"])
def _jit_observe(
    spec: RunSpec, carry: Carry, block: Blocks, has_frame: bool
) -> tuple[Status, EnergyRange, Entries]:
    """`observe`, without a copy of the state, or of a frame that is not due."""
    carry, (frame, *records) = observe(spec, carry, block)
    entries = (frame if has_frame else None, *records)
    return carry.state.status, carry.energies, jax.tree.map(lambda x: x[None], entries)


@tuned_jit
def _jit_advance(spec: RunSpec, carry: Carry, count: Array) -> Carry:
    return engine_of(spec).advance(spec, carry, count)
