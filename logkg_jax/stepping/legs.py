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

# The energy is looked at every so many steps, and later so many times as the count doubles.
_STEPS_PER_CHECK = 128
_CHECKS_PER_DOUBLING = 16


class Legs(NamedTuple):
    """Step on to `stop`, look `offset` further, and put what `stream` sees in its `slot`.

    In a batch whose members keep different times, a leg belongs to those of one `owner`.
    """

    stop: Numeric
    stream: Numeric
    slot: Numeric
    offset: Numeric
    owner: Numeric

    @classmethod
    def unsaved(cls, stops: Sequence[int] | np.ndarray, stream: int = NO_STREAM) -> "Legs":
        """Legs that keep nothing."""
        streams, slots, owners = (np.full(len(stops), n, np.int32) for n in (stream, NO_SLOT, 0))
        return cls(np.asarray(stops, np.int32), streams, slots, np.zeros(len(stops)), owners)

    @classmethod
    def visiting(cls, events: Events, stream: int) -> "Legs":
        """Legs that fill a stream's slots."""
        slots = np.arange(len(events.step), dtype=np.int32)
        return cls(events.step, np.full_like(slots, stream), slots, events.offset, 0 * slots)

    @classmethod
    def merged(cls, *parts: "Legs") -> "Legs":
        """All these legs, in the order of their times."""
        columns = [namespace(column).concatenate(column) for column in zip(*parts, strict=True)]
        stop, _, _, offset, _ = columns
        order = namespace(stop, offset).lexsort((offset, stop))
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
    parts = [Legs.unsaved(_energy_checks(clock.first, clock.last), FRAMES)]
    if not frames_have_ends:
        # The energy's drift needs both ends, whether or not they are kept.
        parts.append(Legs.unsaved([clock.first, clock.last], FRAMES))
    parts += [Legs.visiting(events, stream) for stream, events in enumerate(streams)]
    return Legs.merged(*parts)


def _energy_checks(first: int, last: int) -> list[int]:
    """Steps between the ends. A runaway that an energy error began would hide it by the end.

    They depend on neither end, so a resumed run looks where the unbroken one does.
    """
    steps, step, spacing = [], _STEPS_PER_CHECK, _STEPS_PER_CHECK
    while step < last:
        if step > first:
            steps.append(step)
        if step == 2 * _CHECKS_PER_DOUBLING * spacing:
            spacing *= 2
        step += spacing
    return steps
