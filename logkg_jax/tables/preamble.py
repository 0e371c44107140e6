"""The lines above the numbers: which of them names the columns, and what to advise."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from logkg_jax.tables.columns import SKIPPED, UNKNOWN, Column, interpret
from logkg_jax.tables.faults import (
    LAYOUTS,
    absence,
    advised,
    as_long_table,
    as_probes,
    fault,
    lacking_roles,
)
from logkg_jax.tables.headings import headings_of, is_time_unit
from logkg_jax.tables.numerals import is_gap, is_number, rough_value
from logkg_jax.tables.refusals import Refusal
from logkg_jax.tables.text import SPACES, Line, is_comment, split
from logkg_jax.tables.times import GIVE_STEP, Timing, are_sample_numbers

_ROWS_TO_INSPECT = 200
_COLUMNS_TO_INSPECT = 50


class Numbers(NamedTuple):
    """The first rows of a table, and the lines above them."""

    above: Sequence[Line]
    rows: Sequence[Line]
    separator: str

    def column(self, index: int) -> np.ndarray:
        """The numbers in one column."""
        cells = [cells_of(row, self.separator)[index : index + 1] for row in self.rows]
        return np.array(
            [rough_value(cell[0]).real for cell in cells if cell and is_number(cell[0])]
        )


def cells_of(line: Line, separator: str) -> list[str]:
    """The cells of a line that may be prose, whose quotation marks need not pair up."""
    if is_comment(line[1]):
        return []
    try:
        return split(line, separator)
    except Refusal:
        return split((line[0], line[1].replace('"', "")), separator)


def only_numbers(line: Line, separator: str) -> bool:
    """Whether a line has several numbers, and no words."""
    cells = [cell for cell in cells_of(line, separator) if cell.strip().lower() not in ("", "nan")]
    is_one_number = separator == "," and re.fullmatch(r"\s*\d+,\d+\s*", line[1])
    return len(cells) > 1 and not is_one_number and all(map(is_number, cells))


def heading_line(above: Sequence[Line], separator: str, used: Sequence[int]) -> Line | None:
    """The line just above the numbers, or above their units, if it heads the `used` columns."""

    def heads(line: Line) -> bool:
        headings = headings_of(line, separator)
        return len(headings) > used[-1] and all(headings[i].strip() for i in used[1:] or used)

    def is_setting(line: Line) -> bool:
        """Such as "Scale, 0.01". A whole number may be a channel's."""
        last = headings_of(line, separator)[used[-1]].strip()
        return len(used) == 2 and is_number(last) and not last.isdecimal()

    filled = [line for line in above if "".join(headings_of(line, separator)).strip()]
    candidates = [line for line in filled if not is_comment(line[1])] or filled
    if not candidates or not heads(candidates[-1]):
        return None
    has_units = is_time_unit(headings_of(candidates[-1], separator)[used[0]])
    if has_units and len(candidates) > 1 and heads(candidates[-2]):
        return candidates[-1] if is_setting(candidates[-2]) else candidates[-2]
    return candidates[-1]


def stated_step(above: Sequence[Line], separator: str) -> str | None:
    """The keywords for a header with the columns Start and Increment, whose values lie below."""
    for upper, lower in itertools.pairwise(cells_of(line, separator) for line in above):
        values = {name.strip().casefold(): cell for name, cell in zip(upper, lower, strict=False)}
        cells = [values.get(name, "") for name in ("start", "increment")]
        if all(map(is_number, cells)):
            start, step = (rough_value(cell).real for cell in cells)
            return f"t_start={start!r}, t_step={step!r}"
    return None


def require_stated_step(above: Sequence[Line], separator: str, timing: Timing) -> None:
    """Refuse to take sample numbers for times, if the header says that they are not."""
    if timing.start is None and (keywords := stated_step(above, separator)):
        raise Refusal(
            f"its rows count samples from a Start, by an Increment. Pass {keywords}.",
            above[-1][0],
        )


def diagnosis(
    lines: Sequence[Line],
    separators: Sequence[str],
    renamed: Mapping[str, str | None],
    timing: Timing,
) -> Refusal | None:
    """What to tell of a table that has no usable header, if any of its `lines` have numbers."""
    if (found := _find_numbers(lines, separators)) is None:
        return None
    numbers, used = found
    line, headings = _headings(numbers, used, separators)
    columns = interpret(headings, renamed)
    if line is None or (is_comment(line[1]) and all(c.role == UNKNOWN for c in columns)):
        columns = [Column("", UNKNOWN)] * (used[-1] + 1)
        advice = _advice(numbers, columns, used, timing)
        return Refusal(f"the numbers have no header. {LAYOUTS} {advice}", numbers.rows[0][0])
    # A column of words can be no quantity.
    columns = [
        column._replace(role=SKIPPED) if column.role == UNKNOWN and index not in used else column
        for index, column in enumerate(columns)
    ]
    lacking = lacking_roles(columns, is_counted=timing.is_counted)
    if (not lacking or as_long_table(columns)) and (cause := fault(columns)):
        return Refusal(cause, line[0])
    cause = absence(lacking[0], columns) if lacking else f"its header is unclear. {LAYOUTS}"
    return Refusal(f"{cause} {_advice(numbers, columns, used, timing)}", line[0])


