"""Going through arrays that may not fit in memory, a block of rows at a time."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from logkg_jax.files.document import StoredArray, rows_per_block

Rows: TypeAlias = np.ndarray | StoredArray

# More bytes than this are not copied, but read whenever they are needed.
_MAX_HELD = 2**24


def blocks(array: Rows, start: int = 0, stop: int | None = None) -> Iterator[slice]:
    """Slices of about a megabyte that cover these rows."""
    stop, size = len(array) if stop is None else stop, rows_per_block(array)
    return (slice(first, min(first + size, stop)) for first in range(start, stop, size))


def gathered(read: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> Rows:
    """`read(rows)`, or if that is large, an array that reads its rows on demand."""
    first = read(rows[:1])
    if len(rows) == 1:
        return first
    if first.nbytes * len(rows) <= _MAX_HELD:
        return read(rows)
    shape = (len(rows), *first.shape[1:])
    return StoredArray(shape, first.dtype, lambda start, stop: read(rows[start:stop]))


def extremes(array: Rows) -> np.ndarray:
    """A few values of each row, among which each part of it is lowest and highest."""
    parts: list[Any] = [np.abs, np.real, np.imag] if np.iscomplexobj(array) else [np.abs, np.real]
    found = []
    for block in blocks(array):
        values = array[block].reshape(block.stop - block.start, -1)
        finite, columns = np.isfinite(values), []
        for part in parts:
            numbers = part(values)
            columns.append(np.where(finite, numbers, np.inf).argmin(axis=1))
            columns.append(np.where(finite, numbers, -np.inf).argmax(axis=1))
        found.append(np.take_along_axis(values, np.transpose(columns), axis=1))
    return np.concatenate(found)
