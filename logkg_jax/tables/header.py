"""Finding a table among titles and comments: its columns, its separator and its first row.

The columns come from the file's own header, or from a list of names that stands for all the lines
above the numbers.
"""

import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from logkg_jax.tables import errors
from logkg_jax.tables.cells import SPACES, Line, is_gap, is_number
from logkg_jax.tables.columns import (
    ROW_NUMBERS,
    SKIPPED,
    UNKNOWN,
    Column,
    Renames,
    check_renames,
    columns_argument,
    header_problem,
    interpret,
    is_wide,
    missing_roles,
    unit_problem,
)
from logkg_jax.tables.errors import TableError, check_limit, short_repr
from logkg_jax.tables.preamble import (
    check_stated_step,
    diagnose,
    heading_line,
    headings_of,
    is_time_unit,
    stacked_headings,
)
from logkg_jax.tables.traces import STEP_ARGUMENTS, Timing

Names: TypeAlias = Renames | Sequence[str | None]

# A pivoted frame's header has a line for the quantity, for each axis and for t.
_MAX_LEVELS = 5


class Header(NamedTuple):
    """The columns, the line that names them (0 if a list does), and how to split the rows."""

    columns: list[Column]
    line: Line
    separator: str

    @property
    def time(self) -> int | None:
        """The index of the column of times, if there is one."""
        return next((i for i, column in enumerate(self.columns) if column.role == "t"), None)

    @property
    def has_blank_time(self) -> bool:
        """Whether there is a column of times with no heading."""
        return self.time is not None and not self.columns[self.time].heading

    def time_and_values(self, line: Line) -> tuple[str, list[str]]:
        """A row's cell for the time, and its others that are in use. What it lacks is empty."""
        row = [*line.cells(self.separator), *[""] * len(self.columns)]
        values = [row[i] for i, c in enumerate(self.columns) if c.is_used and c.role != "t"]
        return "" if self.time is None else row[self.time], values


def find_table(
    lines: Iterator[Line], separators: Sequence[str], names: Names, skiprows: int, timing: Timing
) -> tuple[Header, Iterator[Line]]:
    """The header of the table in `lines`, and the lines of its body."""
    lines = itertools.dropwhile(lambda line: line.number <= skiprows, lines)
    top, characters = [], 0
    for line in itertools.islice(lines, errors.MAX_TITLE_LINES + 2):
        top.append(line)
        characters += len(line.text)
        if characters > errors.MAX_LINE_LENGTH:
            break
    if isinstance(names, Mapping):
        header, rows = _from_headings(top, separators, names, timing)
    else:
        header, rows = _from_list(top, separators, names, timing)
    if rows and timing.is_counted:
        _check_first_sample(top[: top.index(rows[0])], rows[0], header)
    return header, itertools.chain(rows, lines)


def _check_first_sample(above: list[Line], first: Line, header: Header) -> None:
    """Where the rows are counted, one more or fewer at the start would shift every time."""
    time, values = header.time_and_values(first)
    if time.strip():
        return
    names = columns_argument(header.columns, {}, as_list=True)
    if {value.strip() for value in values} == {"-"}:
        raise TableError(
            "this could be a row of units or a missed sample. If it is units, pass "
            f"skiprows={first.number}, {names}. If not, write nan.",
            first.number,
        )
    # pandas writes a row of gaps as bare separators, and a spreadsheet so writes a blank line.
    if above and not above[-1].text.strip(f'{header.separator}" '):
        raise TableError(
            "this empty row could be a missed sample, which would shift the later times. If it is "
            f"none, pass skiprows={above[-1].number}, {names}. If it is one, write nan.",
            above[-1].number,
        )