def _find_numbers(
    lines: Sequence[Line], separators: Sequence[str]
) -> tuple[Numbers, list[int]] | None:
    """The last run of rows among the lines, and the columns that have numbers in it."""

    def numeric(line: Line, separator: str) -> list[int]:
        return [i for i, cell in enumerate(cells_of(line, separator)) if is_number(cell)]

    # Settings may stand beside the first rows, so a later one shows the columns better.
    latest = list(reversed(list(enumerate(lines))))
    found = itertools.chain(
        ((i, s) for i, line in latest for s in separators if only_numbers(line, s)),
        ((i, s) for i, line in latest for s in separators if s != SPACES and numeric(line, s)),
    )
    end, separator = next(found, (0, ""))
    if not separator:
        return None
    first, used = end, numeric(lines[end], separator)
    for index in reversed(range(end)):
        cells = cells_of(lines[index], separator)
        own = [i for i in numeric(lines[index], separator) if i >= used[0]]
        # Each channel may have its settings beside it, a number after each name.
        own = [i for i in own if i in used or is_number(cells[i - 1]) or is_gap(cells[i - 1])]
        has_words = any(cell.strip() and not is_number(cell) for cell in cells[: used[0]])
        # A setting such as "Points, 1000" above rows that begin with a separator is no row.
        is_setting = has_words and used[0] == 1 and not cells_of(lines[end], separator)[0].strip()
        if used[0] in own and not is_setting:
            first, used = index, sorted({*used, *own})
        elif own and not "".join(cells[: used[0] + 1]).strip() and index and len(own) < len(used):
            first = index
        elif "".join(cells).strip():
            break
    return Numbers(lines[:first], lines[first : first + _ROWS_TO_INSPECT], separator), used


def _headings(
    numbers: Numbers, used: Sequence[int], separators: Sequence[str]
) -> tuple[Line | None, list[str]]:
    """The header and its cells. `numpy.savetxt` may have given it another separator."""
    for separator in (numbers.separator, *separators):
        if line := heading_line(numbers.above, separator, used):
            headings = headings_of(line, separator)
            is_exact = len(headings) == len(cells_of(numbers.rows[-1], numbers.separator))
            if is_exact or separator == numbers.separator != SPACES:
                return line, headings
    return None, []


def _time_column(numbers: Numbers, columns: list[Column], used: Sequence[int]) -> int | None:
    """The column that is headed so, or else the first, if its numbers rise."""
    if headed := [index for index in used if columns[index].role == "t"]:
        return headed[0]
    used = [index for index in used if columns[index].role != SKIPPED]
    candidates = used[:1]
    if len(used) > 2 and not columns[used[0]].heading and columns[used[1]].heading:
        candidates = used[1::-1] if are_sample_numbers(numbers.column(used[0])) else candidates
    for index in candidates if len(used) > 1 else []:
        values = numbers.column(index)
        if (np.diff(values) >= 0).all() and (len(values) == 1 or np.ptp(values) > 0):
            return index
    return None


def _wide_names(
    numbers: Numbers, columns: list[Column], used: Sequence[int], time: int | None
) -> dict[int, str | None]:
    """The new names that make the columns with numbers those of a wide table."""
    names: dict[int, str | None] = {}
    probes = []
    for index in used[:_COLUMNS_TO_INSPECT]:
        column = columns[index]
        # What has no heading and stands before the times numbers the rows, as in pandas.
        is_index = time is not None and index < time and not column.heading
        if is_index or column.is_renamed or column.role in ("t", "sigma", SKIPPED):
            continue
        if time is not None and np.array_equal(numbers.column(index), numbers.column(time)):
            names[index] = "t"
        elif time is None or not column.position or column.heading.isdecimal():
            probes.append(index)
        elif is_number(column.heading):
            names[index] = f"x={column.heading}"
    return names | as_probes(probes)


def _advice(numbers: Numbers, columns: list[Column], used: Sequence[int], timing: Timing) -> str:
    """The keywords that read the numbers as a wide table."""
    time = _time_column(numbers, columns, used)
    changes = _wide_names(numbers, columns, used, time)
    # A dict could not tell the settings beside a table from its columns.
    beside = [
        i
        for i, c in enumerate(columns)
        if i not in used and c.heading and (c.is_used or i < used[0])
    ]
    changes |= dict.fromkeys(beside)
    keywords = [advised(columns, changes, as_list=bool(beside))]
    if keywords[0].startswith("columns=[") and numbers.above:
        keywords.insert(0, f"skiprows={numbers.above[-1][0]}")
    stated, note = stated_step(numbers.above, numbers.separator), ""
    if stated and timing.start is None:
        keywords.append(stated)
    elif time is None and not timing.is_counted:
        keywords.append(GIVE_STEP)
        note = " No column holds rising times, so give the first time and the interval."
    elif time in changes and not timing.is_counted and are_sample_numbers(numbers.column(time)):
        note = f" If the column t only counts samples, add {GIVE_STEP} too."
    return f"With your probes' positions, pass {', '.join(keywords)}.{note}"
