"""One variable of an unfinished run: a plain file of entries, each followed by its checksum.

A crash can spoil only entries that no checkpoint counts yet. An append to HDF5 can spoil it all.
"""

import io
import math
import os
import threading
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from logkg_jax.files import checksums
from logkg_jax.files.paths import write_all
from logkg_jax.files.reading import DAMAGED, UnreadableFile
from logkg_jax.files.stored import StoredArray


class Rows:
    """The file at `path`, whose entries are `like` those of that array."""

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


def _sums(first: int, content: np.ndarray) -> np.ndarray:
    """Each starts from its place, so that an entry in the wrong one is noticed."""
    sums = [checksums.of_values(row, place) for place, row in enumerate(content, first)]
    return np.array(sums, "<u4")[:, None].view(np.uint8)
