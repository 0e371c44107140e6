"""What a heading means, and whether a set of headings makes a table."""

import difflib
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from logkg_jax.base.spelling import nearest
from logkg_jax.files.tables.numerals import plain_minus
from logkg_jax.files.tables.refusals import Refusal, shown

AXES = ("x", "y", "z")
MEASURED = ("u", "real", "imag", "sigma")
SKIPPED, UNKNOWN, ROW_NUMBERS = "skipped", "unknown", "row numbers"

SPELLINGS = {
    "t": ["t", "time", "times", "t\\x", "t/x"],
    "x": ["x", "position", "positions", "pos"],
    "y": ["y"],
    "z": ["z"],
    "u": ["u", "value", "values", "field"],
    "real": ["real", "re", "u_real", "u_re", "real_u", "re_u", "u_r"],
    "imag": ["imag", "im", "u_imag", "u_im", "imag_u", "im_u", "u_i", "imaginary"],
    "sigma": ["sigma", "σ", "sigma_u", "u_sigma", "std", "sd", "stderr", "uncertainty"],
    SKIPPED: ["index", "level_0", "unnamed:0"],
}
SPELLINGS["sigma"] += ["error", "err", "u_err", "u_error", "u_std", "stdev", "stddev", "std_dev"]
# Without these a table still reads, so a misspelling would pass unnoticed.
_EASILY_LOST = {"sigma": ["sigma", "uncertainty"], "imag": ["u_imag", "imaginary"]}
_LONGEST_HEADING = 200

_NUMBER = r"[+-]?(?:\d+(?:\.\d*|,\d+)?|\.\d+)(?:e[+-]?\d+)?"
_COORDINATE = re.compile(rf"([xyz]) ?= ?({_NUMBER})")
_PROBE = re.compile(
    rf"(?:(?P<name>[^\W\d]+)(?: at | ?@ ?| ?(?=\()| ))??"
    rf"\(?(?P<coordinates>(?:[xyz] ?= ?{_NUMBER}[ ,;_]*){{1,3}})\)?"
)
_POINT = re.compile(rf"{_NUMBER}|\({_NUMBER}(?:(?:, |; ?){_NUMBER}){{1,2}}\)")
_UNIT = re.compile(r"(?P<name>.+?) ?(?:\((?P<round>[^()]*)\)|\[(?P<square>[^\[\]]*)\])")


def _key(name: str) -> str:
    return re.sub(r"[\s_.()]", "", name.casefold())


_ROLES = {_key(name): role for role, names in SPELLINGS.items() for name in names}


class Column(NamedTuple):
    """A heading and its meaning. In a wide table, `position` has the probe's coordinates."""

    heading: str
    role: str
    position: tuple[str, ...] = ()
    unit: str = ""


def interpret(headings: Sequence[str], renamed: Mapping[str, str | None]) -> list[Column]:
    """The columns, after the user's changes of name."""
    meanings = {old.strip().casefold(): new for old, new in renamed.items()}
    columns = []
    for heading in map(str.strip, headings):
        meaning = meanings.get(heading.casefold(), heading)
        column = Column(heading, SKIPPED) if meaning is None else _column(meaning)
        columns.append(column._replace(heading=heading))
    return columns


def require_headings(renamed: Mapping[str, str | None], headings: Sequence[str]) -> None:
    """Refuse to rename what is not there: the column that was meant would be lost, or kept."""
    present = {heading.strip().casefold() for heading in headings}
    for old, new in renamed.items():
        # The argument sigma drops every spelling of that column, whether or not it is there.
        if old.strip().casefold() not in present and (new or old not in SPELLINGS["sigma"]):
            match = nearest(old, [heading.strip() for heading in headings[:1000]])
            advice = f"Did you mean {shown(match)}?" if match else f"It has {shown(headings)}."
            raise Refusal(f"columns names {shown(old)}, but it has no such heading. {advice}")


def is_wide(columns: Sequence[Column]) -> bool:
    return any(c.position for c in columns) and not any(c.role in AXES for c in columns)