def _from_headings(
    lines: list[Line], separators: Sequence[str], renames: Renames, timing: Timing
) -> tuple[Header, list[Line]]:
    """The last line that makes a header before the numbers begin, and the lines of the body."""
    header, start = None, 0
    rejected: list[Header] = []
    for index, line in enumerate(lines):
        if header and (found := _with_separator_of(line, header, separators, timing)):
            levels = lines[: start - 1][1 - _MAX_LEVELS :]
            upper = [h for level in levels for h in headings_of(level, header.separator)]
            check_renames(renames, [column.heading for column in header.columns] + upper)
            check_stated_step(lines[:index], header.separator, timing)
            return found, _without_units(lines[start:index], found) + lines[index:]
        if header and line.is_comment and not header.line.is_comment:
            continue
        above = lines[:index][1 - _MAX_LEVELS :]
        candidates = [_as_header(line, above, s, renames, first=not header) for s in separators]
        if usable := next((each for each in candidates if _is_usable(each, timing)), None):
            header, start = usable, index + 1
        elif header is None and any(map(line.has_only_numbers, separators)):
            break
        else:
            rejected += candidates
    if header and not header.has_blank_time:
        # The body's own checks will say why none of these lines has a time.
        return header, lines[start:]
    raise diagnose(lines, separators, renames, timing) or _no_header(rejected)


def _as_header(
    line: Line, above: list[Line], separator: str, renames: Renames, *, first: bool
) -> Header:
    headings = headings_of(line, separator)
    check_limit(errors.MAX_COLUMNS, len(headings), "columns", line.number)
    columns = interpret(stacked_headings(headings, above, separator, renames), renames)
    # pandas leaves the corner blank if the index has no name. Below a header it would be a gap.
    blanks = len(list(itertools.takewhile(lambda column: not column.heading, columns)))
    only_probes = all(c.position or not c.heading for c in columns) and is_wide(columns)
    if first and blanks and only_probes and not (above and _heads(above[-1], columns, separator)):
        columns[blanks - 1] = Column("", "t")
    return Header(columns, line, separator)


def _heads(line: Line, probes: Sequence[Column], separator: str) -> bool:
    """Whether `line` is a faulty header, which makes values of what seemed to be `probes`."""
    upper = interpret(line.cells(separator)[: len(probes)], {})
    headed = [bool(a.heading) for a, b in zip(upper, probes, strict=False) if b.position]
    is_title = len(headed) < 2 and not any(column.role == "t" for column in upper)
    return sum(headed) == sum(bool(probe.position) for probe in probes) and not is_title


def _is_usable(header: Header, timing: Timing) -> bool:
    # Split at its spaces, "Time Tags,Channel 1" would have a time and a probe at 1.
    is_cut = any(c.role == UNKNOWN and re.search(r"\S[,;]\S", c.heading) for c in header.columns)
    if header.separator == SPACES and is_cut and is_wide(header.columns):
        return False
    if header.time is None:
        # Without a heading for the time, a row of numbers could pass for one of positions.
        is_row = any(is_number(c.heading) and not c.is_renamed for c in header.columns)
        if is_row or not timing.is_counted:
            return False
    return not header_problem(header.columns, is_counted=timing.is_counted)


def _with_separator_of(
    line: Line, header: Header, separators: Sequence[str], timing: Timing
) -> Header | None:
    """The header with the separator of `line`, if that is a row of data.

    The two may differ: `numpy.savetxt` writes whatever header it is given.
    """

    def is_row(separator: str) -> bool:
        time, values = header._replace(separator=separator).time_and_values(line)
        may_lack_time = timing.is_counted and not header.has_blank_time and not time.strip()
        return is_number(time) or (may_lack_time and any(map(is_number, values)))

    width, cells = len(header.columns), line.cells(header.separator)
    # Below semicolons or tabs, commas are more likely to be decimal marks.
    if header.separator in ";\t" and width > 1 and not header.line.is_comment:
        separators = [s for s in separators if s != ","]
    rows = {s: line.cells(s) for s in (header.separator, *separators) if is_row(s)}
    if header.separator in rows and len(cells) >= width and not "".join(cells[width:]).strip():
        return header
    # This row lacks its time. If it were split at spaces, another cell would fill the gap.
    time, values = header.time_and_values(line)
    lacks_time = header.time is not None and not time.strip() and len(cells) > header.time
    if header.separator != SPACES and lacks_time and len(cells) <= width and any(values):
        return header if header.separator in rows else None
    # pandas leaves blank the heading of its row numbers.
    is_indented = header.separator == SPACES and header.line.text.startswith(" ")
    if is_indented and len(cells) == width + 1 and cells[0] == "0":
        return header._replace(columns=[Column("", ROW_NUMBERS), *header.columns])
    for separator, row in rows.items():
        if len(row) == width and not any(cell.endswith((",", ";")) for cell in row):
            return header._replace(separator=separator)
    if header.separator in rows:
        return header
    return next((header._replace(separator=s) for s in rows if line.has_only_numbers(s)), None)


