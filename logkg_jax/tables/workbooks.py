"""The sheets of an `.xlsx` workbook as lines with tabs, which then follow the rules of text."""

import functools
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

import openpyxl  # type: ignore[import-untyped]

from logkg_jax.base.arguments import choice
from logkg_jax.tables import errors
from logkg_jax.tables.cells import Line
from logkg_jax.tables.errors import TableError, check_limit

_MERGED_DOWN = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):\1(\d{1,7})"')


class Workbook:
    """A workbook, read row by row."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._results = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)

    def titles(self, sheet: str | int | None) -> list[str]:
        """The sheets that the argument `sheet` may mean."""
        worksheets = self._results.worksheets
        titles = [worksheet.title for worksheet in worksheets]
        if sheet is None:
            return [each.title for each in worksheets if each.sheet_state == "visible"] or titles
        if isinstance(sheet, int) and 0 <= sheet < len(titles):
            return [titles[sheet]]
        matches = [title for title in titles if title.lower() == str(sheet).lower()]
        try:
            return matches or [choice("sheet", sheet, titles)]
        except ValueError as error:
            raise TableError(str(error)) from None

    def lines(self, title: str) -> Iterator[Line]:
        """A sheet's rows that are not blank."""
        merged, formulas, cell_count = self._merged(title), None, 0
        # By column, the number that is merged down it and its last row.
        repeated: dict[int, tuple[float, int]] = {}
        for number, row in _rows(self._results, title):
            cell_count += len(row)
            check_limit(errors.MAX_SHEET_ROWS, number, "rows", number)
            check_limit(errors.MAX_CELLS, cell_count, "cells")
            values = [cell.value for cell in row]
            if merged and any(value is not None for value in values):
                for column, value in enumerate(values):
                    # A merged heading or remark is not repeated.
                    if isinstance(value, int | float) and (number, column) in merged:
                        repeated[column] = value, merged[number, column]
                    elif value is None and column in repeated and number <= repeated[column][1]:
                        values[column] = repeated[column][0]
            # A formula that was never calculated looks like a gap until the sheet is read again.
            if blanks := [i for i, c in enumerate(row) if values[i] is None and _is_stored(c)]:
                formulas = formulas or _rows(self._formulas, title)
                sources = next(cells for n, cells in formulas if n == number)
                for column in blanks:
                    values[column] = sources[column].value
            text = "\t".join(map(_text, values))
            check_limit(errors.MAX_LINE_LENGTH, len(text), "characters in one row", number)
            if text.strip():
                yield Line(number, text)

    @functools.cached_property
    def _formulas(self) -> openpyxl.Workbook:
        return openpyxl.load_workbook(io.BytesIO(self._data), read_only=True)

    def _merged(self, title: str) -> dict[tuple[int, int], int]:
        """The last row of each cell that is merged downwards, as pandas writes an index (t, x).

        openpyxl tells of these only if it loads a whole workbook, with an object for every cell.
        """
        with zipfile.ZipFile(io.BytesIO(self._data)) as archive:
            book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
            sheet = next(s for s in book.iterfind("{*}sheets/{*}sheet") if s.get("name") == title)
            key = next(value for name, value in sheet.items() if name.endswith("}id"))
            links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
            target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
            xml = archive.read(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"))
        check_limit(errors.MAX_MERGED_CELLS, xml.count(b"mergeCell ref="), "merged cells")
        return {
            (int(first), openpyxl.utils.column_index_from_string(letters.decode()) - 1): int(last)
            for letters, first, last in _MERGED_DOWN.findall(xml)
        }


def _rows(workbook: openpyxl.Workbook, title: str) -> Iterator[tuple[int, tuple]]:
    # Some programs declare a size that is too small, and rows beyond it would be lost.
    workbook[title].reset_dimensions()
    return enumerate(workbook[title].iter_rows(), start=1)


def _is_stored(cell: openpyxl.cell.ReadOnlyCell) -> bool:
    """Whether the file has a numeric cell here, as it does for a formula."""
    return isinstance(cell, openpyxl.cell.ReadOnlyCell) and cell.data_type == "n"


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        # With an exponent, the point of 1.234 cannot separate thousands.
        text = repr(value)
        return text + "e0" if text[-4:-3] == "." and "e" not in text else text
    text = " ".join(str(value).replace('"', "'").split())
    # Unquoted, a # would turn the cells after it into a remark.
    return f'"{text}"' if "#" in text else text
