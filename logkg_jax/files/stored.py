"""Arrays that stay on disk."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from logkg_jax.base.memory import require_memory


class StoredArray(NDArrayOperatorsMixin):
    """A read-only array on disk. An index reads, and checks, only the entries that it takes.

    `np.asarray` and arithmetic read all of it, if that fits in memory. So does pickling, which
    gives a NumPy array that no longer needs the file.
    """

    def __init__(
        self, shape: tuple[int, ...], dtype: np.dtype, read: Callable[[int, int], np.ndarray]
    ) -> None:
        self.shape, self.dtype, self._read = shape, dtype, read
        self.ndim, self.size = len(shape), math.prod(shape)
        self.nbytes = self.size * dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, index: Any) -> np.ndarray:
        first, *rest = index if isinstance(index, tuple) and index else (index,)
        if first is Ellipsis and len(rest) < self.ndim and all(map(_is_basic, rest)):
            first, rest = slice(None), [first, *rest]
        if first is Ellipsis or first is None or isinstance(first, tuple):
            return np.asarray(self)[index]
        if not all(map(_is_basic, rest)) or np.ndim(first) > 1:
            return np.asarray(self)[index]
        if isinstance(first, slice):
            return self._gathered(np.arange(*first.indices(len(self))), rest)
        rows = np.arange(len(self))[np.asarray(first) if np.size(first) else []]
        return self._gathered(rows, rest) if rows.ndim else self._gathered(rows[None], rest)[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(target, StoredArray) for target in options.get("out", ())):
            return NotImplemented
        return getattr(ufunc, method)(*map(np.asarray, inputs), **options)

    def __reduce__(self) -> tuple:
        advice = "In place of the result, pass on the name of its file, and load that."
        require_memory(2 * self.nbytes, "Pickling an array on disk", advice)
        return np.asarray, (self[:],)

    def __copy__(self) -> "StoredArray":
        return self

    def __deepcopy__(self, memo: dict) -> "StoredArray":
        return self

    def __repr__(self) -> str:
        return f"StoredArray({self.dtype}{list(self.shape)}, on disk)"

    def _gathered(self, rows: np.ndarray, rest: list[Any]) -> np.ndarray:
        within = (slice(None), *rest)
        shape = (len(rows), *np.empty((0, *self.shape[1:]))[within].shape[1:])
        require_memory(
            math.prod(shape) * self.dtype.itemsize,
            f"{len(rows):,} entries of an array on disk",
            "Take fewer at a time, as in u[-1] or u[::100].",
        )
        result, most = np.empty(shape, self.dtype), rows_per_block(self)
        breaks = np.flatnonzero(np.diff(rows) != 1) + 1
        for begin, end in zip([0, *breaks], [*breaks, len(rows)], strict=True):
            for at in range(begin, end, most):
                count, row = min(most, end - at), int(rows[at])
                result[at : at + count] = self._read(row, row + count)[within]
        return result


def rows_per_block(array: Any, size: int = 2**20) -> int:
    """How many entries of the first axis take about `size` bytes: at least one."""
    return max(1, size // max(1, math.prod(array.shape[1:]) * array.dtype.itemsize))


def joined(like: Any, parts: Sequence[tuple[Any, int]]) -> StoredArray:
    """So many entries from the start of each array, in a row. They are shaped `like` that one's."""

    def read(start: int, stop: int) -> np.ndarray:
        pieces = []
        for array, count in parts:
            if max(start, 0) < min(stop, count):
                pieces.append(array[max(start, 0) : min(stop, count)])
            start, stop = start - count, stop - count
        return np.concatenate(pieces, dtype=like.dtype)

    return StoredArray((sum(count for _, count in parts), *like.shape[1:]), like.dtype, read)


def _is_basic(index: Any) -> bool:
    return index is None or index is Ellipsis or isinstance(index, int | np.integer | slice)
