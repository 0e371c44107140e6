"""A fit's unknowns, by name for users and as one real vector for optimisers."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from logkg_jax.base.arguments import choice, must_be, numbers
from logkg_jax.base.arrays import Numeric, namespace
from logkg_jax.space.grid import Grid, as_plain_fields

# ln ε may fall this far below its guess. Without a floor, one long step would round ε to zero.
_LOG_DEPTH = 50


@dataclasses.dataclass(frozen=True)
class Unknown:
    """One named unknown. `held` counts a field's nodes, at each end of each axis, on a wall."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    held: tuple[tuple[int, int], ...] | None

    @classmethod
    def like(cls, name: str, value: np.ndarray, grid: Grid) -> "Unknown":
        """The unknown that starts from `value`. With the grid's shape, it is a field."""
        ends = [(free.indices(n), n) for free, n in zip(grid.free, grid.shape, strict=True)]
        held = tuple((start, n - stop) for (start, stop, _), n in ends)
        is_field = value.shape == grid.shape
        return cls(name, value.shape, np.iscomplexobj(value), held if is_field else None)

    @property
    def is_field(self) -> bool:
        return self.held is not None

    @property
    def is_logarithmic(self) -> bool:
        """ε is fitted through its logarithm, which keeps it positive."""
        return self.name == "eps" and not self.is_complex

    @property
    def free_shape(self) -> tuple[int, ...]:
        if self.held is None:
            return self.shape
        return tuple(n - sum(ends) for n, ends in zip(self.shape, self.held, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.free_shape) * (2 if self.is_complex else 1)

    def flatten(self, value: Numeric) -> Numeric:
        """The free entries: first their real parts, then any imaginary ones."""
        if self.held is not None:
            ends = zip(self.shape, self.held, strict=True)
            value = value[tuple(slice(before, n - after) for n, (before, after) in ends)]
        parts = [value.real, value.imag] if self.is_complex else [value]
        return namespace(value).concatenate([part.reshape(-1) for part in parts])

    def unflatten(self, entries: Numeric) -> Numeric:
        """The inverse of `flatten`, with zeros on the walls."""
        xp = namespace(entries)
        if self.is_complex and xp is np:
            # Arithmetic would turn an infinite error into NaN.
            entries = np.ascontiguousarray(entries.reshape(2, -1).T).view(complex)
        elif self.is_complex:
            entries = entries[: self.size // 2] + 1j * entries[self.size // 2 :]
        value = entries.reshape(self.free_shape)
        return value if self.held is None else xp.pad(value, self.held)


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """All the unknowns, in the order of the vector."""

    members: tuple[Unknown, ...]

    def __iter__(self) -> Iterator[tuple[Unknown, slice]]:
        """Each unknown with its part of the vector."""
        start = 0
        for unknown in self.members:
            yield unknown, slice(start, start + unknown.size)
            start += unknown.size

    @property
    def fields(self) -> list[tuple[Unknown, slice]]:
        return [(unknown, part) for unknown, part in self if unknown.is_field]

    def where(self, attribute: str) -> np.ndarray:
        """An attribute of the unknowns, for each entry of the vector."""
        return np.concatenate(
            [np.full(each.size, getattr(each, attribute)) for each in self.members]
        )

    def vector(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The vector for these values."""
        entries = np.concatenate([each.flatten(values[each.name]) for each in self.members])
        logarithmic = self.where("is_logarithmic")
        with np.errstate(divide="ignore"):
            entries[logarithmic] = np.log(np.maximum(entries[logarithmic], 0))
        return entries

    def values(self, vector: Numeric) -> dict[str, Numeric]:
        """The values for this vector."""
        exp = namespace(vector).exp
        return {
            each.name: each.unflatten(exp(vector[part]) if each.is_logarithmic else vector[part])
            for each, part in self
        }

    def slopes(self, vector: np.ndarray) -> np.ndarray:
        """The derivative of each value by its entry of the vector."""
        return np.exp(np.where(self.where("is_logarithmic"), vector, 0))

    def named(self, entries: np.ndarray) -> dict[str, Any]:
        """Entries in the values' own units, by name. Single numbers become Python's."""
        arrays = {each.name: each.unflatten(entries[part]) for each, part in self}
        return {name: array if array.ndim else array.item() for name, array in arrays.items()}

    def limits(self, bounds: Any, start: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds of the vector, from `{name: (lower, upper)}`."""
        if not isinstance(bounds, Mapping):
            raise TypeError(must_be("bounds", 'a dict such as {"lam": (-1, 0)}', bounds))
        for name in bounds:
            choice("each name in bounds", name, [each.name for each in self.members])
        pairs = {each.name: _pair(each, bounds.get(each.name), grid) for each in self.members}
        lower, upper = (self.vector({n: pair[i] for n, pair in pairs.items()}) for i in (0, 1))
        for each, part in self:
            if (lower[part] >= upper[part]).any():
                room = "(lower, upper) with room between" + ", above 0" * each.is_logarithmic
                raise ValueError(must_be(f"bounds[{each.name!r}]", room, bounds[each.name]))
            if ((start[part] < lower[part]) | (start[part] > upper[part])).any():
                raise ValueError(f"guess[{each.name!r}] must lie within its bounds, but did not.")
        floor = np.where(self.where("is_logarithmic"), start - _LOG_DEPTH, -np.inf)
        return np.maximum(lower, np.where(self.where("name") == "damping", 0, floor)), upper


def _pair(unknown: Unknown, given: Any, grid: Grid) -> list[np.ndarray]:
    label = f"bounds[{unknown.name!r}]"
    if given is not None and unknown.is_complex:
        raise ValueError(f"{label} cannot be set: the unknown is complex.")
    if unknown.is_field and isinstance(given, tuple | list):
        given = [as_plain_fields(label, end, grid) for end in given]
    try:
        lower, upper = (None, None) if given is None else given
        ends = [-np.inf if lower is None else lower, np.inf if upper is None else upper]
        pair = [np.broadcast_to(np.asarray(end, float), unknown.shape) for end in ends]
    except (TypeError, ValueError):
        requirement = f"(lower, upper), each None, a number or of shape {unknown.shape}"
        raise ValueError(must_be(label, requirement, given)) from None
    numbers(label, np.sign(pair))
    return [np.vectorize(complex)(end, end) for end in pair] if unknown.is_complex else pair
