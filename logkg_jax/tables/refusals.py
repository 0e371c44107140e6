"""How a table is refused, and the limits beyond which it is."""

import contextlib
import reprlib
import warnings
from collections.abc import Iterator

import numpy as np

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
shown = _SHORT.repr


class Refusal(Exception):
    """What is wrong with a file. The file's name is added where this is caught."""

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


def refuse_any(bad: np.ndarray, cause: str, lines: np.ndarray | None) -> None:
    """Refuse the first row that has a bad entry. Arrays have indices in place of `lines`."""
    if not bad.any():
        return
    row = int(np.unravel_index(bad.argmax(), bad.shape)[0])
    if lines is None:
        raise Refusal(f"at index {row}, {cause}")
    raise Refusal(cause, int(lines[row]))


def at_most(limit: int, count: int, things: str, line: int | None = None) -> None:
    """Refuse a `count` beyond its `limit`."""
    if count > limit:
        raise Refusal(f"it has more than {limit:,} {things}, which is the limit.", line)


@contextlib.contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Around another library's parser. Those raise almost anything when a file is damaged."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Refusal:
        raise
    except Exception as error:
        detail = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
        raise Refusal(f"it is truncated, damaged or not {kind} ({detail}).") from error
