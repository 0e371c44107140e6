"""Finding the header among titles and comments, and the separator of the rows below it."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from logkg_jax.tables import refusals
from logkg_jax.tables.columns import (
    ROW_NUMBERS,
    UNKNOWN,
    Column,
    interpret,
    is_wide,
    require_headings,
)
from logkg_jax.tables.faults import fault, unit_fault
from logkg_jax.tables.headings import headings_of, is_time_unit, stacked_headings
from logkg_jax.tables.numerals import is_gap, is_number
from logkg_jax.tables.preamble import cells_of, diagnosis, only_numbers, require_stated_step
from logkg_jax.tables.refusals import Refusal, at_most
from logkg_jax.tables.text import SPACES, Line, is_comment
from logkg_jax.tables.times import Timing

# A pivoted frame's header has a line for the quantity, for each axis and for t.
_MAX_LEVELS = 5


class Header(NamedTuple):
    """The columns, the line that names them, and how to split the rows."""

    columns: list[Column]
    line: Line
    separator: str

    @property
    def time(self) -> int | None:
        """The index of the column of times, if there is one."""
        return next((i for i, column in enumerate(self.columns) if column.role == "t"), None)

    def time_and_values(self, cells: Sequence[str]) -> tuple[str, list[str]]:
        """A row's cell for the time, and its others that are in use. What it lacks is empty."""
        row = [*cells, *[""] * (len(self.columns) - len(cells))]
        values = [row[i] for i, c in enumerate(self.columns) if c.is_used and c.role != "t"]
        return "" if self.time is None else row[self.time], values


def find_header(
    lines: Iterator[Line],
    renamed: Mapping[str, str | None],
    separators: Sequence[str],
    timing: Timing,
) -> tuple[Header, Iterator[Line]]:
    """The last line that makes a header before the numbers begin, and the lines of the body."""
    header, upcoming = None, opening(lines)
    seen: list[Line] = []
    attempts: list[Header] = []
    for line in upcoming:
        if header and (found := _fitted_to(line, header, separators, timing)):
            require_headings(renamed, _headings_up_to(header, seen))
            require_stated_step(seen, header.separator, timing)
            found, body = _after_units(found, [old for old in seen if old > header.line])
            return found, itertools.chain(body, [line], lines)
        seen.append(line)
        if header and is_comment(line[1]) > is_comment(header.line[1]):
            continue
        readings = [_reading(seen, s, renamed, first=header is None) for s in separators]
        if usable := next((r for r in readings if _is_usable(r, timing)), None):
            header = usable
        elif header is None and any(only_numbers(line, s) for s in separators):
            break
        else:
            attempts += readings
    if header and _has_headed_time(header):
        # The body's own checks will say why none of these lines has a time.
        return header, itertools.chain((line for line in seen if line > header.line), lines)
    refusal = diagnosis([*seen, *upcoming], separators, renamed, timing)
    raise refusal or _nearest_header(attempts)


def opening(lines: Iterator[Line]) -> Iterator[Line]:
    """The lines in which a header is sought."""
    characters = 0
    for line in itertools.islice(lines, refusals.MAX_TITLE_LINES + 2):
        yield line
        characters += len(line[1])
        if characters > refusals.MAX_LINE_LENGTH:
            return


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
    upper = interpret(cells_of(line, separator)[: len(probes)], {})
    headed = [bool(a.heading) for a, b in zip(upper, probes, strict=False) if b.position]
    is_title = len(headed) < 2 and not any(column.role == "t" for column in upper)
    return sum(headed) == sum(bool(probe.position) for probe in probes) and not is_title


def _headings_up_to(header: Header, seen: Sequence[Line]) -> list[str]:
    """The header's own headings, and those on the lines that may be its upper levels."""
    above = [line for line in seen if line < header.line][1 - _MAX_LEVELS :]
    upper = [heading for line in above for heading in headings_of(line, header.separator)]
    return [column.heading for column in header.columns] + upper


