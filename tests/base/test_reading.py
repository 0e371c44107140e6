"""Text from bytes, and arrays from NumPy's files."""

import io
import subprocess
import sys

import numpy as np
import pytest

from logkg_jax.base.reading import FormatError, NumpyFile, decode_text

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
@pytest.mark.parametrize("text", ["t,x,u\n", "Größe in µm\nt;x;u\n0;–1;1\xa0234,5\n"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(text, encoding, ending):
    assert decode_text(text.replace("\n", ending).encode(encoding)) == text


@pytest.mark.parametrize("text", ["", "σ", "u = −1", "∞\n"])
def test_short_utf8(text):
    assert decode_text(text.encode()) == text


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_end_of_a_long_text_counts(encoding):
    text = "0.5,1.5\n" * 100_000 + "# 5 µs\n"
    assert decode_text(text.encode(encoding)) == text


@pytest.mark.parametrize(
    ("title", "encoding"), [("Время", "cp1251"), ("Ťažisko", "cp1250"), ("時間、電圧", "cp932")]
)
def test_another_code_page_garbles_only_words(title, encoding):
    assert decode_text(f"{title}\nt,x,u\n0,0,1\n".encode(encoding)).endswith("\nt,x,u\n0,0,1\n")


@pytest.mark.parametrize("encoding", UNICODE)
def test_the_end_mark_of_dos_is_dropped(encoding):
    assert decode_text("t,x,u\r\n0,0,1\r\n\x1a".encode(encoding)) == "t,x,u\n0,0,1\n"


def test_binary_data_is_no_text():
    assert decode_text(np.arange(9.0).tobytes()) is None


def written(save, *arrays, **named):
    save(stream := io.BytesIO(), *arrays, **named)
    return stream.getvalue()


def version_2(stream, array):
    np.lib.format.write_array(stream, array, version=(2, 0))


ARRAY = np.asfortranarray(np.arange(6.0).reshape(2, 3))
FILES = [
    pytest.param(written(np.save, ARRAY), "", id="npy"),
    pytest.param(written(version_2, ARRAY), "", id="npy 2.0"),
    pytest.param(written(np.savez_compressed, u=ARRAY), "u", id="npz"),
]


@pytest.mark.parametrize(("data", "name"), FILES)
def test_arrays_are_read_up_to_a_size(data, name):
    file = NumpyFile(io.BytesIO(data))
    assert file.names == [name]
    assert file.header(name) == ((2, 3), float)
    np.testing.assert_array_equal(file.read(name, max_bytes=48), ARRAY, strict=True)
    with pytest.raises(FormatError, match=r"shape \(2, 3\) .* limit of 47 bytes"):
        file.read(name, max_bytes=47)


@pytest.mark.parametrize(("data", "name"), FILES)
@pytest.mark.parametrize("length", [4, 20, -8])
def test_truncated_arrays_are_refused(data, name, length):
    with pytest.raises(FormatError, match="truncated, damaged or not a NumPy file"):
        NumpyFile(io.BytesIO(data[:length])).read(name, max_bytes=48)


def test_nothing_is_unpickled():
    file = NumpyFile(io.BytesIO(written(np.savez, notes={"a": 1}, u=ARRAY)))
    assert file.read("u", max_bytes=48).sum() == 15
    with pytest.raises(FormatError, match="allow_pickle=False"):
        file.read("notes", max_bytes=48)


def test_importing_loads_no_large_library():
    code = "import sys, logkg_jax.base.reading; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"chardet", "jax", "numpy"} & set(loaded)