def _without_units(between: list[Line], header: Header) -> list[Line]:
    """The lines between the header and the first time, less empty rows and one of units."""
    filled = [line for line in between if "".join(line.cells(header.separator)).strip()]
    if filled and _are_units(filled[0], header):
        line = filled.pop(0)
        units = itertools.chain(line.cells(header.separator), itertools.repeat(""))
        columns = [column._replace(unit=next(units).strip(" ()[]-=")) for column in header.columns]
        if cause := unit_problem(columns):
            raise TableError(cause, line.number)
    return sorted(filled + [line for line in between if line.is_comment])


def _are_units(line: Line, header: Header) -> bool:
    time, values = header.time_and_values(line)
    if is_time_unit(time):
        return not any(map(is_number, values))
    # Where samples are counted, a first row of gaps is one of them.
    if not time.strip() and all(map(is_gap, values)) and "".join(values).strip():
        return False
    cells = line.cells(header.separator)
    has_names = any(column.is_used for column in interpret(cells, {}))
    return not has_names and not any(re.match(r"\W*\d", cell) for cell in cells)


def _no_header(rejected: Sequence[Header]) -> TableError:
    """What is wrong with the line that came nearest to being a header, where none has numbers."""
    several = [header for header in reversed(rejected) if len(header.columns) > 1]
    best = max(several, key=lambda h: len({c.role for c in h.columns} - {UNKNOWN}), default=None)
    advice = "If the table begins further down, pass skiprows=... to reach it."
    if best is not None and (cause := header_problem(best.columns)):
        return TableError(f"{cause} No numbers were found either. {advice}", best.line.number)
    return TableError(f"it has no header in its first {errors.MAX_TITLE_LINES:,} lines. {advice}")


def _from_list(
    lines: list[Line], separators: Sequence[str], names: Sequence[str | None], timing: Timing
) -> tuple[Header, list[Line]]:
    """The header that `names` make, and the lines of the body."""
    columns = interpret([name or "" for name in names], {"": None})
    if cause := header_problem(columns, is_counted=timing.is_counted):
        if missing_roles(columns) and not missing_roles(columns, is_counted=True):
            cause += f" For rows without times, pass {STEP_ARGUMENTS} too."
        raise TableError(f"in the argument columns, {cause}")
    first, header = _first_row(lines, separators, columns)
    width = len(lines[first].cells(header.separator))
    for index in reversed(range(first)):
        cells = lines[index].cells(header.separator)
        if len(cells) == width and _is_faulty_row(lines[index], header):
            first = index
        elif "".join(cells).strip():
            break
    above, rows = lines[:first], lines[first:]
    if above:
        check_stated_step(above, header.separator, timing)
        _check_name_count(above, header)
    else:
        _check_column_numbers(rows, header)
    _check_false_start(rows, header)
    return header, rows


def _first_row(
    lines: list[Line], separators: Sequence[str], columns: list[Column]
) -> tuple[int, Header]:
    """The first line with a time and values. Failing that, with only one or the other."""

    def has_values(values: list[str]) -> bool:
        return any(map(is_number, values)) and all(is_number(v) or is_gap(v) for v in values)

    tests: list[Callable[[str, list[str]], bool]] = [
        lambda time, values: is_number(time) and has_values(values),
        lambda time, values: not time.strip() and has_values(values),
        lambda time, values: is_number(time) and any(values),
    ]
    for test, (index, line) in itertools.product(tests, enumerate(lines)):
        counts = {separator: len(line.cells(separator)) for separator in separators}
        # Whole rows go first, or "1,2" would be one number and a gap.
        for separator, count in sorted(counts.items(), key=lambda pair: pair[1] < len(columns)):
            is_prose = count != len(columns) and not line.has_only_numbers(separator)
            # Splitting at spaces would close up the empty cells between tabs.
            is_shifted = count < len(columns) and line.text.startswith("\t")
            if separator == SPACES and (is_prose or is_shifted):
                continue
            header = Header(columns, Line(0, ""), separator)
            if test(*header.time_and_values(line)):
                return index, header
    raise TableError(
        f"no row in its first {errors.MAX_TITLE_LINES:,} lines has numbers where the argument "
        "columns puts them. If the table begins later, pass skiprows=... too."
    )