def _is_usable(reading: Header, timing: Timing) -> bool:
    # Split at its spaces, "Time Tags,Channel 1" would have a time and a probe at 1.
    is_cut = any(c.role == UNKNOWN and re.search(r"\S[,;]\S", c.heading) for c in reading.columns)
    if reading.separator == SPACES and is_cut and is_wide(reading.columns):
        return False
    if reading.time is None:
        # Without a heading for the time, a row of numbers could pass for one of positions.
        is_row = any(is_number(c.heading) and not c.is_renamed for c in reading.columns)
        if is_row or not timing.is_counted:
            return False
    return not fault(reading.columns, is_counted=timing.is_counted)


def _has_headed_time(header: Header) -> bool:
    return header.time is None or bool(header.columns[header.time].heading)


def _fitted_to(
    line: Line, header: Header, separators: Sequence[str], timing: Timing
) -> Header | None:
    """The header with the separator of `line`, if that is a row of data.

    The two may differ: `numpy.savetxt` writes whatever header it is given.
    """
    width = len(header.columns)
    # Below semicolons or tabs, commas are more likely to be decimal marks.
    if header.separator in ";\t" and width > 1 and not is_comment(header.line[1]):
        separators = [s for s in separators if s != ","]
    rows = {s: cells_of(line, s) for s in (header.separator, *separators)}

    def is_row(cells: list[str]) -> bool:
        time, values = header.time_and_values(cells)
        may_lack_time = timing.is_counted and _has_headed_time(header) and not time.strip()
        return is_number(time) or (may_lack_time and any(map(is_number, values)))

    timed = {s: row for s, row in rows.items() if is_row(row)}
    own = rows[header.separator]
    if header.separator in timed and len(own) >= width and not "".join(own[width:]).strip():
        return header
    # This row lacks its time. If it were split at spaces, another cell would fill the gap.
    time, values = header.time_and_values(own)
    lacks_time = header.time is not None and not time.strip() and len(own) > header.time
    if header.separator != SPACES and lacks_time and len(own) <= width and any(values):
        return header if header.separator in timed else None
    # pandas leaves blank the heading of its row numbers.
    is_indented = header.separator == SPACES and header.line[1].startswith(" ")
    if is_indented and len(own) == width + 1 and own[0] == "0":
        return header._replace(columns=[Column("", ROW_NUMBERS), *header.columns])
    for separator, row in timed.items():
        if len(row) == width and not any(cell.endswith((",", ";")) for cell in row):
            return header._replace(separator=separator)
    if header.separator in timed:
        return header
    return next((header._replace(separator=s) for s in timed if only_numbers(line, s)), None)


def _after_units(header: Header, between: list[Line]) -> tuple[Header, list[Line]]:
    """Sort out the lines between the header and the first row that has a time."""
    rows = [(line, cells_of(line, header.separator)) for line in between]
    rows = [(line, cells) for line, cells in rows if "".join(cells).strip()]
    if rows and _are_units(units := rows[0][1], header):
        pairs = zip(header.columns, units + [""] * len(header.columns), strict=False)
        columns = [column._replace(unit=unit.strip(" ()[]-=")) for column, unit in pairs]
        if cause := unit_fault(columns):
            raise Refusal(cause, rows[0][0][0])
        rows = rows[1:]
    comments = [line for line in between if is_comment(line[1])]
    return header, sorted(comments + [line for line, _ in rows])


def _are_units(cells: Sequence[str], header: Header) -> bool:
    time, values = header.time_and_values(cells)
    if is_time_unit(time):
        return not any(map(is_number, values))
    # Where samples are counted, a first row of gaps is one of them.
    if not time.strip() and all(map(is_gap, values)) and "".join(values).strip():
        return False
    names = any(column.is_used for column in interpret(cells, {}))
    return not names and not any(re.match(r"\W*\d", cell) for cell in cells)


def _nearest_header(attempts: Sequence[Header]) -> Refusal:
    """What is wrong with the line that came nearest to being a header, where none has numbers."""

    def merit(attempt: Header) -> int:
        return len({column.role for column in attempt.columns} - {UNKNOWN})

    several = [attempt for attempt in reversed(attempts) if len(attempt.columns) > 1]
    best = max(several, key=merit, default=None)
    advice = "If the table begins further down, pass skiprows=... to reach it."
    if best is not None and (cause := fault(best.columns)):
        return Refusal(f"{cause} No numbers were found either. {advice}", best.line[0])
    return Refusal(f"it has no header in its first {refusals.MAX_TITLE_LINES:,} lines. {advice}")
