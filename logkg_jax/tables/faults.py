"""Why a set of headings makes no table, and the argument `columns` that would mend it."""

import collections
import difflib
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from logkg_jax.tables.columns import (
    AXES,
    LONGEST_HEADING,
    MEASURED,
    SPELLINGS,
    UNKNOWN,
    Column,
    is_wide,
    key_of,
)
from logkg_jax.tables.refusals import shown

# New names for some columns, by index. None drops one.
Changes: TypeAlias = Mapping[int, str | None]

LAYOUTS = "A table needs t, x and u, or t and one column for each probe, headed like x=0.5."

# Without these a table still reads, so a misspelling would pass unnoticed.
_EASILY_LOST = {"sigma": ["sigma", "uncertainty"], "imag": ["u_imag", "imaginary"]}
_MOST_SHOWN = 40
_PREFIXED = re.compile(r"([pnuµμmckMG]?)(m|V|A|W|Pa|T|N)")


def fault(columns: Sequence[Column], *, is_counted: bool = False) -> str | None:
    """Why the columns do not make a table, if they do not. Counted samples need no t."""
    roles = [column.role for column in columns if not column.position]
    wide = is_wide(columns)
    if lacking := lacking_roles(columns, is_counted=is_counted):
        return _absent(lacking, columns)
    for role in (*AXES, *MEASURED):
        if roles.count(role) > 1:
            return twin_fault(columns, role)
    if "u" in roles and {"real", "imag"} & set(roles):
        return "it has both u and a part of u. Name the two parts u_real and u_imag, and drop u."
    if len({len(column.position) for column in columns if column.position}) > 1:
        return "the probes' headings do not all have the same number of coordinates."
    if any(c.position for c in columns) and (not wide or {"u", "real", "imag"} & set(roles)):
        return "it mixes the headings of a long table (x, u) with those of a wide one (x=0.5)."
    for role, names in _EASILY_LOST.items():
        if role not in roles and (index := _nearest(names, columns, cutoff=0.75)) is not None:
            return (
                f"{shown(columns[index].heading)} is unknown. Did you mean {role!r}? "
                f"If not, drop it with {advised(columns, {index: None})}."
            )
    return unit_fault(columns)


def twin_fault(columns: Sequence[Column], role: str) -> str:
    """The complaint about several columns with one meaning."""
    twins = [i for i, column in enumerate(columns) if column.role == role and not column.position]
    return (
        f"{shown([columns[i].heading for i in twins])} all mean {role}. "
        f"Keep one, as with {advised(columns, dict.fromkeys(twins[1:]))}."
    )


def unit_fault(columns: Sequence[Column]) -> str | None:
    """Why the units cannot be ignored, if they cannot."""
    measured = [column for column in columns if column.role in MEASURED]
    if units := _clash([column for column in columns if column.role in AXES]):
        return (
            f"x, y and z must be in one unit, but they are in {shown(units)}. "
            "Units are never converted, so convert them first."
        )
    units = _clash(measured)
    if {c.unit for c in measured} - {""} == {"%"} and any(c.role == "sigma" for c in columns):
        units = ["%"]
    if not units:
        return None
    cause = f"u and sigma must be in one absolute unit, but the headings have {shown(units)}."
    values = [column.unit or column.former_unit for column in measured if column.role != "sigma"]
    others = [
        index
        for index, column in enumerate(columns)
        if column.role in MEASURED
        and (column.unit or column.former_unit) in units
        and (column.role == "sigma" or (column.unit or column.former_unit) != values[0])
    ]
    return (
        f"{cause} Units are never converted, so read the columns of each unit apart, as with "
        f"{advised(columns, dict.fromkeys(others))}."
    )


def label_fault(columns: Sequence[Column]) -> str | None:
    """Why the probes' headings may not say where they are, if so."""
    probes = {i: column for i, column in enumerate(columns) if column.position}
    counts = collections.Counter(c.heading.casefold() for c in probes.values() if c.is_renamed)
    places = {(c.heading.casefold(), c.position) for c in probes.values() if c.is_renamed}
    for heading, count in counts.items():
        if count > sum(name == heading for name, _ in places):
            twins = [c.heading for c in probes.values() if c.heading.casefold() == heading]
            return (
                f"{count} columns are headed {shown(twins[0])}, so one new name would put them at "
                f"one position. With your probes' positions, pass {_placed(columns, list(probes))}."
            )
    unexplained = [index for index, column in probes.items() if not column.is_renamed]
    if not unexplained or not all(probes[i].heading.isdecimal() for i in unexplained):
        return None
    time = next((column for column in columns if column.role == "t"), Column("", "t"))
    labels = sorted({int(c.heading) for c in columns if re.fullmatch(r"\d{1,9}", c.heading)})
    are_counted = labels in ([0], [1]) or any(b - a == 1 for a, b in itertools.pairwise(labels))
    # An oscilloscope has its own word for time, and any of its channels may be switched off.
    are_channels = time.is_renamed and set(labels) <= set(range(1, 9))
    # The corner t\x says what the headings are.
    if key_of(time.heading) in ("t\\x", "t/x") or not (are_counted or are_channels):
        return None
    headings = [probes[index].heading for index in unexplained]
    names = {index: f"x={probes[index].heading}" for index in unexplained}
    return (
        f"{shown(headings)} could be column numbers or positions. If they are positions, pass "
        f"{advised(columns, names)}. If not, put the true ones there."
    )


