"""From bytes to lines, from a line to its cells, and from cells to numbers."""

import contextlib
import csv
import io
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from logkg_jax.base.reading import decode_text
from logkg_jax.tables import errors
from logkg_jax.tables.errors import TableError, check_limit, short_repr

SPACES = " "
# Commas come late because they may be decimal marks, and spaces last because they may be padding.
SEPARATORS = ("\t", ";", ",", "|", SPACES)

_CONTROL_CODES = [chr(code) for code in (*range(9), *range(14, 27), *range(28, 32))]
# A spreadsheet's #N/A and #DIV/0! are values.
_COMMENT = re.compile(r'\s*"?(?:#(?!N/A|NV\b|[A-Z/0]{3,}[!?])|%|//)')
_REMARK = re.compile(r"[\s,;]#(?![0-9A-Z#])")
_QUOTED_OR_WORD = re.compile(r'"([^"]*)"|(\S+)')

_GAPS = {"", "-", "--", ".", "?", "na", "n/a", "#n/a", "#nv", "<na>", "null", "none", "missing"}
# A reading beyond an oscilloscope's range.
_GAPS |= {"∞", "-∞", "+∞"}
_UNSIGNED = r"(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf)"
_COMPLEX = re.compile(rf"(?:([+-]?{_UNSIGNED}) ?(?=[+-]))?(\+-|[+-]?) ?({_UNSIGNED}) ?\*?[ij]m?")
_FORTRAN = re.compile(r"[+-]?\d*\.\d*d[+-]?\d+")

# These search many cells at once, each between two line breaks.
_LEADING = r"\n[+-]?[1-9]\d{0,2}"
_GROUPED = re.compile(
    _LEADING + r"(?:[ '’\xa0\u202f]|([.,])(?=\d{3}[.,]))\d{3}"
    r"(?:(?(1)\1|[ '’\xa0\u202f])\d{3})*(?P<fraction>(?!\1)[.,]\d+)?(?=\n)"
)
_AMBIGUOUS = {mark: re.compile(rf"({_LEADING})[{mark}](\d{{3}})(?=\n)") for mark in ".,"}
_DECIMAL = {
    mark: re.compile(rf"(?!{_AMBIGUOUS[mark].pattern})\n[^\n{mark}]*[{mark}]\d") for mark in ".,"
}


class Line(NamedTuple):
    """A line of a text file or a row of a sheet, counted from 1."""

    number: int
    text: str

    @property
    def is_comment(self) -> bool:
        return _COMMENT.match(self.text) is not None

    def split(self, separator: str, following: Iterable["Line"] = ()) -> list[str]:
        """The cells before any remark. A quoted cell may run on into the `following` lines."""
        text = self.text
        if remark := _REMARK.search(text):
            before = text[: remark.start()]
            text = text if before.count('"') % 2 else before
        if '"' not in text:
            return text.split() if separator == SPACES else text.split(separator)
        if separator == SPACES:
            return [quoted or word for quoted, word in _QUOTED_OR_WORD.findall(text)]
        texts = itertools.chain([text.rstrip(" ")], (" " + line.text for line in following))
        try:
            return next(csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=True))
        except csv.Error as error:
            cause = f"the quotation marks do not pair up ({error})."
            raise TableError(cause, self.number) from None

    def cells(self, separator: str) -> list[str]:
        """As `split`, for what may be prose: a comment has none, and quotes need not pair up."""
        if self.is_comment:
            return []
        try:
            return self.split(separator)
        except TableError:
            return Line(self.number, self.text.replace('"', "")).split(separator)

    def has_only_numbers(self, separator: str) -> bool:
        """Whether it has several numbers, and no words."""
        cells = [cell for cell in self.cells(separator) if cell.strip().lower() not in ("", "nan")]
        is_one_number = separator == "," and re.fullmatch(r"\s*\d+,\d+\s*", self.text)
        return len(cells) > 1 and not is_one_number and all(map(is_number, cells))


def text_lines(data: bytes) -> Iterator[Line]:
    """The lines of a text file that are not blank."""
    text = decode_text(data)
    if text is None or any(code in text for code in _CONTROL_CODES):
        raise TableError("it is damaged, or is not a text table, .xlsx, .npz or NetCDF.")
    check_limit(errors.MAX_LINES, text.count("\n"), "lines")
    _check_ending(text)
    # Files that were joined have a byte order mark each. As bytes, they take the least memory.
    stream = io.BytesIO(text.replace("\ufeff", "").encode())
    del text
    for number, line in enumerate(stream, start=1):
        check_limit(errors.MAX_LINE_LENGTH, len(line), "bytes in one line", number)
        if not line.isspace():
            yield Line(number, line.decode().rstrip("\n"))


def is_number(cell: str) -> bool:
    """Whether a cell is a number, and not a gap, under either decimal mark."""
    try:
        return not np.isnan(to_number(cell)) and "_" not in cell
    except ValueError:
        return False


def is_gap(cell: str) -> bool:
    """Whether a cell is empty, or says that it has no value."""
    return plain_minus(cell.strip().lower()) in _GAPS or cell.strip().lower() == "nan"


