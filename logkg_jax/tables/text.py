"""From bytes to lines, and from a line to its cells."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import TypeAlias

from logkg_jax.tables import refusals
from logkg_jax.tables.refusals import Refusal, at_most, shown

Line: TypeAlias = tuple[int, str]

SPACES = " "
# Commas come late because they may be decimal marks, and spaces last because they may be padding.
SEPARATORS = ("\t", ";", ",", "|", SPACES)
COMMENT_MARKS = "#%/"

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL_CODES = bytes([*range(9), *range(14, 27), *range(28, 32)])
# A spreadsheet's #N/A and #DIV/0! are values.
_COMMENT = re.compile(r'\s*"?(?:#(?!N/A|NV\b|[A-Z/0]{3,}[!?])|%|//)')
_REMARK = re.compile(r"[\s,;]#(?![0-9A-Z#])")
_QUOTED_OR_WORD = re.compile(r'"([^"]*)"|(\S+)')


def lines_of(data: bytes) -> Iterator[Line]:
    """The numbered lines of a text file that are not blank."""
    data = _as_utf8(data).rstrip(b"\x1a").replace(codecs.BOM_UTF8, b"")
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if len(data.translate(None, _CONTROL_CODES)) < len(data):
        raise Refusal("it is damaged, or is not a text table, .xlsx, .npz or NetCDF.")
    at_most(refusals.MAX_LINES, data.count(b"\n"), "lines")
    _check_last_number(data)
    for number, line in enumerate(io.BytesIO(data), start=1):
        if len(line) > refusals.MAX_LINE_LENGTH:
            at_most(refusals.MAX_LINE_LENGTH, len(line), "bytes in one line", number)
        if not line.isspace():
            yield number, line.decode().rstrip("\n")


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def split(line: Line, separator: str, following: Iterable[Line] = ()) -> list[str]:
    """The cells of a line. A quoted cell may run on into the `following` lines."""
    number, text = line
    if "#" in text and (remark := _REMARK.search(text)):
        before = text[: remark.start()]
        text = text if before.count('"') % 2 else before
    if '"' not in text:
        return text.split() if separator == SPACES else text.split(separator)
    if separator == SPACES:
        return [quoted or word for quoted, word in _QUOTED_OR_WORD.findall(text)]
    texts = itertools.chain([text.rstrip(" ")], (" " + more for _, more in following))
    try:
        return next(csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise Refusal(f"the quotation marks do not pair up ({error}).", number) from None


def _as_utf8(data: bytes) -> bytes:
    encoding = next((e for mark, e in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    start = data[:400]
    if encoding is None and start.count(0) > len(start) / 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8").encode()
    except UnicodeDecodeError:
        if encoding:
            raise Refusal(f"it is truncated, or is not the {encoding} text it seems.") from None
    # Code pages agree on digits and separators, so the wrong one can garble only words.
    return data.decode("cp1252", errors="replace").encode()


def _check_last_number(data: bytes) -> None:
    """Refuse a file cut inside its last number, where losing the exponent changes the size."""
    *complete, last = data[-refusals.MAX_LINE_LENGTH :].decode(errors="ignore").rsplit("\n", 3)
    if len(complete) < 3 or not last.strip() or is_comment(last):
        return
    cells = [re.split(r"[\s,;|]", line[-80:])[-1] for line in (*complete[1:], last)]
    earlier, usual, final = (re.sub(r"\d", "0", re.sub("[+-]", "", cell)) for cell in cells)
    fixed_format = earlier == usual and re.fullmatch(r"0\.0{4,}[eE]0+", usual)
    if fixed_format and final != usual and usual.startswith(final):
        raise Refusal(
            f"the file seems truncated, since it ends in {shown(cells[-1])} with no line break. "
            "If it is complete, add one.",
            data.count(b"\n") + 1,
        )
