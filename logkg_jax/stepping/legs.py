"""A run as a list of legs: each steps on to a stop, and there feeds at most one stream.

Stream 0 is the frames, and each record is one more.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from logkg_jax.base.arrays import Numeric, namespace
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.saving import Events

FRAMES = 0
NO_STREAM = -1
NO_SLOT = np.iinfo(np.int32).max


class Legs(NamedTuple):
    """Step on to `stop`, look `offset` further, and put what `stream` sees in its `slot`."""

    stop: Numeric
    stream: Numeric
    slot: Numeric
    offset: Numeric

    @classmethod
    def unsaved(cls, stops: Sequence[int] | np.ndarray, stream: int = NO_STREAM) -> "Legs":
        """Legs that keep nothing."""
        streams, slots = (np.full(len(stops), value, np.int32) for value in (stream, NO_SLOT))
        return cls(np.asarray(stops, np.int32), streams, slots, np.zeros(len(stops)))

    @classmethod
    def merged(cls, *parts: "Legs") -> "Legs":
        """All these legs, in the order of their stops."""
        xp = namespace([part.stop for part in parts])
        columns = [namespace(column).concatenate(column) for column in zip(*parts, strict=True)]
        order = xp.argsort(columns[0], stable=True)
        return cls(*(namespace(column, order).asarray(column)[order] for column in columns))

    def take(self, index: slice | np.ndarray) -> "Legs":
        """Some of the legs."""
        return Legs(*(column[index] for column in self))

    def padded(self, length: int, stop: int) -> "Legs":
        """These legs, and after them idle ones at `stop`, up to `length`."""
        idle = Legs.unsaved([stop] * (length - len(self.stop)))
        return Legs(*(namespace(pair).concatenate(pair) for pair in zip(self, idle, strict=True)))


def plan_legs(clock: Clock, streams: Sequence[Events], *, frames_have_ends: bool) -> Legs:
    """The legs that visit every event."""
    parts = []
    if not frames_have_ends:
        # The energy's drift needs both ends, whether or not they are kept.
        parts.append(Legs.unsaved([clock.first, clock.last], FRAMES))
    for stream, events in enumerate(streams):
        slots = np.arange(len(events.step), dtype=np.int32)
        parts.append(Legs(events.step, np.full_like(slots, stream), slots, events.offset))
    return Legs.merged(*parts)
