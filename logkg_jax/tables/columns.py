"""What a heading means."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from logkg_jax.base.errors import nearest
from logkg_jax.tables.numerals import plain_minus
from logkg_jax.tables.refusals import Refusal, shown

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
LONGEST_HEADING = 200

_NUMBER = r"[+-]?(?:\d+(?:\.\d*|,\d+)?|\.\d+)(?:e[+-]?\d+)?"
_COORDINATE = re.compile(rf"([xyz]) ?= ?({_NUMBER})")
_PROBE = re.compile(
    rf"(?:(?P<name>[^\W\d]+)(?: at | ?@ ?| ?(?=\()| ))??"
    rf"\(?(?P<coordinates>(?:[xyz] ?= ?{_NUMBER}[ ,;_]*){{1,3}})\)?"
)
_POINT = re.compile(rf"{_NUMBER}|\({_NUMBER}(?:(?:, |; ?){_NUMBER}){{1,2}}\)")
_UNIT = re.compile(r"(?P<name>.+?) ?(?:\((?P<round>[^()]*)\)|\[(?P<square>[^\[\]]*)\])")
_FORMER_UNIT = re.compile(r"(?:[(\[]| in )(\w+)[)\]]?$")


def key_of(name: str) -> str:
    """A heading without its case, spaces and punctuation."""
    return re.sub(r"[\s_.()]", "", name.casefold())


_ROLES = {key_of(name): role for role, names in SPELLINGS.items() for name in names}


class Column(NamedTuple):
    """A heading and its meaning.

    Attributes:
        position: In a wide table, the probe's coordinates.
        name: The text that gave the meaning: the heading, or what the user has put for it.
        former_unit: What may be a unit, in a heading that was renamed or in an array's attributes.
    """

    heading: str
    role: str
    position: tuple[str, ...] = ()
    unit: str = ""
    name: str | None = None
    is_renamed: bool = False
    former_unit: str = ""

    @property
    def is_used(self) -> bool:
        return self.role in ("t", *AXES, *MEASURED)


def interpret(headings: Sequence[str], renamed: Mapping[str, str | None]) -> list[Column]:
    """The columns, after the user's changes of name. Case matters only to tell T from t."""
    headings = [heading.strip() for heading in headings]
    exact, present = {old.strip(): new for old, new in renamed.items()}, set(headings)
    loose = {old.casefold(): new for old, new in exact.items() if old not in present}
    columns = []
    for heading in headings:
        is_renamed = heading in exact or heading.casefold() in loose
        name = exact.get(heading, loose.get(heading.casefold(), heading))
        column = Column(heading, SKIPPED) if name is None else _column(name)
        if is_renamed and (match := _FORMER_UNIT.search(heading[-LONGEST_HEADING:])):
            column = column._replace(former_unit=match[1])
        columns.append(column._replace(heading=heading, name=name, is_renamed=is_renamed))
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


def _column(heading: str) -> Column:
    text = " ".join(plain_minus(heading).split()).strip("'")
    if len(text) > LONGEST_HEADING:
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
        role = _ROLES.get(key_of(match["name"] or "u"))
        axes, position = zip(*sorted(_COORDINATE.findall(match["coordinates"])), strict=True)
        if role in MEASURED and axes == AXES[: len(axes)]:
            return Column(heading, role, position)
    return Column(heading, _ROLES.get(key_of(text), UNKNOWN))
