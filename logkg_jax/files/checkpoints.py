"""What there is of a run that is still being written, or was cut off.

Its checkpoint is a solution with no frames and no entries in its records. On each time axis the
first entries are `inherited` from the file that is being extended, and the `written` ones follow.
"""

import contextlib
import dataclasses
import io
import math
import os
import threading
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from logkg_jax.files import paths
from logkg_jax.files.document import Document, StoredArray, Variable, joined, values_checksum
from logkg_jax.files.paths import write_all
from logkg_jax.files.reading import DAMAGED, UnreadableFile, read
from logkg_jax.files.solutions import time_axes


def latest(path: Path, *, trusted: bool = False) -> Document:
    """The document of `path`: up to its checkpoint if it has one, and otherwise the file's."""
    if path.suffix == paths.SUFFIX and path.is_dir():
        raise UnreadableFile(path, f"it is a run's folder. Give the run's own name, {path.stem}")
    checkpoint = paths.checkpoint_of(path)
    if checkpoint.exists():
        try:
            return _assembled(read(checkpoint, trusted=trusted), path)
        except (FileNotFoundError, UnreadableFile):
            # The run may have finished just now.
            if checkpoint.exists():
                raise
    document = read(path, trusted=trusted)
    if document.kind == "checkpoint":
        raise UnreadableFile(path, "it is only a checkpoint. Give the name of the run's output")
    return document


def is_unfinished(document: Document) -> bool:
    """Whether it is a run short of its planned end, or a sweep with members still to run."""
    if document.kind == "sweep" and "status" in document.variables:
        return "pending" in document["status"].ravel().tolist()
    status = document.settings.get("run", {}).get("status")
    return is_from_checkpoint(document) or status == "unfinished"


def is_from_checkpoint(document: Document) -> bool:
    """Whether it was put together from a run's folder."""
    return "progress" in document.settings


def series_of(document: Document) -> dict[str, Variable]:
    """The variables that grow as a run goes."""
    axes = time_axes(document)
    return {name: v for name, v in document.variables.items() if v.dims and v.dims[0] in axes}


def rows_files(document: Document, path: Path) -> dict[str, Path]:
    """Where the written entries of each series lie. Records' names need not suit a file system."""
    names = sorted(series_of(document))
    return {name: paths.folder_of(path) / f"{i}.rows" for i, name in enumerate(names)}


def lineage(document: Document, counts: dict[str, int]) -> int:
    """A checksum of so many entries of the one-dimensional series, to know a file again."""
    total = 0
    for _, variable in sorted(series_of(document).items()):
        if len(variable.dims) == 1:
            total = values_checksum(variable.data[: counts[variable.dims[0]]], total)
    return total


class Rows:
    """The file at `path`, whose entries are `like` those of that array.

    Each entry is followed by its checksum. A crash can spoil only entries that no checkpoint counts
    yet, whereas an append to HDF5 can spoil the whole file.
    """

    def __init__(self, path: Path, like: Any, *, writable: bool = False) -> None:
        if writable:
            path.touch()
        self._path, self._file = path, io.FileIO(path, "r+" if writable else "r")
        self.close = weakref.finalize(self, self._file.close)
        # Threads share the file's position.
        self._position = threading.Lock()
        self._shape, self._dtype = like.shape[1:], np.dtype(like.dtype).newbyteorder("<")
        self._width = math.prod(self._shape) * self._dtype.itemsize + 4

    def put(self, first: int, entries: np.ndarray) -> None:
        """Write entries from the place `first` on."""
        entries = np.ascontiguousarray(entries, self._dtype)
        content = entries.reshape(len(entries), -1).view(np.uint8)
        self._file.seek(first * self._width)
        write_all(self._file, np.hstack([content, _sums(first, content)]).data)

    def sync(self) -> None:
        """Wait until all that was put is on the disk."""
        os.fsync(self._file.fileno())

    def array(self, count: int) -> StoredArray:
        """The first `count` entries."""
        if os.fstat(self._file.fileno()).st_size < count * self._width:
            raise UnreadableFile(self._path, DAMAGED)
        return StoredArray((count, *self._shape), self._dtype, self._read)

    def _read(self, start: int, stop: int) -> np.ndarray:
        with self._position:
            self._file.seek(start * self._width)
            rows = np.fromfile(self._file, np.uint8, (stop - start) * self._width)
        if len(rows) == (stop - start) * self._width:
            content, sums = np.hsplit(rows.reshape(-1, self._width), [self._width - 4])
            if np.array_equal(sums, _sums(start, content)):
                return content.copy().view(self._dtype).reshape(stop - start, *self._shape)
        raise UnreadableFile(self._path, DAMAGED)


def _assembled(checkpoint: Document, path: Path) -> Document:
    progress, variables = checkpoint.settings["progress"], dict(checkpoint.variables)
    with contextlib.ExitStack() as on_failure:
        on_failure.callback(checkpoint.close)
        base = None
        if any(progress["inherited"].values()):
            base = read(path) if path.exists() else Document("missing")
            checkpoint.open_files |= base.open_files
            _require_base(base, path, progress)
        for name, file in rows_files(checkpoint, path).items():
            variable, axis = variables[name], variables[name].dims[0]
            inherited, written = progress["inherited"][axis], progress["written"][axis]
            parts = [] if base is None else [(base.variables[name].data, inherited)]
            rows = Rows(file, variable.data)
            checkpoint.open_files[file] = rows.close
            data = joined(variable.data, [*parts, (rows.array(written), written)])
            variables[name] = variable._replace(data=data)
        on_failure.pop_all()
    return dataclasses.replace(checkpoint, kind="solution", variables=variables)


def _require_base(base: Document, path: Path, progress: dict) -> None:
    counts = progress["inherited"]
    same_axes = base.kind == "solution" and {*time_axes(base)} == counts.keys()
    if not same_axes or lineage(base, counts) != progress["lineage"]:
        folder = paths.folder_of(path).name
        cause = f"it is not the file that the run in {folder} extends. Put that back, or delete "
        raise UnreadableFile(path, cause + "the folder")


def _sums(first: int, content: np.ndarray) -> np.ndarray:
    """Each starts from its place, so that an entry in the wrong one is noticed."""
    sums = [values_checksum(row, place) for place, row in enumerate(content, first)]
    return np.array(sums, "<u4")[:, None].view(np.uint8)
