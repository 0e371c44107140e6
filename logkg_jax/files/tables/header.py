"""Finding the header among titles and comments, and the separator of the rows below it."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from logkg_jax.files.tables import refusals
from logkg_jax.files.tables.columns import (
    AXES,
    MEASURED,
    ROW_NUMBERS,
    UNKNOWN,
    Column,
    fault,
    interpret,
    is_wide,
    require_headings,
    unit_fault,
)
from logkg_jax.files.tables.headings import headings_of, stacked_headings
from logkg_jax.files.tables.numerals import is_number
from logkg_jax.files.tables.refusals import Refusal, at_most
from logkg_jax.files.tables.text import SEPARATORS, SPACES, Line, is_comment, split

Names: TypeAlias = Mapping[str, str | None] | Sequence[str | None]

_NO_HEADER = "Add one, such as t,x,u, or pass columns=['t', 'x', 'u']."

# A pivoted frame's header has a line for the quantity, for each axis and for t.
_MAX_LEVELS = 5


class Header(NamedTuple):
    """The columns, the line that names them, and how to split the rows."""

    columns: list[Column]
    line: Line
    separator: str

    @property
    def time(self) -> int:
        """The index of the column of times."""
        return [column.role for column in self.columns].index("t")


def find_header(
    lines: Iterator[Line], names: Names, separators: Sequence[str] = SEPARATORS
) -> tuple[Header, Iterator[Line]]:
    """The last line that makes a header before the numbers begin, and the lines of the body."""
    renamed = names if isinstance(names, Mapping) else {}
    header = None if isinstance(names, Mapping) else _given(names, separators[0])
    seen: list[Line] = []
    attempts: list[Header] = []
    for line in _opening(lines):
        if header and (found := _fitted_to(line, header, separators)):
            require_headings(renamed, _headings_up_to(header, seen))
            found, body = _after_units(found, [old for old in seen if old > header.line])
            return found, itertools.chain(body, [line], lines)
        seen.append(line)
        if header and (not header.line[0] or (is_comment(line[1]) > is_comment(header.line[1]))):
            continue
        readings = [_reading(seen, s, renamed, first=header is None) for s in separators]
        if usable := next(
            (r for r in readings if _may_be_header(r) and not fault(r.columns)), None
        ):
            header = usable
        elif header is None and any(_only_numbers(line, s) for s in separators):
            raise _diagnosis(attempts) or Refusal(
                f"the numbers have no header. {_NO_HEADER}", line[0]
            )
        else:
            attempts += readings
    if header is None:
        cause = f"it has no header in its first {refusals.MAX_TITLE_LINES:,} lines. {_NO_HEADER}"
        raise _diagnosis(attempts) or Refusal(cause)
    # The body's own checks will say why none of these lines has a time.
    return header, itertools.chain((line for line in seen if line > header.line), lines)


def _opening(lines: Iterator[Line]) -> Iterator[Line]:
    """The lines in which a header is sought."""
    characters = 0
    for line in itertools.islice(lines, refusals.MAX_TITLE_LINES + 2):
        yield line
        characters += len(line[1])
        if characters > refusals.MAX_LINE_LENGTH:
            return


def _given(names: Sequence[str | None], separator: str) -> Header:
    columns = interpret([name or "" for name in names], {"": None})
    if cause := fault(columns):
        raise Refusal(f"in the argument columns, {cause}")
    return Header(columns, (0, ""), separator)


def _reading(
    seen: Sequence[Line], separator: str, renamed: Mapping[str, str | None], *, first: bool
) -> Header:
    """The last line seen, read as a header."""
    headings = headings_of(seen[-1], separator)
    at_most(refusals.MAX_COLUMNS, len(headings), "columns", seen[-1][0])
    above = seen[-_MAX_LEVELS:-1]
    columns = interpret(stacked_headings(headings, above, separator, renamed), renamed)
    # pandas leaves the corner blank if the index has no name. Below a header it would be a gap.
    blanks = len(list(itertools.takewhile(lambda column: not column.heading, columns)))
    only_probes = all(c.position or not c.heading for c in columns) and is_wide(columns)
    if first and blanks and only_probes and not (above and _heads(above[-1], columns, separator)):
        columns[blanks - 1] = Column("", "t")
    return Header(columns, seen[-1], separator)


def _heads(line: Line, probes: Sequence[Column], separator: str) -> bool:
    """Whether `line` is a faulty header, which makes readings of what seemed to be `probes`."""
    upper = interpret(_cells(line, separator)[: len(probes)], {})
    headed = [bool(a.heading) for a, b in zip(upper, probes, strict=False) if b.position]
    is_title = len(headed) < 2 and not any(column.role == "t" for column in upper)
    return sum(headed) == sum(bool(probe.position) for probe in probes) and not is_title


def _headings_up_to(header: Header, seen: Sequence[Line]) -> list[str]:
    """The header's own headings, and those on the lines that may be its upper levels."""
    above = [line for line in seen if line < header.line][1 - _MAX_LEVELS :]
    upper = [heading for line in above for heading in headings_of(line, header.separator)]
    return [column.heading for column in header.columns] + upper


