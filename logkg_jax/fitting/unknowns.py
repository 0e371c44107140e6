"""A fit's unknowns, by name for users and as one real vector for optimisers.

On concrete values all of this stays in NumPy, so it never waits for a run.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from logkg_jax.base.arguments import choice, must_be, numbers
from logkg_jax.base.arrays import Numeric, namespace
from logkg_jax.space.grid import Grid, as_plain_fields

# Up to this many numbers, a run for each is cheap.
FEW_UNKNOWNS = 32
# ln ε may fall this far below its guess. Without a floor, one long step would round ε to zero.
_LOG_DEPTH = 50


@dataclasses.dataclass(frozen=True)
class Unknown:
    """One named unknown.

    Attributes:
        wall_nodes: For a field, how many nodes a wall holds at zero, at each end of each axis.
        is_medium: Whether it is a parameter of the equation, which no wall holds.
        has_either_sign: Whether it is another potential's than the logarithm's, even if named eps.
    """

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    wall_nodes: tuple[tuple[int, int], ...] | None
    is_medium: bool = False
    has_either_sign: bool = False

    @classmethod
    def like(
        cls,
        name: str,
        value: np.ndarray,
        grid: Grid,
        is_medium: bool = False,
        has_either_sign: bool = False,
    ) -> Self:
        """The unknown that starts from `value`. With the grid's shape, it is a field."""
        grid = grid.with_even_walls() if is_medium else grid
        ends = [(free.indices(n), n) for free, n in zip(grid.free, grid.shape, strict=True)]
        wall_nodes = tuple((start, n - stop) for (start, stop, _), n in ends)
        is_field = value.shape == grid.shape
        walls = wall_nodes if is_field else None
        return cls(name, value.shape, np.iscomplexobj(value), walls, is_medium, has_either_sign)

    def own_grid(self, grid: Grid) -> Grid:
        """The problem's `grid`, with the walls that this field has."""
        return grid.with_even_walls() if self.is_medium else grid

    @property
    def is_field(self) -> bool:
        return self.wall_nodes is not None

    @property
    def is_few_numbers(self) -> bool:
        """Whether it is a number or a short array, whose entries can each have their own runs."""
        return not self.is_field and self.size <= FEW_UNKNOWNS

    @property
    def is_logarithmic(self) -> bool:
        """ε is fitted through its logarithm, which keeps it positive."""
        return self.name == "eps" and not (self.is_complex or self.has_either_sign)

    @property
    def size(self) -> int:
        """The number of its entries in the vector."""
        return math.prod(map(len, self._free)) * (2 if self.is_complex else 1)

    def flatten(self, value: Numeric) -> Numeric:
        """Its entries, which leave out the walls."""
        return real_vector(value[tuple(slice(axis.start, axis.stop) for axis in self._free)])

    def unflatten(self, entries: Numeric) -> Numeric:
        """The inverse of `flatten`, with zeros on the walls."""
        xp = namespace(entries)
        if self.is_complex and xp is np:
            # Arithmetic would turn an infinite error into NaN.
            entries = np.ascontiguousarray(entries.reshape(2, -1).T).view(complex)
        elif self.is_complex:
            entries = entries[: self.size // 2] + 1j * entries[self.size // 2 :]
        value = entries.reshape([len(axis) for axis in self._free])
        return value if self.wall_nodes is None else xp.pad(value, self.wall_nodes)

    def labels(self) -> list[str]:
        """A name for each of its entries, such as `lam` or `u0[3].imag`."""
        indices = [list(index) or "" for index in itertools.product(*self._free)]
        parts = [".real", ".imag"] if self.is_complex else [""]
        return [f"{self.name}{index}{part}" for part in parts for index in indices]

    @property
    def _free(self) -> list[range]:
        """The indices along each axis that no wall holds."""
        ends = zip(self.shape, self.wall_nodes or [(0, 0)] * len(self.shape), strict=True)
        return [range(before, n - after) for n, (before, after) in ends]


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """All the unknowns, in the order of the vector.

    The arrays `names`, `sizes` and `is_...` tell, for each entry, of the unknown that it is in.
    """

    members: tuple[Unknown, ...]

    def __iter__(self) -> Iterator[tuple[Unknown, slice]]:
        """Each unknown with its part of the vector."""
        start = 0
        for unknown in self.members:
            yield unknown, slice(start, start + unknown.size)
            start += unknown.size

    @functools.cached_property
    def fields(self) -> list[tuple[Unknown, slice]]:
        return [(unknown, part) for unknown, part in self if unknown.is_field]

    @functools.cached_property
    def names(self) -> np.ndarray:
        return self._per_entry([each.name for each in self.members])

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        return self._per_entry([each.size for each in self.members])

    @functools.cached_property
    def is_field(self) -> np.ndarray:
        return self._per_entry([each.is_field for each in self.members])

    @functools.cached_property
    def is_few_numbers(self) -> np.ndarray:
        return self._per_entry([each.is_few_numbers for each in self.members])

    @functools.cached_property
    def is_logarithmic(self) -> np.ndarray:
        return self._per_entry([each.is_logarithmic for each in self.members])

    def labels(self) -> list[str]:
        """A name for each entry."""
        return [label for each in self.members for label in each.labels()]

    def vector(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The vector for these values."""
        entries = np.concatenate([each.flatten(values[each.name]) for each in self.members])
        with np.errstate(divide="ignore"):
            positive = entries[self.is_logarithmic].clip(0)
            logarithms = np.log(positive)
        entries[self.is_logarithmic] = logarithms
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
        return np.exp(np.where(self.is_logarithmic, vector, 0))

    def by_name(self, entries: np.ndarray) -> dict[str, Any]:
        """Entries that are in the values' own units. Single numbers become Python's."""
        arrays = {each.name: each.unflatten(entries[part]) for each, part in self}
        return {name: array if array.ndim else array.item() for name, array in arrays.items()}

    def limits(
        self, bounds: Mapping[str, tuple[Any, Any]], start: np.ndarray, grid: Grid
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds of the vector, from `{name: (lower, upper)}`."""
        if not isinstance(bounds, Mapping):
            raise TypeError(must_be("bounds", 'a dict such as {"lam": (-1, 0)}', bounds))
        for name in bounds:
            choice("each name in bounds", name, [each.name for each in self.members])
        pairs = {each.name: _bounds_of(each, bounds.get(each.name), grid) for each in self.members}
        lower, upper = (self.vector({n: pair[i] for n, pair in pairs.items()}) for i in (0, 1))
        for each, part in self:
            if (lower[part] >= upper[part]).any():
                room = "(lower, upper) with room between"
                if each.is_logarithmic:
                    room += ", above 0"
                raise ValueError(must_be(f"bounds[{each.name!r}]", room, bounds[each.name]))
            if ((start[part] < lower[part]) | (start[part] > upper[part])).any():
                raise ValueError(f"guess[{each.name!r}] must lie within its bounds, but did not.")
        floor = np.where(self.is_logarithmic, start - _LOG_DEPTH, -np.inf)
        return np.maximum(lower, np.where(self.names == "damping", 0, floor)), upper

    def _per_entry(self, facts: ArrayLike) -> np.ndarray:
        return np.repeat(facts, [each.size for each in self.members])


def real_vector(values: Numeric) -> Numeric:
    """Flattened: first the real parts, then any imaginary ones."""
    parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
    return namespace(values).concatenate([part.reshape(-1) for part in parts])


def _bounds_of(unknown: Unknown, given: Sequence[Any] | None, grid: Grid) -> list[np.ndarray]:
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
