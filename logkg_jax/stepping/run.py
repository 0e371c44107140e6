"""One run from a given state: the core of `solve` and `resume`."""

import dataclasses
from functools import partial

import jax
import numpy as np

from logkg_jax.base.arrays import is_traced
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import State
from logkg_jax.stepping.checkpoints import run_traced
from logkg_jax.stepping.chunks import Chunk, chunk_width, chunks, march_chunk, numbered
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.legs import FRAMES, Legs
from logkg_jax.stepping.march import Task, entry_shapes, needs_interpolation
from logkg_jax.stepping.plan import Outputs, Plan
from logkg_jax.stepping.progress import progress_bar
from logkg_jax.stepping.solution import Interrupted, Solution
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
    task = Task(problem, scheme, clock.dt, np.int32(clock.last), outputs.recorders(problem, start))
    plan = outputs.plan(clock, entry_shapes(task, start))
    task = dataclasses.replace(
        task,
        stop_when=outputs.condition(problem, start),
        interpolates=needs_interpolation(scheme, plan.legs),
    )
    # Inside `jit` even concrete arguments give traced results.
    traced = is_traced(task, start, plan.legs, _any_result())
    # Several hosts must make the same calls, which chunks sized by a stopwatch would not.
    if traced or (problem.grid.slabs is not None and problem.grid.slabs.spans_hosts):
        end, buffers = run_traced(task, plan.track_from(task, start), clock, plan.legs, plan.slots)
        return outputs.solution(problem, scheme, clock, start, end, plan.times, buffers)
    return _run_concrete(task, start, plan, progress)


@jax.jit
def _any_result() -> int:
    return 0


def _run_concrete(task: Task, start: State, plan: Plan, progress: bool | None) -> Solution:
    shapes, first = entry_shapes(task, start), plan.clock.first
    store, width = Store(shapes, plan.slots), chunk_width(shapes)
    stepper = partial(march_chunk, task)
    last: Chunk | None = None
    try:
        with progress_bar(progress, plan.clock.steps, "step") as show:
            for last in chunks(stepper, plan.track_from(task, start), plan.legs, first, width):
                if last.track.stopped:
                    return _cut_short(task, start, plan, store, _up_to_stop(last, plan.legs))
                store.put(plan.legs.take(last.finished), last.seen)
                show(last.step - first)
    except KeyboardInterrupt:
        if last is None:
            raise Interrupted("Interrupted before the first steps were done.") from None
        solution = _cut_short(task, start, plan, store, last)
        raise Interrupted(
            f"Interrupted at t = {solution.clock.t_final:g}. The frames so far are in this "
            "exception's `solution`, which can be resumed.",
            solution,
        ) from None
    assert last is not None
    return plan.outputs.solution(
        task.problem, task.scheme, plan.clock, start, last.track, plan.times, store.padded()
    )


def _up_to_stop(chunk: Chunk, legs: Legs) -> Chunk:
    """The part of a chunk before its run met `stop_when`."""
    step = int(chunk.track.state.step)
    before = max(int(np.searchsorted(legs.stop, step)), chunk.finished.start)
    return chunk._replace(step=step, finished=slice(chunk.finished.start, before))


def _cut_short(task: Task, start: State, plan: Plan, store: Store, last: Chunk) -> Solution:
    """The solution of a run that was meant to end at the `last` chunk."""
    store.put(plan.legs.take(last.finished), last.seen)
    clock, times = plan.clock.cut_short(last.step), [np.array(t) for t in plan.times]
    track, width = last.track, len(last.seen[FRAMES].energy)

    def look(legs: Legs) -> None:
        nonlocal track
        track, seen = march_chunk(
            task, track, numbered(legs, width, last.step), np.int32(last.step)
        )
        store.put(legs, jax.device_get(seen))

    look(Legs.unsaved([last.step], FRAMES))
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
