"""One run from a given state: in one piece if it is traced, and otherwise in chunks."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property, partial

import jax
import numpy as np

from logkg_jax.base.arrays import Numeric, is_traced, size_in_bytes
from logkg_jax.base.devices import require_memory
from logkg_jax.base.errors import Interrupted
from logkg_jax.base.platforms import has_accelerator
from logkg_jax.base.progress import ignoring_repeated_interrupts, progress_bar
from logkg_jax.schemes.state import Cause, State
from logkg_jax.stepping.chunks import Chunk, chunk_size, chunks, observe_now, run_chunk
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.ending import end_of
from logkg_jax.stepping.energy import EnergyRange
from logkg_jax.stepping.loop import integrate_maskable
from logkg_jax.stepping.outputs import Entries, entry_shapes
from logkg_jax.stepping.provenance import Planned, Provenance, with_provenance
from logkg_jax.stepping.rows import RowShape
from logkg_jax.stepping.saving import Probes
from logkg_jax.stepping.schedule import FRAMES, NOT_DUE, Blocks, SaveSchedule
from logkg_jax.stepping.sink import MemorySink, Sink, rows_of, write_entries
from logkg_jax.stepping.solution import Solution, solution_of, solution_with, unfinished_status
from logkg_jax.stepping.spec import Carry, RunSpec

# What the schedule takes on the host for each saved time.
_BYTES_PER_TIME = 64


class Run:
    """The run of `spec` from `start`, checked and laid out.

    Args:
        energies: Those of the run that this one continues, so that no drift escapes in pieces.
        saved: For each output, the times that a file has of this run already.
        in_memory: Whether the entries must fit in memory.
    """

    def __init__(
        self,
        spec: RunSpec,
        start: State,
        energies: EnergyRange | None = None,
        *,
        saved: Sequence[np.ndarray] | None = None,
        in_memory: bool = True,
    ) -> None:
        probes = [each.fn for each in spec.record.values() if isinstance(each.fn, Probes)]
        spec = spec.with_closures(start)
        self.shapes = entry_shapes(spec, start)
        require_room(spec, self.shapes, in_memory=in_memory)
        schedule = SaveSchedule.of(spec.clock, spec.output_times)
        self.spec = spec.replace(interpolates=schedule.blocks.need_interpolation(spec.scheme))
        self.schedule = schedule if saved is None else schedule.after(int(start.step), saved)

        # A concrete time or position that is out of range has raised an error by now.
        checks = [each.valid for each in schedule.times]
        checks += [each.inside(spec.problem.grid).all() for each in probes]
        for is_valid in filter(is_traced, checks):
            status = start.status.require(is_valid, Cause.INVALID_INPUT, start.step)
            start = start.replace(status=status)
        if spec.clock.is_bound and is_traced(spec.clock):
            status = start.status.require(
                spec.clock.runs_forward(), Cause.INVALID_INPUT, start.step
            )
            status = status.require(spec.clock.is_within_bound(), Cause.MAX_STEPS, start.step)
            start = start.replace(status=status)
        self.start = Carry.at_start(spec, start, spec.clock.end()[0])
        if energies is not None:
            self.start = self.start._replace(energies=energies)
        self._width, self._rooms = chunk_size(self.shapes, in_rows=has_accelerator())
        if self.is_host_driven:
            row_shape = RowShape.for_chunks(self.schedule.blocks, int(start.step), self._rooms)
        else:
            row_shape = RowShape.for_whole_run(self.schedule)
        self._specialized = self.spec.specialize().replace(row_shape=row_shape)

    @property
    def is_host_driven(self) -> bool:
        """Whether the run can go in chunks: it is concrete, and this host's alone."""
        # Several hosts must make the same calls, which chunks sized by a stopwatch would not.
        slabs = self.spec.problem.grid.slabs
        if slabs is not None and slabs.spans_hosts:
            return False
        return not is_traced(self.spec, self.start) and not _is_inside_jit()

    def solve(self, progress: bool | None) -> Solution:
        """The solution, in memory. A failure is in its status."""
        if self.is_host_driven:
            return self.solve_into(MemorySink(self.shapes, self.schedule.counts), progress)
        end, entries = integrate_maskable(self._specialized, self.start, self.schedule.in_rows())
        times = [each.t for each in self.schedule.times]
        solution = solution_of(self.spec, self.spec.clock, self.start.state, end, times, entries)
        return with_provenance(solution, Provenance(self.spec))

    @ignoring_repeated_interrupts()
    def solve_into(self, sink: Sink, progress: bool | None) -> Solution:
        """Run in chunks, and between them feed `sink`, show progress and heed Ctrl-C."""
        clock, blocks, first = self.spec.clock, self._blocks, int(self.start.state.step)
        call = partial(run_chunk, self._specialized)
        times = [np.asarray(each.t) for each in self.schedule.times]
        chunk: Chunk | None = None
        try:
            with progress_bar(progress, clock.last - first, "step") as show:
                for chunk in chunks(call, self.start, blocks, first, self._width, self._rooms):
                    if chunk.carry.stopped:
                        break
                    done = chunk.done
                    write_entries(sink, np.asarray(blocks.indices[done]), times, chunk.entries)
                    # Nothing that the next chunk does not need may outlive this one.
                    chunk = chunk._replace(done=slice(done.stop, done.stop), entries=())
                    if not chunk.all_failed:
                        sink.checkpoint(partial(self.so_far, chunk.carry))
                        if first == 0 and chunk.step > 0:
                            _release(self.start.state)
                    show(chunk.step - first)
            assert chunk is not None
            if self._ends_early(chunk):
                return self._ended_early(sink, chunk)
            clock = dataclasses.replace(clock, is_bound=False)
            return self._solution(clock, chunk.carry, times, sink.finish())
        except KeyboardInterrupt:
            if chunk is None:
                raise Interrupted("Interrupted before the first steps were done.") from None
            is_over = self._ends_early(chunk)
            solution = (self._ended_early if is_over else self._interrupted)(sink, chunk)
            if solution.ok and not is_over and chunk.step < clock.last:
                solution = dataclasses.replace(solution, status=unfinished_status(chunk.step))
                with_provenance(solution, Provenance(self.spec, Planned.of(self.spec, first)))
            raise Interrupted(
                f"Interrupted at t = {solution.clock.t_final:g}. logkg_jax.last_unfinished() gives "
                "the run so far, which can be resumed.",
                solution,
            ) from None

    def so_far(self, carry: Carry) -> Solution:
        """A solution with no entries, from which the run can go on."""
        clock = self.spec.clock.cut_short(int(carry.state.step))
        times = [np.empty(0)] * len(self.shapes)
        return self._solution(clock, carry._replace(stopped=np.False_), times, None)

    @cached_property
    def _blocks(self) -> Blocks:
        """Those of a concrete run, which takes no step past its end."""
        blocks, last = self.schedule.blocks, int(self.start.last)
        if not self.spec.clock.is_bound:
            return blocks
        within = blocks.take(np.asarray(blocks.stop <= last))
        return within.padded(len(within.stop) + 1, last)

    def _ends_early(self, chunk: Chunk) -> bool:
        is_done = chunk.done.stop == len(self._blocks.stop) and not chunk.all_failed
        return bool(chunk.carry.stopped) or (self.spec.clock.is_bound and is_done)

    def _interrupted(self, sink: Sink, chunk: Chunk) -> Solution:
        """The solution of a run that is cut off after `chunk`."""
        blocks, carry, done, step = self._blocks, chunk.carry, chunk.done, chunk.step
        indices, times = np.asarray(blocks.indices), [np.array(x.t) for x in self.schedule.times]
        # A chunk can end before the outputs of its last step are observed.
        is_on_step = (blocks.stop == step) & (blocks.offset == 0)
        reached = done.stop + int(is_on_step[done.stop :].sum())
        write_entries(sink, indices[done], times, chunk.entries)
        for row in indices[done.stop : reached]:
            carry = self._observe_into(sink, carry, row, times)

        clock, outputs = self.spec.clock.cut_short(step), self.spec.output_times
        is_kept = [np.isin(np.arange(len(t)), indices[:reached, i]) for i, t in enumerate(times)]
        wants_end = [
            when.ts is None and step not in own.step[kept]
            for when, own, kept in zip(outputs, self.schedule.times, is_kept, strict=True)
        ]
        row = _give_next_entries(wants_end, is_kept, times, clock.t_final)
        carry = self._observe_into(sink, carry, row, times)
        return self._trimmed(sink, clock, carry, times, is_kept)

    def _ended_early(self, sink: Sink, chunk: Chunk) -> Solution:
        """The solution of a run that met `stop_when` in `chunk`, or ends between two steps."""
        clock, carry, end = self.spec.clock, chunk.carry, None
        step, offset = int(carry.state.step), 0.0
        if clock.is_bound or self.spec.stops_between_steps(carry.state):
            end = end_of(self.spec, clock, carry)
            carry, offset = end.carry, float(end.offset)
        if carry.stopped or not carry.state.status.ok:
            clock = dataclasses.replace(clock, t_final=clock.times(np.array(step))[()] + offset)
        origin = np.asarray(carry.state.origin.t, float) if offset else clock.origin
        clock = dataclasses.replace(clock, last=step, origin=origin, is_bound=False)

        times = [np.array(x.t) for x in self.schedule.times]
        write_entries(sink, np.asarray(self._blocks.indices[chunk.done]), times, chunk.entries)
        # An entry at the very end may not have been observed yet.
        limit = offset if carry.stopped else np.inf
        is_kept = [
            np.asarray((x.step < step) | ((x.step == step) & (x.offset < limit)))
            for x in self.schedule.times
        ]
        row = _give_next_entries([True] * len(times), is_kept, times, clock.t_final)
        if end is None:
            carry = self._observe_into(sink, carry, row, times)
        else:
            entries = jax.tree.map(lambda x: np.asarray(x)[None], end.entries)
            write_entries(sink, row[None], times, entries)
        return self._trimmed(sink, clock, carry, times, is_kept)

    def _observe_into(
        self, sink: Sink, carry: Carry, row: np.ndarray, times: list[np.ndarray]
    ) -> Carry:
        outputs = [FRAMES, *np.flatnonzero(row != NOT_DUE).tolist()]
        carry, entries = observe_now(self._specialized, carry, outputs)
        write_entries(sink, row[None], times, entries)
        return carry

    def _trimmed(
        self, sink: Sink, clock: Clock, end: Carry, times: list, is_kept: list[np.ndarray]
    ) -> Solution:
        return self._solution(clock, end, [*map(rows_of, times, is_kept)], sink.finish(is_kept))

    def _solution(
        self, clock: Clock, end: Carry, times: Sequence[Numeric], entries: Entries | None
    ) -> Solution:
        if entries is None:
            entries = jax.tree.map(lambda x: np.empty((0, *x.shape), x.dtype), self.shapes)
        solution = solution_with(self.spec, clock, self.start.state, end, times, entries)
        return with_provenance(solution, Provenance(self.spec))


