"""Driving a concrete run from Python, in chunks short enough for progress and Ctrl-C.

Every chunk has the same shapes, so a new dt, end time or set of saved times compiles nothing.
"""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arrays import size_in_bytes
from logkg_jax.base.compiling import tuned_jit
from logkg_jax.schemes.state import Cause, Status
from logkg_jax.stepping.drift import EnergyRange
from logkg_jax.stepping.legs import NO_SLOT, NO_STREAM, Legs
from logkg_jax.stepping.march import (
    Buffers,
    Task,
    Track,
    advance,
    empty_buffers,
    entry_shapes,
    look,
    march,
)

_CHUNK_SECONDS = 0.6
_CHUNK_BYTES = 4 * 2**20
_MAX_LEGS = 128
_MAX_GROWTH = 32
# The first chunk's point-steps: short even on a slow machine.
_FIRST_WORK = 2**20

Stepper = Callable[[Track, Legs, np.int32], tuple[Track, Buffers]]


class Chunk(NamedTuple):
    """The run at `step`, just after the legs `finished`. Row i of `seen` is the i-th of those."""

    track: Track
    step: int
    finished: slice
    seen: Buffers
    all_failed: bool


def chunks(
    stepper: Stepper, track: Track, legs: Legs, first: int, width: int, *, apart: bool = False
) -> Iterator[Chunk]:
    """Go through `legs`, at most `width` at a time, until they end or every run has failed.

    With `apart`, a chunk either steps or looks, so that the two never hold memory at once.
    """
    step, done = first, 0
    budget = max(1, _FIRST_WORK // (track.state.u.size + 256))
    while done < len(legs.stop):
        ahead = legs.take(slice(done, done + width))
        stop = min(step + budget, int(ahead.stop[-1]))
        reached = int(np.searchsorted(ahead.stop, stop, side="right"))
        if apart and stop > step:
            reached = 0
        began = time.perf_counter()
        track, seen = stepper(
            track, numbered(ahead.take(slice(reached)), width, stop), np.int32(step)
        )
        failed = bool(np.asarray(track.state.status.code).all())
        if stop > step:
            affordable = int((stop - step) / (time.perf_counter() - began) * _CHUNK_SECONDS)
            # The first call's time may be mostly compilation.
            budget = max(budget if step == first else 1, min(affordable, _MAX_GROWTH * budget))
        yield Chunk(track, stop, slice(done, done + reached), jax.device_get(seen), failed)
        del seen
        if failed:
            return
        step, done = stop, done + reached


def numbered(legs: Legs, width: int, stop: int) -> Legs:
    """`legs` as a whole chunk that ends at `stop`, each with the slot of its own place."""
    slots = np.full(width, NO_SLOT, np.int32)
    slots[: len(legs.stop)] = np.arange(len(legs.stop))
    return legs.padded(width, stop)._replace(slot=slots)


def chunk_width(shapes: Buffers, members: int = 1) -> int:
    """How many legs a chunk has room for."""
    return int(np.clip(_CHUNK_BYTES // (members * size_in_bytes(shapes)), 1, _MAX_LEGS))


def march_chunk(task: Task, track: Track, legs: Legs, start: np.int32) -> tuple[Track, Buffers]:
    """One concrete run through one chunk."""
    task = task.suited(keeps_last_good=False)
    compiled = _step_or_look if len(legs.stop) == 1 else _march_one(track.state.u.size)
    end, seen = compiled(task, track, legs, start)
    status = end.state.status
    if status.code.item() == Cause.OK:
        return end, seen
    # Take the steps before the failure again, to have the last good state.
    stop = max(int(status.step) - 1, int(start))
    good, _ = compiled(task, track, numbered(Legs.unsaved([]), len(legs.stop), stop), start)
    return end._replace(state=good.state.replace(status=status)), seen


def through_chunk(task: Task, track: Track, legs: Legs, start: Array) -> tuple[Track, Buffers]:
    """`march` through one chunk."""
    shapes = entry_shapes(task, track.state)
    buffers = empty_buffers(shapes, (len(legs.stop),) * len(shapes))
    return march(task, track, buffers, legs, start, None)


def _step_or_look(task: Task, track: Track, legs: Legs, start: np.int32) -> tuple[Track, Buffers]:
    """`through_chunk` for one large leg, with only the half of it that has work to do."""
    leg, points = Legs(*(column[0] for column in legs)), track.state.u.size
    if leg.stop > start:
        track = _advance_one(points)(task, track, leg.stop - start)
    if leg.stream == NO_STREAM:
        shapes = entry_shapes(task, track.state)
        return track, jax.tree.map(lambda x: np.empty((0, *x.shape), x.dtype), shapes)
    status, energies, seen = _look_once(points)(task, track, leg)
    return track._replace(state=track.state.replace(status=status), energies=energies), seen


def _look(task: Task, track: Track, leg: Legs) -> tuple[Status, EnergyRange, Buffers]:
    """`look`, without a copy of the state."""
    track, seen = look(task, track, leg)
    return track.state.status, track.energies, jax.tree.map(lambda x: x[None], seen)


_march_one, _advance_one = tuned_jit(through_chunk), tuned_jit(advance)
_look_once = tuned_jit(_look)
