"""The text of each heading, where splitting the line is not enough."""

import re
from collections.abc import Mapping, Sequence

from logkg_jax.tables.columns import AXES, MEASURED, interpret
from logkg_jax.tables.numerals import plain_fraction
from logkg_jax.tables.refusals import Refusal
from logkg_jax.tables.text import COMMENT_MARKS, SPACES, Line, split

_MARKS = re.compile(rf'^ *("?)[{COMMENT_MARKS}]+ *(?:columns? *:)?', re.IGNORECASE)
_WORD = re.compile(r'"[^"]*"|(?:\([^()]*\)|\[[^\[\]]*\]|\S)+')
_AXIS = re.compile(r"([xyz])=", re.IGNORECASE)
_TIME_UNIT = re.compile(r"\(\w+\)|\[\w+\]|[pnuµμm]?s|secs?|seconds?|sequence", re.IGNORECASE)


def is_time_unit(cell: str) -> bool:
    """Whether a cell below the heading of the times shows its line to be one of units."""
    return _TIME_UNIT.fullmatch(cell.strip()) is not None


def headings_of(line: Line, separator: str) -> list[str]:
    """The line's cells without a comment's mark, or none if it cannot be split."""
    number, text = line
    # A spreadsheet's column of row numbers may itself be headed #.
    if not text.startswith(tuple("#" + s for s in ",;")):
        text = _MARKS.sub(r"\1", text)
    if separator == SPACES:
        return _phrases(text.partition(" # ")[0])
    try:
        return [plain_fraction(cell) for cell in split((number, text), separator)]
    except Refusal:
        return []


def stacked_headings(
    headings: list[str], above: Sequence[Line], separator: str, renamed: Mapping[str, str | None]
) -> list[str]:
    """The headings, joined with the lines above if they are the foot of a pivoted frame's header.

    pandas writes a line for the quantity, one for each axis, and then `t` alone.
    """
    filled = [index for index, heading in enumerate(headings) if heading.strip()]
    if len(filled) != 1:
        return headings
    corner = filled[0]
    levels: list[list[str]] = []
    for line in reversed(above):
        label, *cells = headings_of(line, separator)[corner:] or [""]
        axis = interpret([label], renamed)[0].role
        if axis in AXES:
            levels.append([f"{axis}={cell}" for cell in _unmerged(cells, levels)])
            continue
        names = interpret(_unmerged(cells, levels), renamed)
        if levels and not label.strip() and any(name.heading for name in names):
            levels.append([n.role if n.role in MEASURED else n.heading for n in names])
        break
    if not levels or len({len(level) for level in levels}) > 1:
        return headings
    return [*headings[: corner + 1], *map(" ".join, zip(*reversed(levels), strict=True))]


def _unmerged(cells: list[str], below: list[list[str]]) -> list[str]:
    """A spreadsheet merges equal labels in the upper levels, which leaves all but one blank."""
    if not below:
        return cells
    labels: list[str] = []
    for cell in cells + [""] * (len(below[0]) - len(cells)):
        labels.append(cell if cell.strip() or not labels else labels[-1])
    return labels


def _phrases(text: str) -> list[str]:
    """Split at spaces, but keep `t (s)` and `x = 0.5 y = 1` whole."""
    phrases: list[str] = []
    for word in _WORD.findall(" ".join(text.split()).replace(" =", "=").replace("= ", "=")):
        is_unit = word[0] in "([" and not re.match(r".[-+.\d]", word) and "=" not in word
        axis = _AXIS.match(word)
        is_next_axis = axis and phrases and axis[1] not in "xX" and _AXIS.search(phrases[-1])
        if phrases and len(phrases[-1]) < 200 and (is_unit or is_next_axis):
            phrases[-1] += " " + word
        else:
            phrases.append(word.strip('"'))
    return phrases