def lacking_roles(columns: Sequence[Column], *, is_counted: bool = False) -> list[str]:
    """What a table needs, and these columns lack."""
    roles = {column.role for column in columns if not column.position}
    needed = [] if is_counted and is_wide(columns) else ["t"]
    if not is_wide(columns):
        needed += ["x", "y"] if "z" in roles else ["x"]
        needed += ["real", "imag"] if {"real", "imag"} & roles and "u" not in roles else ["u"]
    return [role for role in needed if role not in roles]


def as_long_table(columns: Sequence[Column]) -> Changes | None:
    """The names that would complete a long table, if these columns seem to be one."""
    roles = {column.role for column in columns if not column.position}
    guesses = {r: _nearest(SPELLINGS[r], columns, cutoff=0.6) for r in lacking_roles(columns)}
    is_known = len(roles & {"t", "x", "u", "real", "imag"}) > 1
    if is_wide(columns) or (not is_known and None in guesses.values()):
        return None
    free = [i for i, column in enumerate(columns) if column.role == UNKNOWN and column.heading]
    changes: dict[int, str | None] = {}
    for role, index in guesses.items():
        if role == "y" and index is None:
            index = [column.role for column in columns].index("z")
        elif not free:
            return None
        elif index not in free:
            index = free[0]
        free = [other for other in free if other != index]
        changes[index] = role
    return changes


def as_probes(indices: Sequence[int]) -> dict[int, str | None]:
    """Examples of positions for these columns."""
    return {index: f"x={number + 0.5}" for number, index in enumerate(indices)}


def advised(columns: Sequence[Column], changes: Changes, *, as_list: bool = False) -> str:
    """The argument `columns` that makes these changes, and keeps those that the user has made."""
    names = {i: column.name for i, column in enumerate(columns) if column.is_renamed} | {**changes}
    counts = collections.Counter(column.heading for column in columns)
    headings = [columns[index].heading for index in names]
    if as_list or not all(0 < len(h) <= LONGEST_HEADING and counts[h] == 1 for h in headings):
        entries = [names.get(i, c.name if c.is_used else None) for i, c in enumerate(columns)]
        while entries and entries[-1] is None and not columns[len(entries) - 1].heading:
            entries.pop()
        return f"columns=[{_joined([repr(entry) for entry in entries])}]"
    pairs = [f"{columns[index].heading!r}: {names[index]!r}" for index in sorted(names)]
    return f"columns={{{_joined(pairs)}}}"


def absence(role: str, columns: Sequence[Column]) -> str:
    """The complaint that no column has this role."""
    index = _nearest(SPELLINGS[role], columns, cutoff=0.6)
    guess = "" if index is None else f" Did you mean {role!r} by {shown(columns[index].heading)}?"
    return f"there is no {role!r} among {shown([c.heading for c in columns])}.{guess} {LAYOUTS}"


def _absent(lacking: Sequence[str], columns: Sequence[Column]) -> str:
    changes = as_long_table(columns)
    advice = f" To rename, pass {advised(columns, changes)}." if changes else ""
    return absence(lacking[0], columns) + advice


def _placed(columns: Sequence[Column], probes: Sequence[int]) -> str:
    return advised(columns, as_probes(probes), as_list=True)


def _joined(entries: list[str]) -> str:
    return ", ".join(entries if len(entries) <= _MOST_SHOWN else [*entries[:4], "…"])


def _clash(columns: Sequence[Column]) -> list[str]:
    """Their units, if those differ."""
    if len(units := {column.unit for column in columns} - {""}) > 1:
        return sorted(units)
    # What a renamed heading has in brackets may be no unit, so only V beside mV and the like count.
    units |= {column.former_unit for column in columns}
    parts = [match for unit in sorted(units) if (match := _PREFIXED.fullmatch(unit))]
    bases = collections.Counter(match[2] for match in parts)
    return [match[0] for match in parts if bases[match[2]] > 1]


def _nearest(names: Sequence[str], columns: Sequence[Column], cutoff: float) -> int | None:
    """The index of an unknown heading that resembles one of `names`, the earlier the better."""
    unknown = {key_of(c.heading)[:30]: i for i, c in enumerate(columns[:50]) if c.role == UNKNOWN}
    for name in names:
        for key in difflib.get_close_matches(key_of(name), unknown, n=1, cutoff=cutoff):
            return unknown[key]
    return None
