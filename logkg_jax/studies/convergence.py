"""Errors and observed orders as τ, h or ε shrinks."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arguments import check_type, choice, must_be, numbers
from logkg_jax.base.arrays import Numeric
from logkg_jax.base.errors import ResolutionWarning, refuse
from logkg_jax.base.modes import entry_point
from logkg_jax.diagnostics.orders import Convergence
from logkg_jax.exact import ExactState
from logkg_jax.model.family import CLOCK_NAMES, SWEEPABLE, Family, family_of
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import State
from logkg_jax.solving.solve import solve
from logkg_jax.space.norms import Norms, norms
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.saving import SaveAt, record_at
from logkg_jax.stepping.solution import Solution
from logkg_jax.studies.reference import (
    NOT_EXACT,
    ReferenceFunction,
    doubts_about_exact_state,
    frame_on_grid,
    no_reference,
)
from logkg_jax.sweeping.axes import Axes, labels
from logkg_jax.sweeping.members import Members
from logkg_jax.sweeping.sweep import sweep

# For each name that can be refined, what the order is measured against.
_VARIABLES = {"dt": "dt", "steps": "dt", "cells": "h", "eps": "eps"}
_OPTIONS = (
    *CLOCK_NAMES,
    "dtype",
    "throw",
    "strict",
    "engine",
    "progress",
    "strategy",
    "batch_size",
    "devices",
)


@entry_point
def convergence(
    problem: Problem | Family,
    scheme: Scheme,
    *,
    over: Mapping[Any, Any],
    reference: ExactState | Solution | Callable[..., Any] | Mapping[str, Any] | None = None,
    saveat: SaveAt | None = None,
    **options: Any,
) -> Convergence:
    """Sweep, and compare each run with a reference in the paper's three norms.

    Args:
        problem: As for `sweep`.
        scheme: How to step it.
        over: As for `sweep`. Orders are taken along the last key, which must hold `dt`, `steps`,
            `cells` or `eps`. If it holds several, the first of these counts.
        reference: An exact state; a function u(t, x, …), written like a source; a `Solution` with
            a frame at each time that is compared; or the values for a fine run, such as
            `{"dt": 1e-4}`, made once for each combination of the other keys. The default is the
            exact state that the problem starts from, if neither damping, a source nor the edge of
            the box disturbs it.
        saveat: The times over which each error is maximised. `SaveAt(every=1)` is every step, as
            in the paper's theorems. The default is the final time alone.
        **options: As for `sweep`, such as `t_final` and `engine`, but none that choose what is
            kept or where.

    Returns:
        The table, which prints well and has `plot` and `save`.
    """
    import pandas as pd

    axes = Axes.parse(over)
    *outer, refined = axes.dimensions.values()
    name = next((name for name in _VARIABLES if name in refined), None)
    if name is None:
        raise ValueError(
            f"The last key of over must hold dt, steps, cells or eps, not {[*refined]}."
        )
    variable = _VARIABLES[name]
    _check_options(options)
    check_type("saveat", saveat, SaveAt | None, "a SaveAt, such as SaveAt(every=1)")
    columns = {norm + suffix for norm in Norms._fields for suffix in ("", "_order")}
    if taken := {*axes.names} & (columns | ({variable} - refined.keys())):
        raise ValueError(f"over's {min(taken)!r} needs another name: the table uses that one.")

    if isinstance(reference, Mapping):
        _check_is_finer(reference, refined, name)
        if options.get("engine") == "fused":
            # It may serve the fine run, which is long, and not the others.
            timing = {key: options.get(key) for key in CLOCK_NAMES}
            Members(problem, axes, timing).engines("fused", scheme)
        firsts = [axes.values(member) for member in range(0, axes.size, axes.shape[-1])]
        fixed = [{n: value for n, value in first.items() if n not in refined} for first in firsts]
        parts = [
            _errors(
                problem,
                scheme,
                [*({n: [value]} for n, value in values.items()), refined],
                _fine_run(
                    problem,
                    scheme,
                    {**values, **reference},
                    options,
                    _all_times(saveat, refined, {**options, **values}),
                ),
                saveat,
                options,
            )
            for values in fixed
        ]
    else:
        parts = [_errors(problem, scheme, [*outer, refined], reference, saveat, options)]
    swept = {n: labels(values)[index] for n in axes.names for values, index in [axes.column(n)]}
    found = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}

    table = swept if variable in swept else {**swept, variable: found[f"_{variable}"]}
    for norm in Norms._fields:
        table |= {norm: found[norm], f"{norm}_order": _orders(found[norm], table[variable], axes)}
    return Convergence(
        pd.DataFrame({**table, "status": found["status"]}), variable, saveat is not None
    )


def _check_options(options: dict[str, Any]) -> None:
    """Before the fine run, which may be long."""
    if unwanted := options.keys() & {"record", "measure", "stop_when"}:
        raise TypeError(f"convergence compares the fields, and takes no {min(unwanted)}.")
    if unwanted := options.keys() & {"output", "overwrite", "notes"}:
        raise TypeError(f"convergence takes no {min(unwanted)}. Save its result with save(path).")
    for keyword in options:
        choice("each keyword", keyword, _OPTIONS)


def _check_is_finer(reference: Mapping[str, Any], refined: dict[str, list[Any]], name: str) -> None:
    if missing := refined.keys() - reference.keys():
        raise ValueError(f"reference must give a fine value of {min(missing)}, which over refines.")
    sign, fine = 1 if name in ("cells", "steps") else -1, numbers(name, reference[name], real=True)
    for value in refined[name]:
        if not np.any(sign * (fine - numbers(name, value, real=True)) > 0):
            raise ValueError(
                must_be(f"reference's {name}", f"finer than over's {value}", reference[name])
            )


def _errors(
    problem: Problem | Family,
    scheme: Scheme,
    dimensions: list[dict[str, list[Any]]],
    reference: Any,
    saveat: SaveAt | None,
    options: dict[str, Any],
) -> dict[str, np.ndarray]:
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
        _fine_run(problem, scheme, first, options)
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
        if not isinstance(state, ExactState):
            raise ValueError(
                no_reference("the problem does not start from an exact state", refined)
            )
        truth = jnp.asarray(state.at(problem.equation, grid, t)[0])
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


def _all_times(
    saveat: SaveAt | None, refined: dict[str, list[Any]], options: dict[str, Any]
) -> SaveAt | None:
    """Every time at which any of the refined runs is compared."""
    if saveat is None:
        return None
    rows = [
        options | dict(zip(refined, row, strict=True))
        for row in zip(*refined.values(), strict=True)
    ]
    clocks = [Clock.from_two(row.get("t_final"), row.get("dt"), row.get("steps")) for row in rows]
    return SaveAt(ts=np.unique(np.concatenate([saveat.locate(clock).t for clock in clocks])))


def _fine_run(
    problem: Problem | Family,
    scheme: Scheme,
    values: dict[str, Any],
    options: dict[str, Any],
    saveat: SaveAt | None = None,
) -> Solution:
    family = family_of(problem, "reference", values, SWEEPABLE)
    merged = {**options, **values}
    if all(merged.get(name) is not None for name in CLOCK_NAMES):
        del merged["dt" if "steps" in values else "steps"]
    kept = {
        name: merged[name]
        for name in (*CLOCK_NAMES, "dtype", "strict", "engine", "progress")
        if name in merged
    }
    return solve(family(**values), scheme, saveat=saveat, **kept)


def _orders(errors: np.ndarray, sizes: np.ndarray, axes: Axes) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        rise, run = (
            np.diff(np.log(x.reshape(axes.shape)), prepend=np.nan) for x in (errors, sizes)
        )
        orders = rise / run
    return np.where(np.isfinite(run) & np.isfinite(orders), orders, np.nan).reshape(-1)
