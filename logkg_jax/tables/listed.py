"""Where the numbers begin, if a list of names stands for all the lines above them."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence

from logkg_jax.tables.columns import SKIPPED, Column, interpret
from logkg_jax.tables.faults import advised, fault, lacking_roles
from logkg_jax.tables.header import Header, opening
from logkg_jax.tables.headings import headings_of
from logkg_jax.tables.numerals import is_gap, is_number
from logkg_jax.tables.preamble import (
    cells_of,
    heading_line,
    only_numbers,
    require_stated_step,
)
from logkg_jax.tables.refusals import MAX_TITLE_LINES, Refusal, shown
from logkg_jax.tables.text import SPACES, Line, is_comment
from logkg_jax.tables.times import GIVE_STEP, Timing


def find_rows(
    lines: Iterator[Line], names: Sequence[str | None], separators: Sequence[str], timing: Timing
) -> tuple[Header, Iterator[Line]]:
    """The header that `names` make, and the lines of the body."""
    columns = interpret([name or "" for name in names], {"": None})
    if cause := fault(columns, is_counted=timing.is_counted):
        counting = f" For rows without times, pass {GIVE_STEP} too."
        is_untimed = not lacking_roles(columns, is_counted=True) and lacking_roles(columns)
        raise Refusal(f"in the argument columns, {cause}{counting if is_untimed else ''}")
    header, seen = Header(columns, (0, ""), separators[0]), list(opening(lines))
    first, header = _first_row(seen, header, separators)
    width = len(cells_of(seen[first], header.separator))
    for index in reversed(range(first)):
        cells = cells_of(seen[index], header.separator)
        if len(cells) == width and _is_faulty_row(cells, header):
            first = index
        elif "".join(cells).strip():
            break
    if first:
        require_stated_step(seen[:first], header.separator, timing)
        _require_every_name(seen[:first], header)
    else:
        _refuse_column_numbers(seen, header)
    _refuse_false_start(seen[first:], header)
    if header.time is None:
        _refuse_settings(seen[first:], header)
    return header, itertools.chain(seen[first:], lines)


def _first_row(
    seen: Sequence[Line], header: Header, separators: Sequence[str]
) -> tuple[int, Header]:
    """The first line with a time and values. Failing that, with only one or the other."""

    def has_values(values: list[str]) -> bool:
        return any(map(is_number, values)) and all(is_number(v) or is_gap(v) for v in values)

    tests: list[Callable[[str, list[str]], bool]] = [
        lambda time, values: is_number(time) and has_values(values),
        lambda time, values: not time.strip() and has_values(values),
        lambda time, values: is_number(time) and any(values),
    ]
    for test, (index, line) in itertools.product(tests, enumerate(seen)):
        rows = {separator: cells_of(line, separator) for separator in separators}
        # Whole rows go first, or "1,2" would be one number and a gap.
        for separator, cells in sorted(rows.items(), key=lambda r: len(r[1]) < len(header.columns)):
            is_prose = len(cells) != len(header.columns) and not only_numbers(line, separator)
            # Splitting at spaces would close up the empty cells between tabs.
            is_shifted = len(cells) < len(header.columns) and line[1].startswith("\t")
            if separator == SPACES and (is_prose or is_shifted):
                continue
            if test(*header.time_and_values(cells)):
                return index, header._replace(separator=separator)
    raise Refusal(
        f"no row in its first {MAX_TITLE_LINES:,} lines has numbers where the argument columns "
        "puts them. If the table begins later, pass skiprows=... too."
    )


def _is_faulty_row(cells: list[str], header: Header) -> bool:
    """Whether a line just above the numbers is a row with a gap or a slip, and no heading."""
    time, values = header.time_and_values(cells)
    if is_number(time) or (not time.strip() and all(is_gap(v) and v.strip() for v in values)):
        return True
    if not time.strip():
        # pandas heads the columns 0, 1, 2, … of a frame that has no names.
        return any(map(is_number, values)) and not all(v.strip().isdecimal() for v in values)
    is_slip = re.search(r"\d\.\d|#", time) or re.fullmatch(r"\D?[\W\d]*\d[\W\d]*\D?", time.strip())
    return bool(is_gap(time) or is_slip) and any(map(is_number, values))


def _require_every_name(above: Sequence[Line], header: Header) -> None:
    """Refuse a list that is shorter than the file's own header: it may be of other columns."""
    used = [index for index, column in enumerate(header.columns) if column.is_used]
    if (line := heading_line(above, header.separator, used)) is None:
        return
    own = interpret(headings_of(line, header.separator), {})
    count = max(index for index, column in enumerate(own, start=1) if column.heading)
    # A sentence has words between its spaces and commas too.
    has_time = own[used[0]].role == "t"
    if header.separator == SPACES or is_comment(line[1]):
        is_title = not has_time or fault(own) is not None
    else:
        is_title = not has_time and ", " in line[1]
    if count > len(header.columns) and not is_title:
        extra = [Column(column.heading, SKIPPED) for column in own[len(header.columns) :]]
        complete = advised([*header.columns, *extra], {}, as_list=True)
        raise Refusal(
            f"it names {count} columns, but the argument columns has {len(header.columns)}. Give "
            f"each a name or drop it, as in {complete}. "
            f"If this line is no header, pass skiprows={above[-1][0]}.",
            line[0],
        )


def _refuse_column_numbers(rows: Sequence[Line], header: Header) -> None:
    """pandas heads unnamed columns 0, 1, 2, …, which would pass for a row. u(0) = 1 is one."""
    first, *below = ([c.strip() for c in cells_of(row, header.separator)] for row in rows[:2])
    labels = list(itertools.dropwhile(lambda cell: not cell, first))
    are_counted = labels == [*map(str, range(len(labels)))]
    has_fractions = any("." in cell for row in below for cell in row)
    if are_counted and has_fractions and len(labels) > (1 if header.time is None else 2):
        raise Refusal(
            f"{shown(labels)} could be column numbers. If they are, pass skiprows={rows[0][0]}. "
            "If this is a row, write its 0 as 0.0.",
            rows[0][0],
        )


def _refuse_false_start(lines: Sequence[Line], header: Header) -> None:
    """Numbers above a line of headings may be settings, or another table."""
    for line, below in itertools.pairwise(lines):
        time, values = header.time_and_values(cells_of(line, header.separator))
        is_heading = not is_number(time) and not any(is_number(v) or is_gap(v) for v in values)
        if is_heading and any(map(is_number, cells_of(below, header.separator))):
            raise Refusal(
                f"{shown(line[1])} is no row of numbers, but follows some. "
                f"If the table begins below it, pass skiprows={line[0]}.",
                line[0],
            )


def _refuse_settings(rows: Sequence[Line], header: Header) -> None:
    """With no time to tell them apart, a line such as "Points, 1000" would pass for a row."""

    def has_label(line: Line) -> bool:
        cells = cells_of(line, header.separator)[:1]
        return any(not is_gap(cell) and not is_number(cell) for cell in cells)

    labelled = list(itertools.takewhile(has_label, rows))
    if labelled and len(labelled) < len(rows) and not header.columns[0].is_used:
        raise Refusal(
            "this could be a setting or a row. If the rows begin with the first line that has no "
            f"such label, pass skiprows={labelled[-1][0]}.",
            rows[0][0],
        )
