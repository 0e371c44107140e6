"""The rows below the header, as an array."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from logkg_jax.tables import refusals
from logkg_jax.tables.columns import SKIPPED, UNKNOWN, Column, interpret, is_wide
from logkg_jax.tables.faults import advised, fault
from logkg_jax.tables.header import Header
from logkg_jax.tables.headings import headings_of
from logkg_jax.tables.numerals import Numerals, is_number
from logkg_jax.tables.refusals import Refusal, at_most, refuse_any, shown
from logkg_jax.tables.text import SEPARATORS, SPACES, Line, is_comment, split

# Text takes ten times the memory of its numbers, so it is converted in batches.
_BATCH_CELLS = 100_000
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
_NUMBERED_LABEL = re.compile(r'\s*"?#\d')


class Body(NamedTuple):
    """The rows of a table.

    Attributes:
        indices: Which of the header's columns are in use.
        values: Their numbers, of shape (rows, columns).
        lines: Each row's line number.
        others: For each unknown column with a heading, a code for each row's cell. Empty is 0.
    """

    indices: list[int]
    values: np.ndarray
    lines: np.ndarray
    others: dict[int, np.ndarray]


def read_body(header: Header, lines: Iterator[Line], numerals: Numerals, *, ragged: bool) -> Body:
    """The rows in `lines`. A `ragged` table may leave out empty cells at the end of a row."""
    indices = [i for i, c in enumerate(header.columns) if c.role not in (SKIPPED, UNKNOWN)]
    unknown = [i for i, c in enumerate(header.columns) if c.role == UNKNOWN and c.heading]
    columns = [header.columns[index] for index in indices]
    rows = _rows(header, lines, ragged)
    batches, numbers, codes = [], [], []
    while batch := list(itertools.islice(rows, 1 + _BATCH_CELLS // len(header.columns))):
        places = [number for number, _ in batch]
        cells = [row[index] for _, row in batch for index in indices]
        batches.append(_converted(cells, places, columns, numerals))
        numbers.append(np.array(places))
        labels = [hash(row[index].strip()) for _, row in batch for index in unknown]
        codes.append(np.array(labels, np.int64).reshape(len(batch), len(unknown)))
    if all(np.isnan(batch).all() for batch in batches):
        raise Refusal("there are no numbers below the header.", header.line[0])
    values, line_numbers = np.concatenate(batches), np.concatenate(numbers)
    refuse_any(np.isinf(values), "a number is infinite. Write nan for a gap.", line_numbers)
    others = dict(zip(unknown, np.concatenate(codes).T, strict=True))
    return Body(indices, values, line_numbers, others)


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
    comments_checked = cells_read = last = 0
    labels = ("", "")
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
                raise Refusal(_stray(cells, wordy, header.columns), number)
        labels, last = (labels[1], cells[0]), number
        yield number, cells
    if has_labels and labels[0] != labels[1] and labels[1].strip().casefold() in _SUMMARIES:
        advice = f"Begin it with #. If it is data, pass {advised(header.columns, {0: None})}."
        raise Refusal(f"the row {shown(labels[1])} seems to sum up the others. {advice}", last)


def _without_numbers(columns: Sequence[Column]) -> list[int]:
    """The columns where a number would be a lost probe, or a sign that cells have shifted.

    Blank headings on the far left are exempt: pandas puts its index there.
    """
    wide = is_wide(columns)
    named = itertools.dropwhile(lambda pair: not pair[1].heading, enumerate(columns))
    return [i for i, c in named if c.role == UNKNOWN and (wide or not c.heading)]


def _stray(cells: list[str], wordy: list[int], columns: Sequence[Column]) -> str:
    index, *more = (index for index in wordy if is_number(cells[index]))
    if not columns[index].heading:
        return f"{shown(cells[index].strip())} is in column {index + 1}, which has no heading."
    # The examples must not put a second probe where there is one.
    taken = {column.position for column in columns}
    free = (f"x={n}.5" for n in itertools.count() if (f"{n}.5",) not in taken)
    names = dict(zip([index, *more], free, strict=False))
    return (
        f"column {shown(columns[index].heading)} holds numbers, but its heading is not a position. "
        f"Give it its true one, as in {advised(columns, names)}, "
        f"or drop it with {advised(columns, dict.fromkeys(names))}."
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
    elif not header.line[0] and header.separator != ",":
        advice = "Give every column a name, or drop it."
    elif header.separator == ",":
        advice = (
            "Name every column. Decimal commas need quotation marks, or semicolons as separators."
        )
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