def output_bytes(spec: RunSpec, shapes: Entries) -> int:
    """The memory that all of a run's entries take."""
    outputs = zip(spec.output_times, shapes, strict=True)
    return sum(when.count(spec.clock) * (size_in_bytes(x) + _BYTES_PER_TIME) for when, x in outputs)


def require_room(spec: RunSpec, shapes: Entries, *, in_memory: bool = True) -> None:
    """Refuse a run whose schedule, with its entries if they stay `in_memory`, would not fit."""
    frames, *records = (when.count(spec.clock) for when in spec.output_times)
    what = f"The run's {frames:,} frames"
    if records:
        what += f" and {sum(records):,} records"
    size = (frames + sum(records)) * _BYTES_PER_TIME
    advice = "Save less often with SaveAt(every=...), or keep only what you need with a Record."
    if in_memory:
        size = output_bytes(spec, shapes)
        advice += " With output=path, solve keeps them on disk."
    require_memory(size, what, advice, on_host=True)


def _give_next_entries(
    wanted: list[bool], is_kept: list[np.ndarray], times: list[np.ndarray], t: Numeric
) -> np.ndarray:
    """Give the time `t` the first free entry of each `wanted` output, and return their indices."""
    row = np.full(len(times), NOT_DUE)
    for output, kept in enumerate(is_kept):
        if wanted[output] and not kept.all():
            row[output] = index = kept.argmin()
            times[output][index], kept[index] = t, True
    return row


def _is_inside_jit() -> bool:
    """There even concrete arguments give traced results."""
    return is_traced(_zero())


@jax.jit
def _zero() -> int:
    return 0


def _release(start: State) -> None:
    """Free the fields of a run's own first state, to which its callers still refer."""
    for field in (start.u, start.v, start.acceleration):
        if isinstance(field, jax.Array) and not field.is_deleted():
            field.delete()
