"""`solve` and `resume`."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from logkg_jax.base.arguments import instance, must_be
from logkg_jax.base.arrays import Scalar, is_traced
from logkg_jax.base.cautions import caution
from logkg_jax.base.precision import has_float64, run_dtype
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import State
from logkg_jax.schemes.status import Cause
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.growth import caution_if_round_off_grows
from logkg_jax.stepping.march import Recorder
from logkg_jax.stepping.plan import Outputs
from logkg_jax.stepping.progress import check_progress
from logkg_jax.stepping.resolution import caution_if_unresolved
from logkg_jax.stepping.run import run
from logkg_jax.stepping.runaway import caution_if_running_away
from logkg_jax.stepping.saving import Record, SaveAt
from logkg_jax.stepping.solution import Solution, raise_if_failed

_FRAMES_TO_CHECK = 4

PathLike = str | os.PathLike[str]
Runner = Callable[[Problem, Scheme, State, Clock, Outputs, bool | None], Solution]


def solve(
    problem: Problem,
    scheme: Scheme,
    *,
    t_final: Scalar | None = None,
    dt: Scalar | None = None,
    steps: int | None = None,
    saveat: SaveAt | None = None,
    record: Mapping[str, Record] | None = None,
    stop_when: Recorder | None = None,
    dtype: DTypeLike | None = None,
    throw: bool = True,
    progress: bool | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    notes: Mapping[str, str] | None = None,
) -> Solution:
    """Step `problem` from t = 0. It works inside `jit`, `vmap` and JAX's derivatives.

    Args:
        problem: What to solve.
        scheme: How to step it, such as `CNFD()`.
        t_final: When to stop. Give two of `t_final`, `dt` and `steps`.
        dt: The time step, which must divide `t_final`.
        steps: The number of steps. With it, `t_final` or `dt` may be traced.
        saveat: When to keep whole fields. The default is the first and the last time.
        record: Other things to keep, as `{"name": Record(fn)}`.
        stop_when: A function of `(problem, state)` that JAX can trace. The run ends, with a last
            frame, at the first step where it is true. A traced run keeps its shapes, and repeats
            that frame and its time in the places that are left.
        dtype: `jnp.float32` for single precision. The default is float64.
        throw: Whether a failed run raises. A traced run never does: read its `ok`.
        progress: Whether to show a bar. The default shows one on long runs, in a terminal or a
            notebook. A traced run shows none.
        output: A NetCDF file for the run, which is written as it goes. It may exceed memory, and
            `resume(output)` continues it after a crash. The result is as from `load`.
        overwrite: Whether `output` may replace a file or an unfinished run.
        checkpoint_every: The seconds between checkpoints of `output`. The default is 60.
        notes: Any texts to keep in `output`, by name.

    Raises:
        SolverError: The run failed. It carries the frames so far.
        Interrupted: Ctrl-C was pressed. It carries a solution that can be resumed.
    """
    instance("problem", problem, Problem, "a Problem")
    instance("scheme", scheme, Scheme, "a scheme, such as CNFD()")
    clock, outputs = Clock.from_two(t_final, dt, steps), Outputs.checked(saveat, record, stop_when)
    check_progress(progress)
    with _runner(output, overwrite, checkpoint_every, notes) as runner:
        start = scheme.init(problem, clock.dt, dtype=dtype)
        return _watched_run(runner, problem, scheme, start, clock, outputs, throw, progress)


def resume(
    solution: Solution | PathLike,
    *,
    t_final: Scalar | None = None,
    dt: Scalar | None = None,
    steps: int | None = None,
    saveat: SaveAt | None = None,
    record: Mapping[str, Record] | None = None,
    stop_when: Recorder | None = None,
    dtype: DTypeLike | None = None,
    throw: bool = True,
    progress: bool | None = None,
    source: Callable[..., Any] | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    notes: Mapping[str, str] | None = None,
) -> Solution:
    """Continue a run to the absolute time `t_final`, or for `steps` more steps.

    The result is the new segment, which begins where `solution` ended; `concatenate` joins them.
    The keywords and their defaults are `solve`'s, but `dt` and `dtype` cannot change. A file holds
    no function, so a loaded run that had a `source` needs it again.

    Given a path, it continues the run in that file, and returns the whole of it. Without an end, an
    unfinished run goes on to its planned one, and a finished run is only loaded. `saveat` defaults
    to the run's own. `record` and `stop_when` must be given again.
    """
    outputs = Outputs.checked(saveat, record, stop_when)
    check_progress(progress)
    if not isinstance(solution, str | os.PathLike):
        instance("solution", solution, Solution, "a Solution, or the name of a run's file")
        problem, start, clock = _restart(solution, dt, dtype, source)
        clock = clock.continued(t_final, steps)
        with _runner(output, overwrite, checkpoint_every, notes) as runner:
            return _watched_run(
                runner, problem, solution.scheme, start, clock, outputs, throw, progress
            )

    from logkg_jax.files import run_output

    if output is not None or overwrite:
        raise ValueError(
            "A path is continued in place, so leave output and overwrite out. "
            "For a new file, give load(path) in place of the path."
        )
    with run_output.reopened(solution, checkpoint_every, notes) as file:
        earlier = file.earlier
        if earlier.ok and file.is_finished and t_final is None and steps is None:
            return file.loaded()
        problem, start, clock = _restart(earlier, dt, dtype, source)
        clock, outputs = file.continued(clock, t_final, steps, outputs, saveat is not None)
        return _watched_run(
            file.run, problem, earlier.scheme, start, clock, outputs, throw, progress
        )


@contextlib.contextmanager
def _runner(
    output: PathLike | None, overwrite: bool, seconds: float | None, notes: Mapping[str, str] | None
) -> Iterator[Runner]:
    """What makes a run: in memory, or into an `output` that has been checked and claimed."""
    if output is None:
        if overwrite or seconds is not None or notes is not None:
            raise ValueError("overwrite, checkpoint_every and notes need output, a file's name.")
        yield run
        return
    from logkg_jax.files import run_output

    with run_output.created(output, overwrite, seconds, notes) as file:
        yield file.run


def _restart(
    solution: Solution,
    dt: Scalar | None,
    dtype: DTypeLike | None,
    source: Callable[..., Any] | None,
) -> tuple[Problem, State, Clock]:
    """The problem and state from which `solution` goes on, and its clock so far."""
    if np.ndim(solution.status.code):
        raise ValueError("solution must be one run, but was a batch. Call resume inside jax.vmap.")
    if not is_traced(solution) and not solution.ok:
        raise ValueError(f"A failed run cannot be resumed. This one {solution.status}")
    precision = run_dtype(jnp.finfo(solution.state.u.dtype).dtype)
    if solution.state.t.dtype == np.float64 and not has_float64():
        raise ValueError(
            "This run keeps its time in float64, which JAX has switched off. Add the line "
            'jax.config.update("jax_enable_x64", True) at the top of your program.'
        )
    if dtype is not None and run_dtype(dtype) != precision:
        raise ValueError(must_be("dtype", f"the run's own, {precision}", dtype))
    if dt is not None and (is_traced(dt, solution.dt) or not np.isclose(dt, solution.dt, 1e-14, 0)):
        raise ValueError(must_be("dt", f"left out, or the run's own, {solution.dt}", dt))
    clock, state, status = solution.clock, solution.state, solution.status
    if is_traced(solution.stopped):
        # The clock cannot know at which step a traced run stopped.
        status = status.require(state.step == clock.last, Cause.INVALID_INPUT, state.step)
    elif solution.stopped:
        clock = clock.cut_short(int(state.step))
    if clock.last == 0:
        # A run from step 0 frees its first state, and this one is the user's.
        state = jax.tree.map(jnp.copy, state)
    return _with_source(solution.problem, source), state.replace(status=status), clock


def _with_source(problem: Problem, source: Callable[..., Any] | None) -> Problem:
    if source is None:
        if problem.source is not None and problem.source.closure is None:
            raise ValueError(
                "The run has a source, which a file does not keep. Give the function again: "
                "resume(..., source=f)."
            )
        return problem
    if problem.source is None:
        raise ValueError("source must be left out: the run to be resumed had none.")
    driven = problem.replace(source=source)
    if driven.initial_fields()[0].dtype != problem.initial_fields()[0].dtype:
        raise ValueError("source must be real or complex as the run's own was, but was not.")
    return driven


def _watched_run(
    runner: Runner,
    problem: Problem,
    scheme: Scheme,
    start: State,
    clock: Clock,
    outputs: Outputs,
    throw: bool,
    progress: bool | None,
) -> Solution:
    """The run, with the warnings before and after it, and the error if it fails."""
    caution_if_round_off_grows(problem, clock.t_final, jnp.finfo(start.u.dtype).dtype)
    first = start.u if clock.first else problem.initial_fields()[0]
    has_warned = clock.first == 0 and caution_if_unresolved(problem, scheme, clock.dt, [first])
    solution = runner(problem, scheme, start, clock, outputs, progress)
    if throw:
        raise_if_failed(solution)
    if not has_warned and not is_traced(solution) and solution.ok:
        fields: list[Any] = [first, *_inner_frames(solution), solution.state.u]
        caution_if_unresolved(problem, scheme, clock.dt, fields)
    if not is_traced(solution) and solution.ok:
        solution.energy_range.caution_if_drifting()
        if solution.stopped and solution.state.step == clock.first > 0:
            caution(
                "The run took no further step, as its condition to stop still holds.", UserWarning
            )
        if not solution.stopped:
            caution_if_running_away(problem, solution.state, solution.energy_range.first)
    return solution


def _inner_frames(solution: Solution) -> list[np.ndarray]:
    """A few frames from the middle of a run."""
    if solution.problem.grid.slabs is not None:
        return []
    # Indexing a JAX array would compile, and frames on disk must not all be read.
    frames = np.asarray(solution.u) if isinstance(solution.u, jax.Array) else solution.u
    return list(frames[1 : -1 : max(len(frames) - 2, 0) // _FRAMES_TO_CHECK + 1])
