"""Cells that are merged down a column, as pandas writes the t of an index (t, x).

openpyxl tells of these only if it loads a whole workbook, with an object for every cell.
"""

import io
import posixpath
import re
import zipfile
from typing import Any
from xml.etree import ElementTree

from openpyxl.utils import column_index_from_string  # type: ignore[import-untyped]

from logkg_jax.tables import refusals
from logkg_jax.tables.refusals import at_most

_DOWN_ONE_COLUMN = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):\1(\d{1,7})"')


class MergedCells:
    """Those of the sheet `title`. Each keeps its value in its first row alone."""

    def __init__(self, workbook: bytes, title: str) -> None:
        with zipfile.ZipFile(io.BytesIO(workbook)) as archive:
            sheet = archive.read(_member(archive, title))
        at_most(refusals.MAX_MERGED_CELLS, sheet.count(b"mergeCell ref="), "merged cells")
        self._last_rows = {
            (int(match[2]), column_index_from_string(match[1].decode()) - 1): int(match[3])
            for match in _DOWN_ONE_COLUMN.finditer(sheet)
        }
        self._held: dict[int, tuple[float, int]] = {}

    def filled(self, row: int, values: list[Any]) -> list[Any]:
        """A row's values, with the numbers merged into it from above. Give the rows in order."""
        if not self._last_rows or all(value is None for value in values):
            return values
        filled = list(values)
        for column, value in enumerate(values):
            # A merged heading or remark is not repeated.
            if isinstance(value, int | float) and (row, column) in self._last_rows:
                self._held[column] = value, self._last_rows[row, column]
            elif value is None and column in self._held and row <= self._held[column][1]:
                filled[column] = self._held[column][0]
        return filled


def _member(archive: zipfile.ZipFile, title: str) -> str:
    """The name of a sheet's part of the archive."""
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet")
    sheet = next(each for each in sheets if each.get("name") == title)
    key = next(value for name, value in sheet.items() if name.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")
