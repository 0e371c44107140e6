"""Tables in `.xlsx` workbooks."""

import contextlib
import functools
import io
from collections.abc import Callable, Iterator
from typing import Any

import openpyxl  # type: ignore[import-untyped]

from logkg_jax.base.arguments import choice
from logkg_jax.tables import refusals
from logkg_jax.tables.layouts import Traces
from logkg_jax.tables.merged_cells import MergedCells
from logkg_jax.tables.numerals import sure_fraction
from logkg_jax.tables.options import Options
from logkg_jax.tables.refusals import Refusal, at_most, parsing, shown
from logkg_jax.tables.table import find_table, read_table
from logkg_jax.tables.text import Line


def read_workbook(data: bytes, options: Options) -> Traces:
    """The traces on the chosen sheet, or on the only visible sheet that has a header."""

    @functools.cache
    def workbook(results: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)

    with parsing("an .xlsx workbook"):
        tables, failures = {}, []
        for title in _titles(workbook(True).worksheets, options.sheet):
            try:
                with _on_sheet(title):
                    lines = _lines(workbook, title, MergedCells(data, title))
                    tables[title] = find_table(lines, ["\t"], options)
            except Refusal as failure:
                failures.append(failure)
        if len(tables) > 1:
            advice = f"Choose one, as with sheet={next(iter(tables))!r}."
            raise Refusal(f"the sheets {shown(list(tables))} all hold tables. {advice}")
        if not tables:
            raise max(failures, key=lambda failure: failure.line is not None)
        ((title, (header, body)),) = tables.items()
        with _on_sheet(title):
            return read_table(header, body, options, ragged=True)


def _titles(worksheets: list[Any], sheet: str | int | None) -> list[str]:
    titles = [worksheet.title for worksheet in worksheets]
    if sheet is None:
        return [w.title for w in worksheets if w.sheet_state == "visible"] or titles
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        return [titles[sheet]]
    try:
        return [t for t in titles if t.lower() == str(sheet).lower()] or [
            choice("sheet", sheet, titles)
        ]
    except ValueError as error:
        raise Refusal(str(error)) from None


@contextlib.contextmanager
def _on_sheet(title: str) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        refusal.sheet = title
        raise


def _lines(workbook: Callable[[bool], Any], title: str, merged: MergedCells) -> Iterator[Line]:
    """The rows as text with tabs, so that a sheet follows the same rules as any other table."""
    formulas = enumerate(_rows(workbook, title, results=False), start=1)
    cells = 0
    for number, row in enumerate(_rows(workbook, title, results=True), start=1):
        at_most(refusals.MAX_SHEET_ROWS, number, "rows")
        if not row:
            continue
        cells += len(row)
        at_most(refusals.MAX_CELLS, cells, "cells")
        values = merged.filled(number, [cell.value for cell in row])
        # A formula that was never calculated looks like a gap until the sheet is read again.
        if blanks := [
            i for i, cell in enumerate(row) if values[i] is None and _may_be_formula(cell)
        ]:
            sources = next(twin for n, twin in formulas if n == number)
            for index in blanks:
                values[index] = sources[index].value
        text = "\t".join(map(_text, values))
        at_most(refusals.MAX_LINE_LENGTH, len(text), "characters in one row", number)
        if text.strip():
            yield number, text


def _rows(workbook: Callable[[bool], Any], title: str, *, results: bool) -> Iterator[Any]:
    worksheet = workbook(results)[title]
    # Some programs declare a size that is too small, and rows beyond it would be lost.
    worksheet.reset_dimensions()
    yield from worksheet.iter_rows()


def _may_be_formula(cell: Any) -> bool:
    is_stored = hasattr(cell, "row")
    return cell.data_type == "n" and is_stored


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return sure_fraction(value)
    text = " ".join(str(value).replace('"', "'").split())
    # Unquoted, a # would turn the cells after it into a remark.
    return f'"{text}"' if "#" in text else text
