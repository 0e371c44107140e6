"""From the text of cells to numbers."""

import contextlib
import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from logkg_jax.tables.refusals import Refusal, shown

_GAPS = {"", "-", "--", ".", "?", "na", "n/a", "#n/a", "#nv", "<na>", "null", "none", "missing"}
# A reading beyond an oscilloscope's range.
_GAPS |= {"∞", "-∞", "+∞"}
_UNSIGNED = r"(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf)"
_COMPLEX = re.compile(rf"(?:([+-]?{_UNSIGNED}) ?(?=[+-]))?(\+-|[+-]?) ?({_UNSIGNED}) ?\*?[ij]m?")
_FORTRAN = re.compile(r"[+-]?\d*\.\d*d[+-]?\d+")
_SURE_FRACTION = re.compile(r"-?\d+\.\d{3}e0")

# These search many cells at once, each between two line breaks.
_LEADING = r"\n[+-]?[1-9]\d{0,2}"
_GROUPED = re.compile(
    _LEADING + r"(?:[ '’\xa0\u202f]|([.,])(?=\d{3}[.,]))\d{3}"
    r"(?:(?(1)\1|[ '’\xa0\u202f])\d{3})*(?P<fraction>(?!\1)[.,]\d+)?(?=\n)"
)
_DOUBTFUL = {mark: re.compile(rf"({_LEADING})[{mark}](\d{{3}})(?=\n)") for mark in ".,"}
_DECIMAL = {
    mark: re.compile(rf"(?!{_DOUBTFUL[mark].pattern})\n[^\n{mark}]*[{mark}]\d") for mark in ".,"
}


def plain_minus(text: str) -> str:
    """Typeset minus signs and dashes as hyphens."""
    return text.replace("−", "-").replace("–", "-").replace("—", "-")


def sure_fraction(value: float) -> str:
    """The number as text. With an exponent, the point of 1.234 cannot separate thousands."""
    text = repr(value)
    return text + "e0" if text[-4:-3] == "." and "e" not in text else text


def plain_fraction(text: str) -> str:
    """Without the exponent that `sure_fraction` adds, as a user sees it."""
    return text.removesuffix("e0") if _SURE_FRACTION.fullmatch(text) else text


def is_number(cell: str) -> bool:
    """Whether a cell is a number, and not a gap, under either decimal mark."""
    try:
        return not np.isnan(rough_value(cell)) and "_" not in cell
    except ValueError:
        return False


def is_gap(cell: str) -> bool:
    """Whether a cell is empty, or says that it has no value."""
    return plain_minus(cell.strip().lower()) in _GAPS or cell.strip().lower() == "nan"


def rough_value(cell: str) -> complex:
    """A cell's value, if a mark that is in doubt is decimal."""
    return _value(_ungrouped(f"\n{plain_minus(cell.strip())}\n").strip().replace(",", "."))


class Numerals:
    """Reads one file's numbers, batch by batch.

    Only a number such as 1,234 or 1.234 leaves its mark in doubt. Unless `decimal` says otherwise
    it is read as a fraction, and `confirm` refuses it if the rest of the file does not agree.
    """

    def __init__(self, decimal: str | None) -> None:
        self._decimal = decimal
        self._certain: set[str] = set()
        self._doubtful: dict[str, tuple[str, int]] = {}

    def read(self, cells: Sequence[str], locate: Callable[[int], tuple[int, str]]) -> np.ndarray:
        """The values, with NaN for gaps. `locate` gives the line and heading of a cell's index."""
        text = _ungrouped(plain_minus("\n".join(["", *map(str.strip, cells), ""])))
        for mark in ".,":
            if self._decimal is None and mark in text:
                self._note(mark, text, locate)
            elif self._decimal not in (None, mark):
                text = _DOUBTFUL[mark].sub(r"\1\2", text)
        # Python would read 1_0 as ten.
        numerals = text.replace(",", ".").replace("_", "__").split("\n")[1:-1]
        with contextlib.suppress(ValueError):
            return np.fromiter(map(float, numerals), float, len(numerals))
        values: list[complex] = []
        try:
            values.extend(map(_value, numerals))
        except ValueError:
            line, heading = locate(len(values))
            raise Refusal(_not_a_number(cells[len(values)].strip(), heading), line) from None
        return np.array(values)

    def confirm(self) -> None:
        """Refuse a mark that could still be a separator of thousands."""
        for mark, (numeral, line) in self._doubtful.items():
            if (self._certain or {"."}) != {mark}:
                raise Refusal(
                    f"{numeral!r} could be {numeral.replace(',', '.')} or "
                    f"{numeral.replace(mark, '')}. Say which with decimal=',' or decimal='.'.",
                    line,
                )

    def _note(self, mark: str, text: str, locate: Callable[[int], tuple[int, str]]) -> None:
        if mark not in self._certain and _DECIMAL[mark].search(text):
            self._certain.add(mark)
        if mark not in self._doubtful and (match := _DOUBTFUL[mark].search(text)):
            line, _ = locate(text.count("\n", 0, match.start()))
            self._doubtful[mark] = match[0].strip(), line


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
    cause = f"{shown(cell)} in column {shown(heading)} is not a number."
    if cell.startswith("="):
        return f"{cause} No result is stored with this formula: open and save the file in Excel."
    return f"{cause} Leave a gap empty or write nan, and begin a line of remarks with #."
