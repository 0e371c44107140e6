"""One run from a given state: in one piece if it is traced, and otherwise in chunks."""

import dataclasses
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from logkg_jax.base.arrays import Numeric, is_traced, size_in_bytes
from logkg_jax.base.devices import require_memory
from logkg_jax.base.errors import Interrupted
from logkg_jax.base.progress import ignoring_repeated_interrupts, progress_bar
from logkg_jax.schemes.state import Cause, State
from logkg_jax.stepping.chunks import Chunk, chunk_width, chunks, observe_now, run_chunk
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.energy import EnergyRange
from logkg_jax.stepping.loop import Entries, entry_shapes, integrate_differentiable
from logkg_jax.stepping.provenance import Planned, Provenance, with_provenance
from logkg_jax.stepping.saving import Probes
from logkg_jax.stepping.schedule import FRAMES, NOT_DUE, SaveSchedule
from logkg_jax.stepping.sink import MemorySink, Sink, rows_of, write_entries
from logkg_jax.stepping.solution import Solution, solution_of, unfinished_status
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
        self.start = Carry.at_start(spec, start, np.int32(spec.clock.last))
        if energies is not None:
            self.start = self.start._replace(energies=energies)
        self._specialized = self.spec.specialize()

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
        end, entries = integrate_differentiable(
            self._specialized, self.start, self.schedule.in_rows()
        )
        return self._solution(
            self.spec.clock, end, [each.t for each in self.schedule.times], entries
        )

    @ignoring_repeated_interrupts()
    def solve_into(self, sink: Sink, progress: bool | None) -> Solution:
        """Run in chunks, and between them feed `sink`, show progress and heed Ctrl-C."""
        clock, blocks, first = self.spec.clock, self.schedule.blocks, int(self.start.state.step)
        call, width = partial(run_chunk, self._specialized), chunk_width(self.shapes)
        times = [np.asarray(each.t) for each in self.schedule.times]
        chunk: Chunk | None = None
        try:
            with progress_bar(progress, clock.last - first, "step") as show:
                for chunk in chunks(call, self.start, blocks, first, width, apart=width == 1):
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
            if chunk.carry.stopped:
                return self._cut_short(sink, chunk)
            return self._solution(clock, chunk.carry, times, sink.finish(self.schedule.counts))
        except KeyboardInterrupt:
            if chunk is None:
                raise Interrupted("Interrupted before the first steps were done.") from None
            solution = self._cut_short(sink, chunk)
            if solution.ok and not solution.stopped and chunk.step < clock.last:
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

    def _cut_short(self, sink: Sink, chunk: Chunk) -> Solution:
        """The solution of a run that was meant to end with `chunk`, or where it stopped in that."""
        blocks, carry, done = self.schedule.blocks, chunk.carry, chunk.done
        indices, times = np.asarray(blocks.indices), [np.array(x.t) for x in self.schedule.times]
        if carry.stopped:
            step = int(carry.state.step)
            reached = max(int(np.searchsorted(blocks.stop, step)), done.start)
            done = slice(done.start, reached)
        else:
            # A chunk can end before the outputs of its last step are observed.
            step = chunk.step
            is_on_step = (blocks.stop == step) & (blocks.offset == 0)
            reached = done.stop + int(is_on_step[done.stop :].sum())
        write_entries(sink, indices[done], times, chunk.entries)

        clock = self.spec.clock.cut_short(step)
        is_kept = [np.isin(np.arange(len(t)), indices[:reached, i]) for i, t in enumerate(times)]
        ends = self._entries_for_end(is_kept, step, bool(carry.stopped))
        for output in np.flatnonzero(ends != NOT_DUE):
            times[output][ends[output]] = clock.t_final
            is_kept[output][ends[output]] = True
        for row in [*indices[done.stop : reached], ends]:
            outputs = [FRAMES, *np.flatnonzero(row != NOT_DUE).tolist()]
            carry, entries = observe_now(self._specialized, carry, outputs)
            write_entries(sink, row[None], times, entries)
        times = list(map(rows_of, times, is_kept))
        return self._solution(clock, carry, times, sink.finish([len(t) for t in times]))

    def _entries_for_end(self, is_kept: list[np.ndarray], step: int, stopped: bool) -> np.ndarray:
        """An output that always includes the end gets it as its next entry. After a stop all do."""
        ends = np.full(len(is_kept), NOT_DUE)
        for output, (when, kept) in enumerate(zip(self.spec.output_times, is_kept, strict=True)):
            has_end = kept.all() or step in self.schedule.times[output].step[kept]
            if (when.ts is None or stopped) and not has_end:
                ends[output] = kept.argmin()
        return ends

    def _solution(
        self, clock: Clock, end: Carry, times: Sequence[Numeric], entries: Entries | None
    ) -> Solution:
        if entries is None:
            entries = jax.tree.map(lambda x: np.empty((0, *x.shape), x.dtype), self.shapes)
        solution = solution_of(self.spec, clock, self.start.state, end, times, entries)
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
    require_memory(size, what, advice)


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