def _may_be_header(reading: Header) -> bool:
    return any(column.role == "t" for column in reading.columns)


def _cells(line: Line, separator: str) -> list[str]:
    """The cells of a line that may be prose, whose quotation marks need not pair up."""
    if is_comment(line[1]):
        return []
    try:
        return split(line, separator)
    except Refusal:
        return split((line[0], line[1].replace('"', "")), separator)


def _only_numbers(line: Line, separator: str) -> bool:
    cells = [cell for cell in _cells(line, separator) if cell.strip().lower() not in ("", "nan")]
    is_one_number = separator == "," and re.fullmatch(r"\s*\d+,\d+\s*", line[1])
    return len(cells) > 1 and not is_one_number and all(map(is_number, cells))


def _fitted_to(line: Line, header: Header, separators: Sequence[str]) -> Header | None:
    """The header with the separator of `line`, if that is a row of data.

    The two may differ: `numpy.savetxt` writes whatever header it is given.
    """
    width, time = len(header.columns), header.time
    # Below semicolons or tabs, commas are more likely to be decimal marks.
    if header.separator in ";\t" and header.line[0] and not is_comment(header.line[1]):
        separators = [s for s in separators if s != ","]
    rows = {s: _cells(line, s) for s in (header.separator, *separators)}
    timed = {s: row for s, row in rows.items() if len(row) > time and is_number(row[time])}
    own = rows[header.separator]
    if header.separator in timed and len(own) >= width and not "".join(own[width:]).strip():
        return header
    # This row lacks its time. If it were split at spaces, another cell would fill the gap.
    if header.separator != SPACES and len(own) == width and not own[time].strip():
        return None
    # pandas leaves blank the heading of its row numbers.
    is_indented = header.separator == SPACES and header.line[1].startswith(" ")
    if is_indented and len(own) == width + 1 and own[0] == "0":
        return header._replace(columns=[Column("", ROW_NUMBERS), *header.columns])
    for separator, row in timed.items():
        if len(row) == width and not any(cell.endswith((",", ";")) for cell in row):
            return header._replace(separator=separator)
    if header.line[0] and header.separator in timed:
        return header
    return next((header._replace(separator=s) for s in timed if _only_numbers(line, s)), None)


def _after_units(header: Header, between: list[Line]) -> tuple[Header, list[Line]]:
    """Sort out the lines between the header and the first row that has a time."""
    rows = [(line, _cells(line, header.separator)) for line in between]
    rows = [(line, cells) for line, cells in rows if "".join(cells).strip()]
    if not header.line[0]:
        # Titles are skipped, but not a first row with a mistyped time.
        full = [(line, cells) for line, cells in rows if len(cells) == len(header.columns)]
        return header, [line for line, cells in full if any(map(is_number, cells[1:]))]
    if rows and _are_units(units := rows[0][1]):
        pairs = zip(header.columns, units, strict=False)
        columns = [column._replace(unit=unit.strip(" ()[]-=")) for column, unit in pairs]
        if cause := unit_fault(columns):
            raise Refusal(cause, rows[0][0][0])
        rows = rows[1:]
    comments = [line for line in between if is_comment(line[1])]
    return header, sorted(comments + [line for line, _ in rows])


def _are_units(cells: Sequence[str]) -> bool:
    names = any(column.role in ("t", *AXES, *MEASURED) for column in interpret(cells, {}))
    return not names and not any(re.match(r"\W*\d", cell) for cell in cells)


def _diagnosis(attempts: Sequence[Header]) -> Refusal | None:
    """What is wrong with the line that came nearest to being a header."""

    def merit(attempt: Header) -> tuple[int, bool, bool, int]:
        known = {column.role for column in attempt.columns} - {UNKNOWN}
        return len(known), not is_comment(attempt.line[1]), "t" in known, attempt.line[0]

    several = [attempt for attempt in attempts if len(attempt.columns) > 1]
    best = max(several, key=merit, default=None)
    if best is None or (is_comment(best.line[1]) and merit(best)[0] < 1):
        return None
    return Refusal(str(fault(best.columns)), best.line[0])
