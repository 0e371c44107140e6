"""`resume`."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from logkg_jax.base.arguments import instance, must_be
from logkg_jax.base.arrays import Scalar, is_traced
from logkg_jax.base.precision import has_float64, run_dtype
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.state import State
from logkg_jax.schemes.status import Cause
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.march import Recorder
from logkg_jax.stepping.plan import Outputs
from logkg_jax.stepping.progress import check_progress
from logkg_jax.stepping.saving import Record, SaveAt
from logkg_jax.stepping.solution import Solution
from logkg_jax.stepping.solve import PathLike, checked_run, runner_for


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
    strict: bool = True,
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
    instance("strict", strict, bool, "True or False")
    if not isinstance(solution, str | os.PathLike):
        instance("solution", solution, Solution, "a Solution, or the name of a run's file")
        problem, start, clock = _restart(solution, dt, dtype, source, strict)
        clock = clock.continued(t_final, steps)
        with runner_for(output, overwrite, checkpoint_every, notes) as runner:
            return checked_run(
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
        problem, start, clock = _restart(earlier, dt, dtype, source, strict)
        clock, outputs = file.continued(clock, t_final, steps, outputs, saveat is not None)
        return checked_run(
            file.run, problem, earlier.scheme, start, clock, outputs, throw, progress
        )


def _restart(
    solution: Solution,
    dt: Scalar | None,
    dtype: DTypeLike | None,
    source: Callable[..., Any] | None,
    strict: bool,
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
    clock, state, status = solution.clock, solution.state, solution.status.failure()
    if is_traced(solution.stopped):
        # The clock cannot know at which step a traced run stopped.
        status = status.require(state.step == clock.last, Cause.INVALID_INPUT, state.step)
    elif solution.stopped:
        clock = clock.cut_short(int(state.step))
    if clock.last == 0:
        # A run from step 0 frees its first state, and this one is the user's.
        state = jax.tree.map(jnp.copy, state)
    start = state.replace(status=status, strict=strict)
    return _with_source(solution.problem, source), start, clock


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
