"""`resume`: from a solution or its file to the run that continues it."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from logkg_jax.base.arguments import check_type, choice, must_be
from logkg_jax.base.arrays import Numeric, Scalar, is_traced
from logkg_jax.base.modes import entry_point
from logkg_jax.base.precision import has_float64, run_dtype
from logkg_jax.base.progress import check_progress
from logkg_jax.files.paths import PathLike
from logkg_jax.model.equation import Equation
from logkg_jax.model.expansion import Expansion
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import Cause, State
from logkg_jax.solving.same_code import with_code
from logkg_jax.solving.same_functions import require_same_functions
from logkg_jax.solving.solve import claim_output, solve_from, with_engine
from logkg_jax.stepping.clock import Clock, rounding
from logkg_jax.stepping.engine_choice import ENGINES, engine_after
from logkg_jax.stepping.provenance import provenance_of
from logkg_jax.stepping.run import Run
from logkg_jax.stepping.saving import Record, Recorder, SaveAt, record_at
from logkg_jax.stepping.solution import Solution, clock_so_far
from logkg_jax.stepping.spec import RunSpec, checked_saving


@entry_point
def resume(
    solution: Solution | PathLike,
    *,
    t_final: Scalar | None = None,
    dt: Scalar | None = None,
    steps: int | None = None,
    max_steps: int | None = None,
    saveat: SaveAt | None = None,
    record: Mapping[str, Record] | None = None,
    stop_when: Recorder | None = None,
    dtype: DTypeLike | None = None,
    throw: bool = True,
    strict: bool = True,
    engine: str = "auto",
    progress: bool | None = None,
    source: Callable[..., Any] | None = None,
    equation: Equation | None = None,
    expansion: Expansion | None = None,
    scheme: Scheme | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    notes: Mapping[str, str] | None = None,
) -> Solution:
    """Continue a run to the absolute time `t_final`, or for `steps` more steps.

    The result is the new segment, which begins where `solution` ended; `concatenate` joins them.
    The keywords and their defaults are `solve`'s, but `dt` and `dtype` cannot change, and `record`
    defaults to the run's own. An unfinished run also keeps its end, `saveat` and `stop_when`.
    With `engine="auto"` it keeps its engine, unless that is `"fused"` and cannot serve here.

    A file holds no function, so a loaded run needs its `source` and `record` again, and if it is
    unfinished its `stop_when`. So it does an `equation`, `expansion` or `scheme` that is Python
    code. Functions that would have given another run so far are refused.

    Given a path, it continues the run in that file, and returns the whole of it. Without an end, a
    finished run is only loaded. `saveat` defaults to the run's own. If the new steps fail, the file
    is left as it was, and the failed run is written beside it.
    """
    saving = checked_saving(saveat, record, stop_when)
    check_progress(progress)
    check_type("strict", strict, bool, "True or False")
    choice("engine", engine, ENGINES)
    code = {"equation": equation, "expansion": expansion, "scheme": scheme}
    if not isinstance(solution, str | os.PathLike):
        check_type("solution", solution, Solution, "a Solution, or the name of a run's file")
        solution = with_code(solution, code, strict)
        problem, start, clock = _restart(solution, dt, dtype, source, strict)
        ahead = _ahead(solution, clock, t_final, steps, max_steps)
        spec = RunSpec(problem, solution.scheme, ahead, *saving)
        spec = with_engine(spec, engine_after(solution.engine, engine))
        # The run's functions were traced for its own source.
        own = provenance_of(solution).spec if source is None else None
        if record is None:
            spec = spec.replace(record=_own_record(solution, own, spec.clock))
        if _is_unfinished(solution):
            spec = _rest_of_plan(solution, own, spec, saveat is not None)
        _check_functions(solution, spec, start)
        with claim_output(output, overwrite, checkpoint_every, notes) as file:
            return solve_from(
                spec, start, file, throw=throw, progress=progress, energies=solution.energy_range
            )

    from logkg_jax.solving.output import reopened

    if output is not None or overwrite:
        raise ValueError(
            "A path is continued in place, so leave output and overwrite out. "
            "For a new file, give load(path) in place of the path."
        )
    with reopened(solution, checkpoint_every, notes) as file:
        earlier, has_new_end = file.past.solution, t_final is not None or steps is not None
        if earlier.ok and file.is_finished and not has_new_end:
            return file.loaded()
        earlier = with_code(earlier, code, strict)
        problem, start, clock = _restart(earlier, dt, dtype, source, strict)
        ahead = _ahead(earlier, clock, t_final, steps, max_steps)
        clock = dataclasses.replace(ahead, t_start=clock.t_start, first=clock.first)
        spec = RunSpec(problem, earlier.scheme, clock, *saving)
        spec = with_engine(spec, engine_after(earlier.engine, engine))
        spec = file.continued(spec, saveat is not None, has_new_end)
        _check_functions(earlier, spec, start)
        with file.explaining_failure():
            return solve_from(spec, start, file, throw=throw, progress=progress)


def _is_unfinished(solution: Solution) -> bool:
    return not is_traced(solution.status) and solution.status.cause is Cause.UNFINISHED


def _ahead(
    solution: Solution,
    so_far: Clock,
    t_final: Scalar | None,
    steps: int | None,
    max_steps: int | None,
) -> Clock:
    """The clock of the new steps: to the given end, or else to an unfinished run's planned one."""
    planned = provenance_of(solution).planned
    if t_final is None and steps is None and planned is not None and _is_unfinished(solution):
        ends = (so_far.t_final, planned.t_final, so_far.last, planned.last)
        return Clock(so_far.dt, *ends, so_far.origin, planned.is_bound)
    return so_far.continued(t_final, steps, max_steps)


