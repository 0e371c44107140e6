"""The [sweep] and [fit] sections."""

import ast
import json
import math
import re
import shlex
from collections.abc import Collection
from typing import Any

import numpy as np

from logkg_jax.base.arguments import must_be
from logkg_jax.cli.runfile.problem import FIELDS, PROBLEM_SECTIONS, ProblemFactory
from logkg_jax.cli.runfile.values import (
    Scope,
    Section,
    as_given,
    choices,
    error_context,
    names_used,
    text,
)
from logkg_jax.fitting.observations import Observations
from logkg_jax.model.family import CLOCK_NAMES
from logkg_jax.model.problem import CONSTANTS
from logkg_jax.model.sampling import on_grid

MAX_MEMBERS = 1_000_000

_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_COLUMNS = re.compile(rf"\bcolumns=([\[{{](?:{_TEXT}|None|[,: …])*[\]}}])")
_KEYWORD = re.compile(r"\b(decimal|sheet|skiprows|t_start|t_step|t_zero)=")


def swept_names(file: Section) -> list[str]:
    """The names in `sweep.over`, checked."""
    over = file.child("sweep").child("over")
    if not over.entries:
        raise ValueError("sweep.over must be given, as in over.eps = [1e-3, 1e-6].")
    names = [name for key in over.entries for name in _names_in(key)]
    _check_names(file, over, names, [*CONSTANTS, "cells", *CLOCK_NAMES, *FIELDS])
    return names


def sweep_options(file: Section, scope: Scope) -> dict[str, Any]:
    """`sweep`'s own keywords."""
    table = file.child("sweep")
    section = table.child("over")
    over: dict[str | tuple[str, ...], list[Any]] = {}
    for key, given in section.entries.items():
        label, names = section.name_of(key), _names_in(key)
        if len(names) == 1:
            over[names[0]] = _swept_values(label, names[0], given, scope)
            continue
        rows = given if isinstance(given, list) else [given]
        if not all(isinstance(row, list) and len(row) == len(names) for row in rows):
            raise ValueError(must_be(label, f"a list of lists of {len(names)} values", given))
        columns = [
            _swept_values(label, n, [row[i] for row in rows], scope) for i, n in enumerate(names)
        ]
        over[names] = list(zip(*columns, strict=True))
    if (members := math.prod(map(len, over.values()))) > MAX_MEMBERS:
        raise ValueError(f"A sweep may have {MAX_MEMBERS:,} members, but this has {members:,}.")
    return {"over": over, **table.read(strategy=text, batch_size=scope.integers)}


def fitted_names(file: Section) -> list[str]:
    """The names in `fit.guess`, checked."""
    guess = file.child("fit").child("guess")
    if not guess.entries:
        raise ValueError("fit.guess must be given, as in guess.lam = -0.3.")
    _check_names(file, guess, guess.entries, [*CONSTANTS, "u0", "v0", "damping"])
    return list(guess.entries)


def fit_options(file: Section, scope: Scope, problem: ProblemFactory) -> dict[str, Any]:
    """`fit`'s own keywords, with the observations."""
    table = file.child("fit")
    observations = observations_of(table, scope)
    bounds = table.child("bounds")
    return {
        "observations": observations,
        "guess": _guess(table.child("guess"), scope, problem, np.iscomplexobj(observations.u)),
        "bounds": {name: bounds.get(name, scope.numbers) for name in bounds.entries},
        **table.read(
            method=text,
            smoothness=as_given,
            windows=scope.list_of_numbers,
            max_iterations=scope.integers,
        ),
    }


def observations_of(table: Section, scope: Scope) -> Observations:
    """The observations. A refusal gives its advice as flags."""
    table.require("data")
    layout = table.read(
        sigma=scope.numbers,
        columns=_column_names,
        decimal=text,
        sheet=as_given,
        skiprows=scope.integers,
        **dict.fromkeys(("t_start", "t_step", "t_zero"), scope.number),
    )
    try:
        return Observations.read(table.get("data", text), **layout)
    except ValueError as error:
        raise ValueError(_with_flags(str(error))) from error


def _names_in(key: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in key.split(","))


def _check_names(
    file: Section, table: Section, names: Collection[str], built_in: Collection[str]
) -> None:
    parameters, used = file.child("parameters").entries, names_used(file, *PROBLEM_SECTIONS)
    for name in names:
        if name not in built_in and name not in parameters:
            advice = choices(name, [*built_in, *parameters])
            raise ValueError(
                f"{table.name_of(name)} is unknown. {advice} For any other number, "
                "define a name in [parameters] and use it there."
            )
        if name in parameters and name not in used:
            raise ValueError(
                f"{table.name_of(name)} would change nothing: no formula of the equation, the "
                f"grid or the initial data uses {name}."
            )
    if len(set(names)) < len(names):
        raise ValueError(f"Each name may appear once in {table.label}.")
    if "damping" in names and "absorbing_layer" in file:
        raise ValueError(f"{table.name_of('damping')} would replace the [absorbing_layer].")


def _swept_values(label: str, name: str, given: Any, scope: Scope) -> list[Any]:
    listed = given if isinstance(given, list | dict) else [given]
    if name in FIELDS and isinstance(listed, list):
        # Formulas stay text until their member is built, and so label it.
        return [each if isinstance(each, str) else scope.number(label, each) for each in listed]
    values = (scope.integers if name in ("cells", "steps") else scope.numbers)(label, listed)
    if name != "cells" and any(isinstance(each, list) for each in values):
        raise ValueError(must_be(label, "a list of single numbers", given))
    return values


def _guess(
    table: Section, scope: Scope, problem: ProblemFactory, data_are_complex: bool
) -> dict[str, Any]:
    guess = {name: table.get(name, scope.number) for name in table.entries if name not in FIELDS}
    grid = problem(**guess, **{name: 0.0 for name in FIELDS if name in table}).grid
    field = problem.scope(guess).field(grid.axes)
    for name in filter(table.__contains__, FIELDS):
        given = table.get(name, field)
        with error_context(table.name_of(name)):
            guess[name] = on_grid(name, given, grid)
        if name != "damping":
            guess[name] = guess[name] + np.zeros(grid.shape, complex if data_are_complex else float)
    return {name: guess[name] for name in table.entries}


def _column_names(label: str, value: Any) -> Any:
    """TOML has no None, so an empty name drops a column. A number is a position."""

    def name(entry: Any) -> Any:
        is_position = isinstance(entry, int | float) and not isinstance(entry, bool)
        return f"x={entry}" if is_position else None if entry == "" else entry

    if isinstance(value, dict):
        return {heading: name(entry) for heading, entry in value.items()}
    return [name(entry) for entry in (value if isinstance(value, list) else [value])]


def _with_flags(message: str) -> str:
    """A table's refusal, with flags for the Python keywords in its advice."""
    message = _KEYWORD.sub(lambda match: f"--{match[1].replace('_', '-')} ", message)
    message = _COLUMNS.sub(lambda match: f"--columns {shlex.quote(_as_toml(match[1]))}", message)
    return message.replace(", --", " --")


def _as_toml(literal: str) -> str:
    """The Python text of a list or a dict of names. A long one ends in an ellipsis."""

    def quoted(name: str | None) -> str:
        return json.dumps(name or "", ensure_ascii=False)

    whole = literal.replace(", …", "")
    names, more = ast.literal_eval(whole), "" if whole == literal else ", …"
    if isinstance(names, list):
        return f"[{', '.join(map(quoted, names))}{more}]"
    return f"{{{', '.join(f'{quoted(old)} = {quoted(new)}' for old, new in names.items())}{more}}}"
