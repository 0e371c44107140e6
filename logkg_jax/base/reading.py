"""Reading users' files safely: text, NumPy's formats and NetCDF-4.

Libraries are imported where they are needed, since `logkg --help` must not wait for them.
"""

import contextlib
import math
import subprocess
import sys
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

NPY_SIGNATURE = b"\x93NUMPY"

_UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
# Windows' code pages agree on digits and separators, so one serves for all and garbles only words.
# Offered several, chardet mistakes short Western texts for others.
_CODE_PAGE = "cp1252"
_NUMPY = "a NumPy file of numbers"
_PATIENCE_SECONDS = 10

_TRIAL = """
import faulthandler, io, signal, sys
import h5netcdf, h5py

contents = open(sys.argv[2], "rb") if sys.argv[2:] else io.BytesIO(sys.stdin.buffer.read())
print("started", flush=True)
# Where it can be, only the processor's time is counted: a slow disk or a busy machine is no damage.
if hasattr(signal, "setitimer"):
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGPROF])
    signal.setitimer(signal.ITIMER_PROF, float(sys.argv[1]))
else:
    faulthandler.dump_traceback_later(float(sys.argv[1]), exit=True)
with h5netcdf.File(contents, "r", phony_dims="access") as file:
    dict(file.attrs)
    for variable in file.variables.values():
        variable.dimensions, variable.shape, dict(variable.attrs)
        # Text lies in heaps of its own, which have no checksums.
        if "logkg_format" in file.attrs and variable.dtype in (str, object):
            variable[...]
"""


class FormatError(ValueError):
    """What is wrong with a file's contents, worded to follow the file's name and a colon."""


@contextlib.contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Around another library's parser. Those raise almost anything when a file is damaged."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except FormatError:
        raise
    except Exception as error:
        first_line = str(error).partition("\n")[0]
        detail = f"{type(error).__name__}: {first_line[:200]}"
        raise FormatError(f"it is truncated, damaged or not {kind} ({detail}).") from error


def decode_text(data: bytes, *, unicode_only: bool = False) -> str | None:
    """The text in `data`, with `\\n` for every line ending, or `None` if it is no text.

    Bytes that make no character become U+FFFD. Where words must not be garbled, ask for
    `unicode_only`: one stray byte would otherwise make the whole text a code page's.
    """
    import chardet

    # DOS ends a text with Ctrl-Z, which makes a short one look binary.
    sample = data.rstrip(b"\x1a")
    found = chardet.detect(
        sample,
        include_encodings=_UNICODE if unicode_only else [*_UNICODE, _CODE_PAGE],
        no_match_encoding="utf-8",
        max_bytes=max(len(sample), 1),
    )
    if found["encoding"] is None:
        return None
    text = data.decode(found["encoding"], errors="replace").removeprefix("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


class NumpyFile:
    """The arrays in an open `.npy` or `.npz` file, each read on demand and never unpickled.

    Whatever is wrong with the file raises a `FormatError`.

    Attributes:
        names: The arrays' names. That of an `.npy` file's one array is empty.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._archive = None
        self.names = [""]
        if file.read(len(NPY_SIGNATURE)) != NPY_SIGNATURE:
            with parsing(_NUMPY):
                self._archive = zipfile.ZipFile(file)
            members = self._archive.namelist()
            self.names = [name.removesuffix(".npy") for name in members if name.endswith(".npy")]

    def header(self, name: str) -> tuple[tuple[int, ...], "np.dtype"]:
        """An array's shape and type, without reading its values."""
        from numpy.lib import format as npy

        with parsing(_NUMPY), self._open(name) as member:
            if npy.read_magic(member) == (1, 0):
                shape, _, dtype = npy.read_array_header_1_0(member)
            else:
                shape, _, dtype = npy.read_array_header_2_0(member)
        return shape, dtype

    def read(self, name: str, *, max_bytes: int) -> "np.ndarray":
        """An array. One of more than `max_bytes` is refused unread."""
        from numpy.lib import format as npy

        shape, dtype = self.header(name)
        if math.prod(shape) * dtype.itemsize > max_bytes:
            raise FormatError(
                f"{name or 'its array'} has the shape {shape} and the type {dtype}, which make "
                f"more than the limit of {max_bytes:,} bytes."
            )
        with parsing(_NUMPY), self._open(name) as member:
            return npy.read_array(member, allow_pickle=False)

    def _open(self, name: str) -> contextlib.AbstractContextManager[IO[bytes]]:
        if self._archive is not None:
            return self._archive.open(f"{name}.npy")
        self._file.seek(0)
        return contextlib.nullcontext(self._file)


def is_damaged(file: bytes | Path) -> bool:
    """Whether reading a NetCDF-4 file's structure fails, crashes or hangs.

    One damaged byte can send the HDF5 library into an endless loop, which not even Ctrl-C stops,
    so a child process tries it. The answer is False if none can be started.
    """
    command = [sys.executable or "", "-P", "-c", _TRIAL, str(_PATIENCE_SECONDS)]
    contents, name = (file, []) if isinstance(file, bytes) else (b"", [str(file)])
    try:
        # In the terminal's session a Ctrl-C would end it too, and look like damage.
        trial = subprocess.run(
            command + name, input=contents, capture_output=True, check=False, start_new_session=True
        )
    except OSError:
        return False
    return b"started" in trial.stdout and trial.returncode != 0