def _own_record(solution: Solution, own: RunSpec | None, clock: Clock) -> dict[str, Record]:
    """The run's own records. Of listed times, only an unfinished run has any ahead."""
    if own is None:
        if solution.records:
            raise ValueError(
                f"The run has the records {[*solution.records]}, whose functions do not pass "
                "through a file, a pickle, a JAX transformation or a change of source. Give them "
                "again as record, or to go on without, give record={}."
            )
        return {}
    record = {}
    for name, each in own.record.items():
        when = each.when
        if when.ts is None:
            record[name] = each
        elif _is_unfinished(solution):
            is_within = when.ts <= clock.t_final + rounding(when.slack, clock.t_final)
            record[name] = record_at(each.fn, _listed(when, is_within))
    return record


def _rest_of_plan(
    solution: Solution, own: RunSpec | None, given: RunSpec, has_saveat: bool
) -> RunSpec:
    """For an unfinished run: what it was asked for, less the times that it has."""
    planned, saveat, stop_when = provenance_of(solution).planned, given.saveat, given.stop_when
    if planned is not None:
        if stop_when is None and own is not None:
            stop_when = own.stop_when
        planned.require_stop_when(stop_when)
        # Listed times were chosen for the planned end, and need not include another.
        if not has_saveat and (planned.saveat.ts is None or given.clock.last == planned.last):
            saveat = planned.saveat

    def without(when: SaveAt, kept: Numeric) -> SaveAt:
        if when.ts is None or is_traced(when):
            return when
        return _listed(when, ~np.isin(when.ts.astype(kept.dtype), kept))

    record = dict(given.record)
    for name in record.keys() & solution.records.keys():
        when = without(record[name].when, solution.records[name].t)
        record[name] = record_at(record[name].fn, when)
    return given.replace(saveat=without(saveat, solution.t), record=record, stop_when=stop_when)


def _listed(when: SaveAt, wanted: Numeric) -> SaveAt:
    """Some of the listed times, in the precision in which they were given."""
    return eqx.tree_at(lambda each: each.ts, when, np.asarray(when.ts)[wanted])


def _check_functions(solution: Solution, spec: RunSpec, start: State) -> None:
    """Functions that stand in for lost ones must agree with the run so far."""
    given = spec.record or spec.stop_when is not None or spec.problem.source is not None
    if not given or is_traced(solution) or provenance_of(solution).spec is not None:
        return
    run = Run(spec, start, in_memory=False)
    if run.is_host_driven:
        require_same_functions(solution, run.spec, start)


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
    if not is_traced(solution) and not solution.status.failure().ok:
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
    clock, state, status = clock_so_far(solution), solution.state, solution.status.failure()
    if is_traced(state.step):
        # The clock cannot know at which step a traced run ended.
        status = status.require(state.step == clock.last, Cause.INVALID_INPUT, state.step)
    if clock.last == 0:
        # A run from step 0 frees its first state, and this one is the user's.
        state = jax.tree.map(jnp.copy, state)
    problem, scheme = _with_source(solution.problem, source), solution.scheme
    if strict and not state.strict:
        scheme.check_start(problem, clock.dt, precision, strict)
        fixed, fixed_dt = jax.lax.stop_gradient((problem, clock.dt))
        status = scheme.with_requirements(status, fixed, fixed_dt, precision)
    return problem, state.replace(status=status, strict=strict), clock


def _with_source(problem: Problem, source: Callable[..., Any] | None) -> Problem:
    if source is None:
        if problem.sampled_source is not None and problem.sampled_source.closure is None:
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
