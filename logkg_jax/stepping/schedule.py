"""A run as a table of blocks: each steps on to a time at which some outputs are due."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from logkg_jax.base.arrays import Numeric, is_traced, namespace
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.stepping.clock import Clock, just_after
from logkg_jax.stepping.saving import SaveAt, SaveTimes

# The frames' place among the outputs.
FRAMES = 0
# An index beyond any buffer, so that a scatter drops it.
NOT_DUE = np.iinfo(np.int32).max

# The energy is checked every so many steps, and later so many times as the count doubles.
_STEPS_PER_CHECK = 128
_CHECKS_PER_DOUBLING = 16


class Blocks(NamedTuple):
    """Blocks of steps, with one leading entry for each.

    Attributes:
        stop: The step at which the block ends.
        offset: How long after that step the outputs are due.
        indices: For each output, the entry to fill, or `NOT_DUE`.
        checks_energy: Whether the energy is checked there, as it is at every frame.
        owner: In a batch whose members keep different times, whose block it is.
    """

    stop: Numeric
    offset: Numeric
    indices: Numeric
    checks_energy: Numeric
    owner: Numeric

    @classmethod
    def ending_at(cls, stops: Sequence[int] | np.ndarray, outputs: int) -> "Blocks":
        """Blocks that only step."""
        count = len(stops)
        return cls(
            stop=np.asarray(stops, np.int32),
            offset=np.zeros(count),
            indices=np.full((count, outputs), NOT_DUE, np.int32),
            checks_energy=np.zeros(count, bool),
            owner=np.zeros(count, np.int32),
        )

    @classmethod
    def joined(cls, *parts: "Blocks") -> "Blocks":
        """All these blocks, one part after the other."""
        return cls(*(namespace(column).concatenate(column) for column in zip(*parts, strict=True)))

    @property
    def output_count(self) -> int:
        """How many outputs the run has."""
        return self.indices.shape[-1]

    def in_order(self) -> "Blocks":
        """Sorted by their times."""
        order = namespace(self.stop, self.offset).lexsort((self.offset, self.stop))
        return Blocks(*(namespace(column, order).asarray(column)[order] for column in self))

    def take(self, rows: slice | Numeric | int) -> "Blocks":
        """Some of the blocks."""
        return Blocks(*(column[rows] for column in self))

    def flat(self) -> "Blocks":
        """Rows of blocks, one after the other."""
        return Blocks(*(column.reshape(-1, *column.shape[2:]) for column in self))

    def padded(self, length: int, stop: int) -> "Blocks":
        """These blocks, and after them idle ones at `stop`, up to `length`."""
        return Blocks.joined(
            self, Blocks.ending_at([stop] * (length - len(self.stop)), self.output_count)
        )

    def need_interpolation(self, scheme: Scheme) -> bool:
        """Whether to compile it. A cheap one always is, so that new times compile nothing."""
        return (
            not scheme.interpolates_by_stepping or is_traced(self.offset) or bool(self.offset.any())
        )


class BlockRows(eqx.Module):
    """The blocks of a differentiable run, in rows of about √steps steps.

    Attributes:
        first: The step from which the first block starts.
        max_steps: A bound on the steps of a block, which reverse mode needs.
        counts: How many entries each output has.
    """

    blocks: Blocks
    first: np.int32
    max_steps: int = eqx.field(static=True)
    counts: tuple[int, ...] = eqx.field(static=True)


@dataclasses.dataclass(frozen=True)
class SaveSchedule:
    """When each output of a run is due, and the blocks that visit all those times."""

    clock: Clock
    times: list[SaveTimes]
    blocks: Blocks

    @classmethod
    def of(cls, clock: Clock, output_times: Sequence[SaveAt]) -> "SaveSchedule":
        """The schedule of a whole run."""
        times = [when.locate(clock) for when in output_times]
        return cls(clock, times, _blocks(clock, output_times, times))

    @property
    def counts(self) -> tuple[int, ...]:
        """How many entries each output has."""
        return tuple(len(each.step) for each in self.times)

    def after(self, step: int, saved: Sequence[np.ndarray]) -> "SaveSchedule":
        """What is left for a run that is at `step`, and has `saved` each output at these times."""
        times, index = [], np.array(self.blocks.indices)
        for output, (own, done) in enumerate(zip(self.times, saved, strict=True)):
            latest = just_after(done)
            left = (own.step > step) | ((own.step == step) & (own.t > latest))
            times.append(SaveTimes(own.t[left], own.step[left], own.offset[left], own.valid, False))
            due = index[:, output] != NOT_DUE
            renumbered, old = np.where(left, left.cumsum() - 1, NOT_DUE), index[due, output]
            index[due, output] = renumbered[old]
        blocks = self.blocks._replace(indices=index).take(np.asarray(self.blocks.stop >= step))
        return SaveSchedule(self.clock, times, blocks)

    def in_rows(self) -> BlockRows:
        """The blocks, cut to a bounded length and laid in rows."""
        blocks, first, last = self.blocks, self.clock.first, self.clock.last
        steps = last - first
        stops = len(blocks.stop) if is_traced(blocks.stop) else len(np.unique(blocks.stop))
        max_steps = max(1, math.ceil(min(math.sqrt(steps), steps / max(stops - 1, 1))))
        if max_steps >= math.sqrt(steps):
            # The cuts then fall on the steps at which the energy is checked.
            max_steps = 2 ** round(math.log2(max_steps))
        cuts = np.arange(first + max_steps, last, max_steps)
        if not is_traced(blocks.stop):
            cuts = np.setdiff1d(cuts, blocks.stop)
        blocks = Blocks.joined(blocks, Blocks.ending_at(cuts, blocks.output_count)).in_order()
        per_row = max(1, round(math.sqrt(len(blocks.stop) / max_steps)))
        rows = math.ceil(len(blocks.stop) / per_row)
        columns = (
            x.reshape(rows, per_row, *x.shape[1:]) for x in blocks.padded(rows * per_row, last)
        )
        return BlockRows(Blocks(*columns), np.int32(first), max_steps, self.counts)


def _blocks(clock: Clock, output_times: Sequence[SaveAt], times: Sequence[SaveTimes]) -> Blocks:
    """Outputs that are due at once share a block, or the cost would be quadratic in them."""
    concrete: dict[int, SaveTimes] = {}
    traced: dict[Hashable, list[int]] = {}
    for output, (when, own) in enumerate(zip(output_times, times, strict=True)):
        if is_traced(own.step, own.offset):
            traced.setdefault(_key(when.ts), []).append(output)
        else:
            concrete[output] = own
    shared = _shared_blocks(_energy_checks(clock), concrete, len(times))
    if not traced:
        return shared
    parts = [_traced_blocks(times[own[0]], own, len(times)) for own in traced.values()]
    return Blocks.joined(shared, *parts).in_order()


def _key(ts: Any) -> Hashable:
    """Equal for times that are surely the same. Traced ones are only if they are one object."""
    return id(ts) if is_traced(ts) else ts.tobytes()


def _shared_blocks(checks: np.ndarray, times: Mapping[int, SaveTimes], outputs: int) -> Blocks:
    # A row for each check of the energy, which counts as the output −1, and for each entry.
    counts = [len(each.step) for each in times.values()]
    step = np.concatenate([checks, *(each.step for each in times.values())])
    offset = np.concatenate([np.zeros(len(checks)), *(each.offset for each in times.values())])
    output = np.repeat([-1, *times], [len(checks), *counts])
    entry = np.concatenate([checks, *map(np.arange, counts)])
    order = np.lexsort((offset, step))
    step, offset, output, entry = step[order], offset[order], output[order], entry[order]

    # An output that lists one time twice needs two blocks.
    is_new = np.r_[True, (np.diff(step) != 0) | (np.diff(offset) != 0) | (np.diff(output) == 0)]
    row, is_entry = is_new.cumsum() - 1, output >= 0
    count = int(is_new.sum())
    indices = np.full((count, outputs), NOT_DUE, np.int32)
    indices[row[is_entry], output[is_entry]] = entry[is_entry]
    checks_energy = np.isin(np.arange(count), row[output <= FRAMES])
    return Blocks(step[is_new], offset[is_new], indices, checks_energy, np.zeros(count, np.int32))


def _traced_blocks(times: SaveTimes, due: list[int], outputs: int) -> Blocks:
    count = len(times.step)
    index = np.full((count, outputs), NOT_DUE, np.int32)
    index[:, due] = np.arange(count)[:, None]
    checks = np.full(count, FRAMES in due)
    return Blocks(times.step, times.offset, index, checks, np.zeros(count, np.int32))


def _energy_checks(clock: Clock) -> np.ndarray:
    """Both ends, and steps between: a runaway that an energy error began would hide it by the end.

    Those depend on neither end, so a resumed run is checked where the unbroken one is.
    """
    steps, step, spacing = {clock.first, clock.last}, _STEPS_PER_CHECK, _STEPS_PER_CHECK
    while step < clock.last:
        if step > clock.first:
            steps.add(step)
        if step == 2 * _CHECKS_PER_DOUBLING * spacing:
            spacing *= 2
        step += spacing
    return np.array(sorted(steps), np.int32)
