"""The errors of one scheme's runs against a reference."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arguments import must_be
from logkg_jax.base.arrays import Numeric
from logkg_jax.base.errors import ResolutionWarning, refuse
from logkg_jax.exact import ExactState
from logkg_jax.model.family import CLOCK_NAMES, SWEEPABLE, Family, family_of
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import State
from logkg_jax.solving.solve import solve
from logkg_jax.space.norms import Norms, norms
from logkg_jax.stepping.saving import SaveAt, record_at
from logkg_jax.stepping.solution import Solution
from logkg_jax.studies.reference import (
    NOT_EXACT,
    ReferenceFunction,
    doubts_about_exact_state,
    exact_state,
    frame_on_grid,
    no_reference,
)
from logkg_jax.sweeping.sweep import sweep


def errors(
    problem: Problem | Family,
    scheme: Scheme,
    dimensions: list[dict[str, list[Any]]],
    reference: Any,
    saveat: SaveAt | None,
    options: dict[str, Any],
) -> dict[str, np.ndarray]:
    """Each member's norms, status, `_dt` and `_h`. The last of the `dimensions` is refined."""
    if not isinstance(reference, ExactState | Solution | None) and not callable(reference):
        kinds = 'an exact state, a function of (t, x), a Solution, or values such as {"dt": 1e-4}'
        raise TypeError(must_be("reference", kinds, reference))
    first = {name: values[0] for each in dimensions for name, values in each.items()}
    if isinstance(reference, Solution):
        ends = [t for each in dimensions for t in each.get("t_final", [])]
        _check_has_frames(reference, [] if saveat else ends or [options.get("t_final")])
    elif callable(reference):
        grid = family_of(problem, "over", first, SWEEPABLE)(**first).grid
        reference = ReferenceFunction(reference, grid)
    over = {tuple(each): list(zip(*each.values(), strict=True)) for each in dimensions}
    compare = partial(_compare, reference, dimensions[-1])
    # The errors are found as the runs go, so that no frames need be kept.
    record = {} if saveat is None else {"errors": record_at(partial(_of_state, compare), saveat)}
    measure = partial(_measure, compare, reference is None)
    with warnings.catch_warnings():
        # The coarse runs are the point, and the table shows their errors.
        warnings.simplefilter("ignore", ResolutionWarning)
        runs = sweep(problem, scheme, over=over, measure=measure, record=record, **options)
    if (runs["status"] == "invalid_input").all():
        # A bare call names what is wrong.
        bare_run(problem, scheme, first, options)()
    if (runs["_comparable"] == 0).any():
        if isinstance(reference, ReferenceFunction):
            raise TypeError("reference must use jax.numpy in place of numpy, as the boxes differ.")
        times = "each one's final time" if saveat is None else "each of their times in saveat"
        raise ValueError(
            f"reference must be on the runs' box and have a frame at {times}, but did "
            "not. To refine dt or steps, give t_final."
        )
    for failed, complaint in NOT_EXACT.items():
        if failed in runs and (runs[failed] == 1).any():
            reason = f"{complaint}, so the exact state is not the solution"
            refuse(no_reference(reason, dimensions[-1]), options.get("strict", True))
    return {str(name): values.values.reshape(-1) for name, values in runs.data_vars.items()}


def _compare(
    reference: ExactState | Solution | ReferenceFunction | None,
    refined: dict[str, list[Any]],
    problem: Problem,
    t: Numeric,
    u: Numeric,
) -> dict[str, Array]:
    """The errors at one time, the reference's size, and whether that has no field for then."""
    grid, comparable = problem.grid, jnp.array(True)
    if isinstance(reference, Solution):
        truth, comparable = frame_on_grid(reference, t, grid)
    elif isinstance(reference, ReferenceFunction):
        truth, comparable = reference.at(t, grid)
    else:
        state = problem.initial if reference is None else reference
        truth = jnp.asarray(exact_state(state, problem, refined).at(problem.equation, grid, t)[0])
    return {**norms(grid, u - truth)._asdict(), "size": abs(truth).max(), "lacking": ~comparable}


def _of_state(compare: Callable[..., Any], problem: Problem, state: State) -> dict[str, Array]:
    return compare(problem, state.t, state.u)


def _measure(compare: Callable[..., Any], is_default: bool, run: Solution) -> dict[str, Any]:
    problem, t = run.problem, run.clock.t_final
    if run.records:
        found = {name: values.max() for name, values in run.records["errors"].values.items()}
    else:
        found = compare(problem, t, run.u[-1])
    share = found["linf"] / found["size"]
    return {
        **{name: found[name] for name in Norms._fields},
        **(doubts_about_exact_state(problem, t, share) if is_default else {}),
        "_dt": run.dt,
        "_h": jnp.asarray(problem.grid.spacing).max(),
        "_comparable": ~found["lacking"].astype(bool),
    }


def _check_has_frames(reference: Solution, times: list[Any]) -> None:
    if np.ndim(reference.ok):
        raise ValueError("reference must be one run, but was a batch.")
    for t in times:
        if t is not None and not np.isclose(reference.t, t, 1e-12, 0).any():
            raise ValueError(f"reference must have a frame at t_final = {t}, but has none.")
    if not reference.ok:
        raise ValueError(f"reference must be a good run, but {reference.status}")


def bare_run(
    problem: Problem | Family, scheme: Scheme, values: dict[str, Any], options: dict[str, Any]
) -> Callable[..., Solution]:
    """The call of `solve` for one member, or for a fine run."""
    family = family_of(problem, "reference", values, SWEEPABLE)
    merged = {**options, **values}
    if all(merged.get(name) is not None for name in CLOCK_NAMES):
        del merged["dt" if "steps" in values else "steps"]
    kept = {
        name: merged[name]
        for name in (*CLOCK_NAMES, "dtype", "strict", "engine", "progress")
        if name in merged
    }
    return partial(solve, family(**values), scheme, **kept)
