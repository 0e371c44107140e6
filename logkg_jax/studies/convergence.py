"""Errors and observed orders as τ, h or ε shrinks."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from logkg_jax.base.arguments import check_type, choice, must_be, numbers
from logkg_jax.base.modes import entry_point
from logkg_jax.diagnostics.orders import COSTS, Convergence
from logkg_jax.exact import ExactState
from logkg_jax.model.family import CLOCK_NAMES, SWEEPABLE, Family, family_of
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.solitons.states import OTHER_EQUATION, BallState
from logkg_jax.space.norms import Norms
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.saving import SaveAt
from logkg_jax.stepping.solution import Solution
from logkg_jax.studies.costs import costs, warn_if_limits_differ
from logkg_jax.studies.errors import bare_run, errors
from logkg_jax.studies.reference import no_reference
from logkg_jax.sweeping.axes import Axes, labels
from logkg_jax.sweeping.members import Members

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
    scheme: Scheme | Mapping[str, Scheme],
    *,
    over: Mapping[Any, Any],
    reference: ExactState | Solution | Callable[..., Any] | Mapping[str, Any] | None = None,
    saveat: SaveAt | None = None,
    **options: Any,
) -> Convergence:
    """Sweep, and compare each run with a reference in the paper's three norms.

    Args:
        problem: As for `sweep`.
        scheme: How to step it. A dict of schemes by name gives one table of them all, with the cost
            of each run. For that, each run is repeated alone, and timed once it has compiled.
        over: As for `sweep`. Orders are taken along the last key, which must hold `dt`, `steps`,
            `cells` or `eps`. If it holds several, the first of these counts.
        reference: An exact state, or the state of a ball of this equation; a function u(t, x, …),
            written like a source; a `Solution` with a frame at each time that is compared; or the
            values for a fine run, such as `{"dt": 1e-4}`, made once for each scheme and each
            combination of the other keys. The default is the exact state or ball that the problem
            starts from, if neither damping, a source nor the edge of the box disturbs it.
        saveat: The times over which each error is maximised. `SaveAt(every=1)` is every step, as
            in the paper's theorems. The default is the final time alone.
        **options: As for `sweep`, such as `t_final` and `engine`, but none that choose what is
            kept or where.

    Returns:
        The table, which prints well and has `plot`, `save` and `to_latex`.
    """
    import pandas as pd

    axes = Axes.parse(over)
    *_, refined = axes.dimensions.values()
    name = next((name for name in _VARIABLES if name in refined), None)
    if name is None:
        raise ValueError(
            f"The last key of over must hold dt, steps, cells or eps, not {[*refined]}."
        )
    variable = _VARIABLES[name]
    _check_options(options)
    check_type("scheme", scheme, Scheme | Mapping, 'a scheme, or a dict such as {"a": CNFD()}')
    check_type("saveat", saveat, SaveAt | None, "a SaveAt, such as SaveAt(every=1)")
    columns = {norm + suffix for norm in Norms._fields for suffix in ("", "_order")}
    if isinstance(scheme, Mapping):
        _check_schemes(scheme)
        columns |= {"scheme", "engine", *COSTS} - {"steps"}
    if taken := {*axes.names} & (columns | ({variable} - refined.keys())):
        raise ValueError(f"over's {min(taken)!r} needs another name: the table uses that one.")

    if isinstance(reference, Mapping):
        _check_is_finer(reference, refined, name)
    state = getattr(problem, "initial", None) if reference is None else reference
    if isinstance(state, BallState):
        _check_ball(state, problem, axes, refined)

    def table_of(scheme: Scheme) -> tuple["pd.DataFrame", list[np.ndarray]]:
        found, ends = _all_errors(problem, scheme, axes, reference, saveat, options)
        return pd.DataFrame(_columns(found, axes, variable)), ends

    if not isinstance(scheme, Mapping):
        return Convergence(table_of(scheme)[0], variable, saveat is not None)

    tables, ends = {}, {}
    for label, each in scheme.items():
        try:
            tables[label], ends[label] = table_of(each)
        except Exception as error:
            error.add_note(f"That was with the scheme {label!r}.")
            raise
    # With a fixed step, each scheme's limit has its own error in time.
    if isinstance(reference, Mapping) and variable == "dt":
        least = {n: x["linf"].groupby(x.index // axes.shape[-1]).min() for n, x in tables.items()}
        for block in range(axes.size // axes.shape[-1]):
            warn_if_limits_differ(
                {n: ends[n][block] for n in scheme}, {n: least[n][block] for n in scheme}
            )
    for label, table in tables.items():
        runs = (
            bare_run(problem, scheme[label], axes.values(member), options | {"progress": False})
            if status in ("ok", "runaway")
            else None
            for member, status in enumerate(table["status"])
        )
        for column, values in costs(runs).items():
            if column not in table:
                table.insert(len(table.columns) - 1, column, values)
        table.insert(0, "scheme", label)
    return Convergence(pd.concat(tables.values(), ignore_index=True), variable, saveat is not None)


def _all_errors(
    problem: Problem | Family,
    scheme: Scheme,
    axes: Axes,
    reference: Any,
    saveat: SaveAt | None,
    options: dict[str, Any],
) -> tuple[dict[str, np.ndarray], list[np.ndarray]]:
    """The `errors` of all members, and the last field of each fine run."""
    *outer, refined = axes.dimensions.values()
    if not isinstance(reference, Mapping):
        return errors(problem, scheme, [*outer, refined], reference, saveat, options), []
    if options.get("engine") == "fused":
        # It may serve the fine run, which is long, and not the others.
        timing = {key: options.get(key) for key in CLOCK_NAMES}
        Members(problem, axes, timing).engines("fused", scheme)
    parts, ends = [], []
    for member in range(0, axes.size, axes.shape[-1]):
        fixed = {name: x for name, x in axes.values(member).items() if name not in refined}
        times = _all_times(saveat, refined, options | fixed)
        fine = bare_run(problem, scheme, {**fixed, **reference}, options)(saveat=times)
        dimensions = [*({name: [value]} for name, value in fixed.items()), refined]
        parts.append(errors(problem, scheme, dimensions, fine, saveat, options))
        ends.append(np.asarray(fine.state.u))
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}, ends


def _columns(found: dict[str, np.ndarray], axes: Axes, variable: str) -> dict[str, np.ndarray]:
    swept = {n: labels(values)[index] for n in axes.names for values, index in [axes.column(n)]}
    table = swept if variable in swept else {**swept, variable: found[f"_{variable}"]}
    for norm in Norms._fields:
        table |= {norm: found[norm], f"{norm}_order": _orders(found[norm], table[variable], axes)}
    return {**table, "status": found["status"]}


def _check_schemes(schemes: Mapping[Any, Any]) -> None:
    if not schemes:
        raise ValueError("scheme must hold at least one scheme, but was an empty dict.")
    for name, each in schemes.items():
        if not isinstance(name, str) or not name:
            raise TypeError(must_be("each key of scheme", "a name", name))
        check_type(f"scheme[{name!r}]", each, Scheme, "a scheme, such as CNFD()")


def _check_options(options: dict[str, Any]) -> None:
    """Before the fine run, which may be long."""
    if unwanted := options.keys() & {"record", "measure", "stop_when"}:
        raise TypeError(f"convergence compares the fields, and takes no {min(unwanted)}.")
    if unwanted := options.keys() & {"output", "overwrite", "notes"}:
        raise TypeError(f"convergence takes no {min(unwanted)}. Save its result with save(path).")
    for keyword in options:
        choice("each keyword", keyword, _OPTIONS)


def _check_ball(
    ball: BallState, problem: Problem | Family, axes: Axes, refined: dict[str, list[Any]]
) -> None:
    """Under another equation than its own, a ball is no solution."""
    family = family_of(problem, "over", axes.names, SWEEPABLE)
    for member in range(axes.size):
        if not ball.solves(equation := family(**axes.values(member)).equation):
            reason = f"{OTHER_EQUATION} than {equation!r}, and so is not the solution"
            raise ValueError(no_reference(reason, refined))


def _check_is_finer(reference: Mapping[str, Any], refined: dict[str, list[Any]], name: str) -> None:
    if missing := refined.keys() - reference.keys():
        raise ValueError(f"reference must give a fine value of {min(missing)}, which over refines.")
    sign, fine = 1 if name in ("cells", "steps") else -1, numbers(name, reference[name], real=True)
    for value in refined[name]:
        if not np.any(sign * (fine - numbers(name, value, real=True)) > 0):
            raise ValueError(
                must_be(f"reference's {name}", f"finer than over's {value}", reference[name])
            )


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


def _orders(found: np.ndarray, sizes: np.ndarray, axes: Axes) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        rise, run = (np.diff(np.log(x.reshape(axes.shape)), prepend=np.nan) for x in (found, sizes))
        orders = rise / run
    return np.where(np.isfinite(run) & np.isfinite(orders), orders, np.nan).reshape(-1)
