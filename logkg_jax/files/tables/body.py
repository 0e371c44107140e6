"""The rows below the header, as an array."""

import itertools
import operator
import re
from collections.abc import Iterator, Sequence

import numpy as np

from logkg_jax.files.tables import refusals
from logkg_jax.files.tables.columns import SKIPPED, UNKNOWN, Column, fault, interpret, is_wide
from logkg_jax.files.tables.header import Header
from logkg_jax.files.tables.headings import headings_of
from logkg_jax.files.tables.numerals import Numerals, is_number
from logkg_jax.files.tables.refusals import Refusal, at_most, refuse_any, shown
from logkg_jax.files.tables.text import SEPARATORS, SPACES, Line, is_comment, split

# Text takes ten times the memory of its numbers, so it is converted in batches.
_BATCH_CELLS = 100_000
_NUMBERED_LABEL = re.compile(r'\s*"?#\d')


def read_body(
    header: Header, lines: Iterator[Line], numerals: Numerals, *, ragged: bool
) -> tuple[list[Column], np.ndarray, np.ndarray]:
    """The columns in use, their values (rows, columns) and each row's line number.

    A `ragged` table may leave out empty cells at the end of a row.
    """
    indices = [i for i, c in enumerate(header.columns) if c.role not in (SKIPPED, UNKNOWN)]
    columns = [header.columns[index] for index in indices]
    pick = operator.itemgetter(*indices)
    rows = _rows(header, lines, ragged)
    batches, numbers = [], []
    while True:
        cells: list[str] = []
        places: list[int] = []
        for number, row in itertools.islice(rows, 1 + _BATCH_CELLS // len(columns)):
            cells += pick(row)
            places.append(number)
        if not places:
            break
        batches.append(_converted(cells, places, columns, numerals))
        numbers.append(np.array(places))
    if all(np.isnan(batch).all() for batch in batches):
        raise Refusal("there are no numbers below the header.", header.line[0])
    values, line_numbers = np.concatenate(batches), np.concatenate(numbers)
    refuse_any(np.isinf(values), "a number is infinite. Write nan for a gap.", line_numbers)
    filled = ~np.isnan(values).all(axis=1)
    return columns, values[filled], line_numbers[filled]


def _converted(
    cells: list[str], lines: list[int], columns: list[Column], numerals: Numerals
) -> np.ndarray:
    def locate(index: int) -> tuple[int, str]:
        row, column = divmod(index, len(columns))
        return lines[row], columns[column].heading

    return numerals.read(cells, locate).reshape(len(lines), len(columns))


def _rows(header: Header, lines: Iterator[Line], ragged: bool) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number, and one cell for each column."""
    width, separator, header_text = len(header.columns), header.separator, header.line[1]
    wordy = _without_numbers(header.columns)
    has_labels = header.columns[0].role == UNKNOWN and header.columns[0].heading
    comments_checked = cells_read = 0
    for line in lines:
        number, text = line
        if text == header_text:
            continue
        if is_comment(text):
            if has_labels and _NUMBERED_LABEL.match(text):
                raise Refusal(
                    "this could be a comment or a label. Write '# ', or drop the #.", number
                )
            # Checking every comment of a huge file would take minutes.
            if comments_checked < refusals.MAX_TITLE_LINES and len(text) < 2 * len(header_text):
                comments_checked += 1
                _check_comment(line, header)
            continue
        cells = split(line, separator, lines)
        cells_read += max(len(cells), width)
        if cells_read > refusals.MAX_CELLS:
            at_most(refusals.MAX_CELLS, cells_read, "cells")
        if len(cells) != width:
            cells = _resized(cells, header, number, ragged)
        for index in wordy:
            if cells[index] and is_number(cells[index]):
                raise Refusal(_stray(cells[index], index, header.columns[index].heading), number)
        yield number, cells


def _without_numbers(columns: Sequence[Column]) -> list[int]:
    """The columns where a number would be a lost probe, or a sign that cells have shifted.

    Blank headings on the far left are exempt: pandas puts its index there.
    """
    wide = is_wide(columns)
    named = itertools.dropwhile(lambda pair: not pair[1].heading, enumerate(columns))
    return [i for i, c in named if c.role == UNKNOWN and (wide or not c.heading)]


def _stray(cell: str, index: int, heading: str) -> str:
    if not heading:
        return f"{shown(cell.strip())} is in column {index + 1}, which has no heading."
    return (
        f"column {shown(heading)} holds numbers, but its heading is not a position such as x=0.5. "
        f"Give it one with columns={{{shown(heading)}: 'x=0.5'}}, or None there to drop it."
    )


def _resized(cells: list[str], header: Header, number: int, ragged: bool) -> list[str]:
    """A row of another length than the header, if what it lacks or adds cannot matter."""
    width = len(header.columns)
    unused = all(column.role in (SKIPPED, UNKNOWN) for column in header.columns[len(cells) :])
    if len(cells) > width:
        extra = [cell for cell in cells[width:] if cell.strip()]
        harmless = not extra or (ragged and not any(map(is_number, extra)))
    else:
        harmless = ragged or not "".join(cells).strip() or (unused and header.separator != SPACES)
    if harmless:
        return cells[:width] + [""] * (width - len(cells))
    if len(cells) < width:
        advice = "Is the file truncated? Write nan for a gap, and begin a remark with #."
    elif header.separator == ",":
        advice = "Decimal commas need quotation marks, or semicolons between the cells."
    else:
        advice = "Give every column a heading."
    count = "1 cell" if len(cells) == 1 else f"{len(cells)} cells"
    source = f"the header on line {header.line[0]}" if header.line[0] else "the argument columns"
    raise Refusal(f"it has {count}, but {source} has {width}. {advice}", number)


def _check_comment(line: Line, header: Header) -> None:
    """Refuse a second table whose header hides behind a comment's mark."""
    meaning = [(column.role, column.position) for column in header.columns]
    for separator in SEPARATORS:
        headings = headings_of(line, separator)
        columns = interpret(headings, {}) if len(headings) == len(meaning) else []
        if columns and not fault(columns) and [(c.role, c.position) for c in columns] != meaning:
            raise Refusal("a table with other columns begins here. Give each a file.", line[0])