def _is_faulty_row(line: Line, header: Header) -> bool:
    """Whether a line just above the numbers is a row with a gap or a typo, and no heading."""
    time, values = header.time_and_values(line)
    if is_number(time) or (not time.strip() and all(is_gap(v) and v.strip() for v in values)):
        return True
    if not time.strip():
        # pandas heads the columns 0, 1, 2, … of a frame that has no names.
        return any(map(is_number, values)) and not all(v.strip().isdecimal() for v in values)
    is_typo = re.search(r"\d\.\d|#", time) or re.fullmatch(r"\D?[\W\d]*\d[\W\d]*\D?", time.strip())
    return bool(is_gap(time) or is_typo) and any(map(is_number, values))


def _check_name_count(above: list[Line], header: Header) -> None:
    """Refuse a list that is shorter than the file's own header: it may be of other columns."""
    used = [index for index, column in enumerate(header.columns) if column.is_used]
    if (line := heading_line(above, header.separator, used)) is None:
        return
    own = interpret(headings_of(line, header.separator), {})
    count = max(index for index, column in enumerate(own, start=1) if column.heading)
    # A sentence has words between its spaces and commas too.
    has_time = own[used[0]].role == "t"
    if header.separator == SPACES or line.is_comment:
        is_title = not has_time or header_problem(own) is not None
    else:
        is_title = not has_time and ", " in line.text
    if count > len(header.columns) and not is_title:
        extra = [Column(column.heading, SKIPPED) for column in own[len(header.columns) :]]
        complete = columns_argument([*header.columns, *extra], {}, as_list=True)
        raise TableError(
            f"it names {count} columns, but the argument columns has {len(header.columns)}. Give "
            f"each a name or drop it, as in {complete}. "
            f"If this line is no header, pass skiprows={above[-1].number}.",
            line.number,
        )


def _check_column_numbers(rows: list[Line], header: Header) -> None:
    """pandas heads unnamed columns 0, 1, 2, …, which would pass for a row. u(0) = 1 is one."""
    first, *below = ([cell.strip() for cell in row.cells(header.separator)] for row in rows[:2])
    labels = list(itertools.dropwhile(lambda cell: not cell, first))
    are_counted = labels == [*map(str, range(len(labels)))]
    has_fractions = any("." in cell for row in below for cell in row)
    if are_counted and has_fractions and len(labels) > (1 if header.time is None else 2):
        raise TableError(
            f"{short_repr(labels)} could be column numbers. If they are, pass "
            f"skiprows={rows[0].number}. If this is a row, write its 0 as 0.0.",
            rows[0].number,
        )


def _check_false_start(rows: list[Line], header: Header) -> None:
    """Refuse first rows that may be settings, or another table."""

    def has_label(line: Line) -> bool:
        return any(not is_gap(c) and not is_number(c) for c in line.cells(header.separator)[:1])

    for line, below in itertools.pairwise(rows):
        time, values = header.time_and_values(line)
        is_heading = not is_number(time) and not any(is_number(v) or is_gap(v) for v in values)
        if is_heading and any(map(is_number, below.cells(header.separator))):
            raise TableError(
                f"{short_repr(line.text)} is no row of numbers, but follows some. "
                f"If the table begins below it, pass skiprows={line.number}.",
                line.number,
            )
    # With no time to tell them apart, a line such as "Points, 1000" would pass for a row.
    labelled = list(itertools.takewhile(has_label, rows))
    if header.time is None and 0 < len(labelled) < len(rows) and not header.columns[0].is_used:
        raise TableError(
            "this could be a setting or a row. If the rows begin with the first line that has no "
            f"such label, pass skiprows={labelled[-1].number}.",
            rows[0].number,
        )
