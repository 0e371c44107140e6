"""The [initial] section: formulas, a named state or a file, or a sum of those."""

import functools
import inspect
import operator
from pathlib import Path
from typing import Any

from logkg_jax import exact
from logkg_jax.cli.runfile.scope import Scope
from logkg_jax.cli.runfile.section import Section, as_given, blaming, one_of, text
from logkg_jax.cli.runfile.stored_fields import StoredFields
from logkg_jax.model.equation import LogKG
from logkg_jax.model.initial import InitialData, InitialState, Noise
from logkg_jax.space.grid import Grid

STATES: dict[str, Any] = {**exact.STATES, "Noise": Noise}
_ARGUMENTS = {
    name: dict(list(inspect.signature(state.__init__).parameters.items())[1:])
    for name, state in STATES.items()
}
_FORMULA_KEYS, _FILE_KEYS = ("u0", "v0"), ("file", "t", "field")
_STATE_KEYS = [key for arguments in _ARGUMENTS.values() for key in arguments]
INITIAL_KEYS = tuple(dict.fromkeys([*_FORMULA_KEYS, "state", *_FILE_KEYS, *_STATE_KEYS, "factor"]))


def initial_state(
    file: Section, scope: Scope, equation: LogKG, grid: Grid, stored: StoredFields
) -> InitialState:
    """The sum of the file's initial tables."""
    terms = []
    for table in file.children("initial"):
        term = _term(table, scope, grid, stored)
        # Sampling it here lets an error name the table at fault.
        with blaming(f"[{table.label}]"):
            term.at(equation, grid, 0.0)
        if "factor" in table:
            term = table.build(term.__mul__, factor=table.get("factor", scope.number))
        terms.append(term)
    if not terms:
        raise ValueError("Initial data must be given: initial.u0, initial.state or initial.file.")
    return functools.reduce(operator.add, terms)


def _term(table: Section, scope: Scope, grid: Grid, stored: StoredFields) -> InitialState:
    kinds = [key for key in ("state", "file", "u0", "v0") if key in table]
    if not kinds or (len(kinds) > 1 and kinds != list(_FORMULA_KEYS)):
        raise ValueError(
            f"[{table.label}] needs a state, a file, or u0 and v0, but had "
            f"{' and '.join(kinds) or 'none'}. To add several, give each its own [[initial]]."
        )
    if "state" in table:
        return _named_state(table, scope)
    if "file" in table:
        table.allow([*_FILE_KEYS, "factor"], " beside a file")
        options = table.read(t=scope.number, field=one_of(["u", "v"]))
        return stored.read(Path(table.get("file", text)), grid, **options)
    table.allow([*_FORMULA_KEYS, "factor"], " beside u0 and v0")
    field = scope.field(grid.ndim)
    return table.build(InitialData, u0=table.get("u0", field, 0.0), v0=table.get("v0", field, 0.0))


def _named_state(table: Section, scope: Scope) -> InitialState:
    name = table.get("state", one_of(STATES))
    arguments = _ARGUMENTS[name]
    table.allow(["state", *arguments, "factor"], f" for a {name}")
    table.require(*(key for key, each in arguments.items() if each.default is each.empty))
    by_type = {int: scope.integers, bool: as_given, str: text}
    readers = {key: by_type.get(each.annotation, scope.numbers) for key, each in arguments.items()}
    return table.build(STATES[name], **table.read(**readers))
