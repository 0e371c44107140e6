"""One run from a given state: the core of `solve` and `resume`."""

import dataclasses
from functools import partial

import jax
import numpy as np

from logkg_jax.base.arrays import is_traced
from logkg_jax.base.errors import Interrupted
from logkg_jax.base.progress import ignoring_repeated_interrupts, progress_bar
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import State
from logkg_jax.stepping.checkpoints import run_traced
from logkg_jax.stepping.chunks import Chunk, chunk_width, chunks, march_chunk, numbered
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.legs import FRAMES, Legs
from logkg_jax.stepping.march import Buffers, Task, Track, entry_shapes, needs_interpolation
from logkg_jax.stepping.plan import Outputs, Plan
from logkg_jax.stepping.provenance import Planned, Provenance, with_provenance
from logkg_jax.stepping.solution import Solution, unfinished_status
from logkg_jax.stepping.store import Store


def run(
    problem: Problem,
    scheme: Scheme,
    start: State,
    clock: Clock,
    outputs: Outputs,
    progress: bool | None,
) -> Solution:
    """Step `start` along `clock`. A failure is in the result's status."""
    task, plan = prepared(problem, scheme, start, clock, outputs)
    track = plan.track_from(task, start)
    if needs_tracing(task, start, plan):
        end, buffers = run_traced(task, track, clock, plan.legs, plan.slots)
        solution = outputs.solution(problem, scheme, clock, start, end, plan.times, buffers)
        return with_provenance(solution, Provenance(task, outputs))
    return run_concrete(task, track, plan, Store(entry_shapes(task, start), plan.slots), progress)


def prepared(
    problem: Problem,
    scheme: Scheme,
    start: State,
    clock: Clock,
    outputs: Outputs,
    *,
    in_memory: bool = True,
) -> tuple[Task, Plan]:
    """A run's task and plan. Entries that are to stay `in_memory` must fit there."""
    task = Task(problem, scheme, clock.dt, np.int32(clock.last), outputs.recorders(problem, start))
    plan = outputs.plan(clock, entry_shapes(task, start), in_memory=in_memory)
    task = dataclasses.replace(
        task,
        stop_when=outputs.condition(problem, start),
        interpolates=needs_interpolation(scheme, plan.legs),
    )
    return task, plan


def needs_tracing(task: Task, start: State, plan: Plan) -> bool:
    """Whether the run cannot be driven from Python."""
    # Inside `jit` even concrete arguments give traced results.
    traced, slabs = is_traced(task, start, plan.legs, _any_result()), task.problem.grid.slabs
    # Several hosts must make the same calls, which chunks sized by a stopwatch would not.
    return traced or (slabs is not None and slabs.spans_hosts)


@jax.jit
def _any_result() -> int:
    return 0


@ignoring_repeated_interrupts()
def run_concrete(
    task: Task, track: Track, plan: Plan, store: Store, progress: bool | None
) -> Solution:
    """Drive a run in chunks, from `track` to the end of `plan`."""
    start, first = track.state, int(track.state.step)
    width = chunk_width(entry_shapes(task, start))
    stepper = partial(march_chunk, task)
    last: Chunk | None = None
    try:
        with progress_bar(progress, plan.clock.last - first, "step") as show:
            for last in chunks(stepper, track, plan.legs, first, width, apart=width == 1):
                if last.track.stopped:
                    break
                store.put_chunk(plan.legs, last)
                # Nothing that the next chunk does not need may outlive this one: memory is tight.
                last = last._replace(
                    finished=slice(last.finished.stop, last.finished.stop), seen=_emptied(last.seen)
                )
                if first == 0 < last.step and not last.all_failed:
                    _release(start)
                show(last.step - first)
        assert last is not None
        if last.track.stopped:
            solution = _cut_short(task, start, plan, store, last)
        else:
            solution = plan.outputs.solution(
                task.problem, task.scheme, plan.clock, start, last.track, plan.times, store.padded()
            )
        return with_provenance(solution, Provenance(task, plan.outputs))
    except KeyboardInterrupt:
        if last is None:
            raise Interrupted("Interrupted before the first steps were done.") from None
        solution, planned = _cut_short(task, start, plan, store, last), None
        if solution.ok and not solution.stopped and last.step < plan.clock.last:
            solution = dataclasses.replace(solution, status=unfinished_status(last.step))
            planned = Planned.of(plan.clock, plan.outputs, first)
        raise Interrupted(
            f"Interrupted at t = {solution.clock.t_final:g}. logkg_jax.last_unfinished() gives "
            "the run so far, which can be resumed.",
            with_provenance(solution, Provenance(task, plan.outputs, planned)),
        ) from None


def _emptied(seen: Buffers) -> Buffers:
    return jax.tree.map(lambda x: x[:0].copy(), seen)


def _release(start: State) -> None:
    """Free the fields of a run's own first state, to which its callers still refer."""
    for field in (start.u, start.v, start.acceleration):
        if isinstance(field, jax.Array) and not field.is_deleted():
            field.delete()


def _up_to_stop(chunk: Chunk, legs: Legs) -> Chunk:
    """The part of a chunk before its run met `stop_when`."""
    step = int(chunk.track.state.step)
    before = max(int(np.searchsorted(legs.stop, step)), chunk.finished.start)
    return chunk._replace(step=step, finished=slice(chunk.finished.start, before))


def _cut_short(task: Task, start: State, plan: Plan, store: Store, last: Chunk) -> Solution:
    """The solution of a run that was meant to end at the `last` chunk."""
    if last.track.stopped:
        last = _up_to_stop(last, plan.legs)
    store.put(plan.legs.take(last.finished), last.seen)
    clock, times = plan.clock.cut_short(last.step), [np.array(t) for t in plan.times]
    track, width = last.track, chunk_width(entry_shapes(task, last.track.state))

    def look(legs: Legs) -> None:
        nonlocal track
        track, seen = march_chunk(
            task, track, numbered(legs, width, last.step), np.int32(last.step)
        )
        store.put(legs, jax.device_get(seen))

    look(Legs.unsaved([last.step], FRAMES))
    if not track.stopped:
        # A chunk can end before every stream has seen its last step.
        ahead = plan.legs.take(slice(last.finished.stop, None))
        for index in np.flatnonzero((ahead.stop == last.step) & (ahead.offset == 0)):
            look(ahead.take(slice(index, index + 1)))
    # Streams that always include the end get it in their next slot, and after a stop, all do.
    for stream, (when, events) in enumerate(zip(plan.outputs.schedules, plan.events, strict=True)):
        filled = store.filled[stream]
        has_end = filled.all() or last.step in events.step[filled]
        if (when.ts is None or track.stopped) and not has_end:
            slot = int(filled.argmin())
            times[stream][slot] = clock.t_final
            look(Legs.unsaved([last.step], stream)._replace(slot=np.array([slot], np.int32)))
    times = [store.reached(stream, t) for stream, t in enumerate(times)]
    buffers = tuple(store.reached(stream, each) for stream, each in enumerate(store.buffers))
    return plan.outputs.solution(task.problem, task.scheme, clock, start, track, times, buffers)
