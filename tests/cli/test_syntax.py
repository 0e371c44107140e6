"""A run file's bytes give the same settings in any encoding, or an error that names the line."""

import codecs

import pytest

from logkg_jax.cli.runfile import syntax
from logkg_jax.cli.runfile.syntax import parse_document

TEXT = """\
[equation]
lam = -0.5  # ± 0.1
[fit]
data = "mesurées.csv"
"""


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        b"# caf\xe9\n" + TEXT.encode(),
        codecs.BOM_UTF8 + b"# caf\xe9\n" + TEXT.encode(),
    ],
    ids=["bom", "crlf", "cr", "utf-8", "utf-16", "utf-16-le", "stray", "bom and stray"],
)
def test_encodings_and_line_ends_make_no_difference(data):
    assert parse_document(data) == {"equation": {"lam": -0.5}, "fit": {"data": "mesurées.csv"}}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "no settings"),
        (TEXT.encode("cp1252"), "fit.data has bytes that make no character.*UTF-8"),
        (b"[grid]\nu0 = exp(-x^2)", "Line 2, .* need quotes"),
        (b"lam = -0,5", "Decimals take a point"),
        (b"dt = .5", "a digit on each side"),
        (b'file = "C:\\Users\\a.npy"', "with / in place of"),
        (b"[initial]\n[initial]", r"repeat \[\[initial\]\]"),
        ('[fit]\ndata = "\ufffd.csv"'.encode(), "fit.data has bytes that make no char"),
        (b"dt = 12:30:00", "dt is a date or a time"),
        (b"cells = 0x" + b"f" * 5000, "too large"),
        (b"\x89HDF\r\n\x1a\n\0", "not a run file"),
        (b"#" * syntax.MAX_FILE_BYTES + b"\n", "at most 1,048,576 bytes"),
        (b"a = " + b"[" * 20 + b"]" * 20, "nested at most 16"),
        (b"a = " + b"[" * 10**5, "nested at most 16"),
        (b"a" + b'.b."c"' * 10**5 + b" = 1", "nested at most 16"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_text(data, message):
    with pytest.raises(ValueError, match=message):
        parse_document(data)
