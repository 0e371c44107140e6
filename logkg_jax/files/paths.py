"""Checking a path before the work starts, and replacing a file in one step."""

import contextlib
import errno
import io
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from logkg_jax.base.arguments import must_be

PathLike = str | os.PathLike[str]
# File systems allow 255, and the folder of an unfinished run has a suffix.
_LONGEST_NAME = 240
_OTHER_FORMATS = {
    "For a table, use pandas.": (
        ".csv .tsv .txt .tex .latex .md .rst .xls .xlsx .xlsm .ods .json .jsonl .toml .yaml .yml "
        ".xml .parquet .feather .arrow .sql .sqlite .db"
    ),
    "xarray reads its arrays.": (
        ".npy .npz .mat .pkl .pickle .joblib .pt .pth .safetensors .zarr .fits .vtk .vti .vtu .xdmf"
    ),
    "For a picture, plot the result.": (
        ".png .jpg .jpeg .tif .tiff .bmp .webp .pdf .eps .ps .pgf .svg .gif .mp4 .avi .mov .mkv "
        ".webm .html .htm"
    ),
    "": ".py .ipynb .sh .log .doc .docx .odt .pptx .zip .tar .tgz .gz .bz2 .xz .zst .7z",
}


def as_path(path: PathLike, name: str = "path") -> Path:
    """The file that `path` means, through any links, so that replacing it keeps them."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(must_be(name, "a file's name", path))
    return Path(os.path.realpath(os.path.expanduser(path)))


def writable(given: PathLike, name: str = "path") -> Path:
    """`as_path`, if a file can be written there. Nothing is changed."""
    path = as_path(given, name)
    if len(os.fsencode(path.name)) > _LONGEST_NAME:
        raise OSError(errno.ENAMETOOLONG, "The file's name is too long", str(path))
    if path.is_dir() or os.fspath(given).endswith(os.sep):
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give a file's name.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {path.parent}.")
    if path.exists() and not path.is_file():
        raise OSError(f"Cannot write {path}: it is a device or a pipe, not a regular file.")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot write {path}: it is read-only.")
    with naming_failure(path), tempfile.TemporaryFile(dir=path.parent):
        return path


def writable_result(given: PathLike, name: str = "path") -> Path:
    """`writable`, unless the suffix promises another format than NetCDF."""
    path, suffix = writable(given, name), Path(given).suffix.lower()
    for advice, suffixes in _OTHER_FORMATS.items():
        if suffix in suffixes.split():
            raise ValueError(
                f"Cannot write {path}: results are NetCDF, so end the name in .nc. {advice}".strip()
            )
    return path


@contextlib.contextmanager
def naming_failure(path: Path, advice: str = "") -> Iterator[None]:
    """Blame `path`, not a temporary file, for a write that the system refuses."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        message = f"Cannot write {path}: {error.strerror}. {advice}".strip()
        raise OSError(error.errno, message) from error


@contextlib.contextmanager
def replacing(path: Path, scratch: Path) -> Iterator[io.FileIO]:
    """A new file in the folder `scratch`, which becomes `path` only once it is whole on disk."""
    temporary = scratch / f".{path.name[:40]}.{secrets.token_hex(6)}.tmp"
    try:
        with io.FileIO(temporary, "x+") as file:
            yield file
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(path, temporary)
        try:
            os.replace(temporary, path)
        except PermissionError as error:
            cause = (
                f"{error.strerror}. Windows cannot replace a file that is open, as it is for a "
                "result whose frames are on disk: delete such results, and close other programs"
            )
            raise PermissionError(error.errno, cause) from error
    finally:
        temporary.unlink(missing_ok=True)
    _sync_folder(path.parent)


def write_all(file: io.FileIO, data: bytes | memoryview) -> None:
    """Write `data`, of which one call may take only a part."""
    rest = memoryview(data).cast("B")
    while rest:
        rest = rest[file.write(rest) :]


def _sync_folder(folder: Path) -> None:
    """Make a renaming survive a power cut, on the systems that can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
