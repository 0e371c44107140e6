"""The error that a bad table raises, and the limits on a table's size."""

import reprlib

import numpy as np

from logkg_jax.base.reading import FormatError

MAX_FILE_BYTES = 256 * 2**20
MAX_UNPACKED_BYTES = 512 * 2**20
MAX_LINES = 10_000_000
MAX_SHEET_ROWS = 2**20  # As in Excel.
MAX_MERGED_CELLS = 2_000_000
MAX_LINE_LENGTH = 2_000_000
MAX_TITLE_LINES = 1000
MAX_COLUMNS = 100_000
MAX_CELLS = 50_000_000
MAX_VALUES = 25_000_000

_SHORT = reprlib.Repr()
_SHORT.maxstring, _SHORT.maxlist = 60, 8
short_repr = _SHORT.repr


class TableError(FormatError):
    """What is wrong with a table, and where. The file's name is added where this is caught."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line
        self.sheet: str | None = None

    @property
    def place(self) -> str:
        """Where in the file, to follow its name."""
        if self.sheet is None:
            return f", line {self.line}" if self.line else ""
        return f", sheet {self.sheet!r}" + (f", row {self.line}" if self.line else "")


def check_rows(is_bad: np.ndarray, cause: str, lines: np.ndarray | None) -> None:
    """Refuse the first row that has a bad entry. Arrays have indices in place of `lines`."""
    if not is_bad.any():
        return
    row = int(np.unravel_index(is_bad.argmax(), is_bad.shape)[0])
    if lines is None:
        raise TableError(f"at index {row}, {cause}")
    raise TableError(cause, int(lines[row]))


def check_limit(limit: int, count: int, things: str, line: int | None = None) -> None:
    """Refuse a `count` beyond its `limit`."""
    if count > limit:
        raise TableError(f"it has more than {limit:,} {things}, which is the limit.", line)