def to_number(cell: str) -> complex:
    """One cell's value, taking an ambiguous mark as decimal."""
    return _value(_ungrouped(f"\n{plain_minus(cell.strip())}\n").strip().replace(",", "."))


def plain_minus(text: str) -> str:
    """Typeset minus signs and dashes as hyphens."""
    return text.replace("−", "-").replace("–", "-").replace("—", "-")


class NumberParser:
    """Converts one file's numbers, batch by batch.

    Only a number such as 1,234 or 1.234 is ambiguous. Unless `decimal` says otherwise it is read as
    a fraction, and `check_marks` refuses it if the rest of the file does not agree.
    """

    def __init__(self, decimal: str | None) -> None:
        self._decimal = decimal
        self._certain: set[str] = set()
        self._ambiguous: dict[str, tuple[str, int]] = {}

    def parse(self, cells: list[str], locate: Callable[[int], tuple[int, str]]) -> np.ndarray:
        """The values, with NaN for gaps. `locate` gives the line and heading of a cell's index."""
        text = _ungrouped(plain_minus("\n".join(["", *map(str.strip, cells), ""])))
        for mark in ".,":
            if self._decimal is None and mark in text:
                self._note(mark, text, locate)
            elif self._decimal not in (None, mark):
                text = _AMBIGUOUS[mark].sub(r"\1\2", text)
        # Python would read 1_0 as ten.
        numerals = text.replace(",", ".").replace("_", "__").split("\n")[1:-1]
        with contextlib.suppress(ValueError):
            # `astype` rounds correctly, and `to_numeric` does not.
            return pd.Series(numerals, dtype=object).astype(float).to_numpy()
        values: list[complex] = []
        try:
            values.extend(map(_value, numerals))
        except ValueError:
            line, heading = locate(len(values))
            raise TableError(_not_a_number(cells[len(values)].strip(), heading), line) from None
        return np.array(values)

    def check_marks(self) -> None:
        """Refuse a mark that could still be a separator of thousands."""
        for mark, (numeral, line) in self._ambiguous.items():
            if (self._certain or {"."}) != {mark}:
                raise TableError(
                    f"{numeral!r} could be {numeral.replace(',', '.')} or "
                    f"{numeral.replace(mark, '')}. Say which with decimal=',' or decimal='.'.",
                    line,
                )

    def _note(self, mark: str, text: str, locate: Callable[[int], tuple[int, str]]) -> None:
        if mark not in self._certain and _DECIMAL[mark].search(text):
            self._certain.add(mark)
        if mark not in self._ambiguous and (match := _AMBIGUOUS[mark].search(text)):
            line, _ = locate(text.count("\n", 0, match.start()))
            self._ambiguous[mark] = match[0].strip(), line


def _check_ending(text: str) -> None:
    """Refuse a file cut inside its last number, where losing the exponent changes the size."""
    *complete, last = text[-errors.MAX_LINE_LENGTH :].rsplit("\n", 3)
    if not last.strip() or _COMMENT.match(last):
        return
    if last.endswith("\N{REPLACEMENT CHARACTER}"):
        raise TableError("it is truncated inside a character. If it is complete, add a line break.")
    if len(complete) < 3:
        return
    cells = [re.split(r"[\s,;|]", line[-80:])[-1] for line in (*complete[1:], last)]
    earlier, usual, final = (re.sub(r"\d", "0", re.sub("[+-]", "", cell)) for cell in cells)
    fixed_format = earlier == usual and re.fullmatch(r"0\.0{4,}[eE]0+", usual)
    if fixed_format and final != usual and usual.startswith(final):
        raise TableError(
            f"the file seems truncated, since it ends in {short_repr(cells[-1])} with no line "
            "break. If it is complete, add one.",
            text.count("\n") + 1,
        )


def _ungrouped(text: str) -> str:
    """Without separators of thousands, where they can be nothing else, as in 1,234.5."""

    def digits(match: re.Match[str]) -> str:
        fraction = match["fraction"] or ""
        whole = re.sub(r"[^\d\n+-]", "", match[0].removesuffix(fraction))
        return whole + fraction

    return _GROUPED.sub(digits, text)


def _value(numeral: str) -> complex:
    try:
        return float(numeral)
    except ValueError:
        numeral = numeral.lower()
    if numeral in _GAPS:
        return math.nan
    if _FORTRAN.fullmatch(numeral):
        return float(numeral.replace("d", "e"))
    # Not `complex`, which reads an accountant's negative (0.5) as positive.
    bracketed = numeral.startswith("(") and numeral.endswith(")")
    if match := _COMPLEX.fullmatch(numeral[1:-1] if bracketed else numeral):
        real, sign, imaginary = match.groups()
        return complex(float(real or 0), float(sign[-1:] + imaginary))
    raise ValueError(numeral)


def _not_a_number(cell: str, heading: str) -> str:
    cause = f"{short_repr(cell)} in column {short_repr(heading)} is not a number."
    if cell.startswith("="):
        return f"{cause} No result is stored with this formula: open and save the file in Excel."
    return f"{cause} Leave a gap empty or write nan, and begin a line of remarks with #."