def fault(columns: Sequence[Column]) -> str | None:
    """Why the columns do not make a table, if they do not."""
    roles = [column.role for column in columns if not column.position]
    wide = is_wide(columns)
    if lacking := _lacking(roles, wide):
        return _absent(lacking, columns)
    for role in ("t", *AXES, *MEASURED):
        if roles.count(role) > 1:
            twins = [column.heading for column in columns if column.role == role]
            return f"{shown(twins)} all mean {role}. Drop one with columns={{{twins[-1]!r}: None}}."
    if "u" in roles and {"real", "imag"} & set(roles):
        return "it has both u and a part of u. Name the two parts u_real and u_imag, and drop u."
    if len({len(column.position) for column in columns if column.position}) > 1:
        return "the probes' headings do not all have the same number of coordinates."
    if any(c.position for c in columns) and (not wide or {"u", "real", "imag"} & set(roles)):
        return "it mixes the headings of a long table (x, u) with those of a wide one (x=0.5)."
    for role, names in _EASILY_LOST.items():
        if role not in roles and (heading := _nearest(names, columns, cutoff=0.75)):
            return (
                f"{shown(heading)} is unknown. Did you mean {role!r}? "
                f"If not, drop it with columns={{{heading!r}: None}}."
            )
    return unit_fault(columns)


def unit_fault(columns: Sequence[Column]) -> str | None:
    """Why the units cannot be ignored, if they cannot."""
    units = sorted({column.unit for column in columns if column.role in MEASURED} - {""})
    if len(units) > 1 or (units == ["%"] and any(c.role == "sigma" for c in columns)):
        return f"u and sigma must be in one absolute unit, but the headings have {shown(units)}."
    return None


def _column(heading: str) -> Column:
    text = " ".join(plain_minus(heading).split()).strip("'")
    if len(text) > _LONGEST_HEADING:
        return Column(heading, UNKNOWN)
    column = _without_unit(text)
    if column.role == UNKNOWN and (match := _UNIT.fullmatch(text)):
        unit = match["round"] or match["square"] or ""
        is_argument_list = set(unit) <= set("txyz, ")
        return _without_unit(match["name"])._replace(unit="" if is_argument_list else unit)
    return column


def _without_unit(heading: str) -> Column:
    text = heading.casefold()
    if _POINT.fullmatch(text):
        return Column(heading, "u", tuple(re.findall(_NUMBER, text)))
    if match := _PROBE.fullmatch(text):
        role = _ROLES.get(_key(match["name"] or "u"))
        axes, position = zip(*sorted(_COORDINATE.findall(match["coordinates"])), strict=True)
        if role in MEASURED and axes == AXES[: len(axes)]:
            return Column(heading, role, position)
    return Column(heading, _ROLES.get(_key(text), UNKNOWN))


def _lacking(roles: Sequence[str], wide: bool) -> str | None:
    needed = ["t"]
    if not wide:
        needed += ["x", "y"] if "z" in roles else ["x"]
        needed += ["real", "imag"] if {"real", "imag"} & set(roles) and "u" not in roles else ["u"]
    return next((role for role in needed if role not in roles), None)


def _absent(role: str, columns: Sequence[Column]) -> str:
    heading = _nearest(SPELLINGS[role], columns, cutoff=0.6)
    guess = f" Did you mean {role!r} by {shown(heading)}?" if heading else ""
    roles = {column.role for column in columns}
    unknown = [column.heading for column in columns if column.role == UNKNOWN and column.heading]
    old, new = heading or "its name", role
    # With neither x nor u, the other columns are likely to be probes.
    if role == "x" and not heading and unknown and roles.isdisjoint(("u", "real", "imag")):
        old, new = unknown[0], "x=0.5"
    return (
        f"there is no {role!r} among {shown([column.heading for column in columns])}.{guess} "
        "A table needs t, x and u, or t and one column for each probe, headed like x=0.5. "
        f"To rename, pass columns={{{shown(old)}: {new!r}}}."
    )


def _nearest(names: Sequence[str], columns: Sequence[Column], cutoff: float) -> str | None:
    """An unknown heading that resembles one of `names`, the earlier the better."""
    unknown = {_key(c.heading)[:30]: c.heading for c in columns[:50] if c.role == UNKNOWN}
    for name in names:
        for key in difflib.get_close_matches(_key(name), unknown, n=1, cutoff=cutoff):
            return unknown[key]
    return None
