"""The grid of values that a sweep's `over` describes."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from logkg_jax.base.arguments import is_from, must_be, with_gaps
from logkg_jax.base.arrays import is_key, is_traced, to_scalar
from logkg_jax.base.labels import AXES, RADIUS

# An array of up to one number per axis is its own label.
_MAX_PRINTED = 3


@dataclasses.dataclass(frozen=True)
class Axes:
    """For each dimension, the names that move along it and their values.

    Members are numbered in C order.
    """

    dimensions: dict[str, dict[str, list[Any]]]

    @classmethod
    def parse(cls, over: Any) -> "Axes":
        """Check `over`."""
        if not isinstance(over, Mapping):
            raise TypeError(must_be("over", 'a dict such as {"eps": [0.1, 0.01]}', over))
        if not over:
            raise ValueError("over must name at least one value to sweep, but was empty.")
        columns = [_columns(key, values) for key, values in over.items()]
        names = [name for key in over for name in ([key] if isinstance(key, str) else key)]
        # A tuple's dimension is named by joining its names.
        names += ["_".join(each) for each in columns if len(each) > 1]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"Each name may appear once in over, but {name!r} is repeated.")
        return cls({"_".join(each): each for each in columns})

    @property
    def names(self) -> list[str]:
        return [name for columns in self.dimensions.values() for name in columns]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(next(iter(columns.values()))) for columns in self.dimensions.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def values(self, member: int) -> dict[str, Any]:
        """One member's values."""
        positions = zip(self.dimensions.values(), np.unravel_index(member, self.shape), strict=True)
        return {name: column[i] for columns, i in positions for name, column in columns.items()}

    def column(self, name: str) -> tuple[list[Any], np.ndarray]:
        """The values of `name`, and each member's index among them."""
        axis, columns = next((i, c) for i, c in enumerate(self.dimensions.values()) if name in c)
        return columns[name], np.unravel_index(np.arange(self.size), self.shape)[axis]

    def distinct(self, names: Iterable[str]) -> tuple[list[dict[str, Any]], np.ndarray]:
        """The combinations of the swept ones of `names`, and each member's index among them."""
        columns = {name: self.column(name) for name in names if name in self.names}
        keys = np.zeros(self.size, int)
        for values, index in columns.values():
            keys = np.unique(
                keys * len(values) + _first_places(values)[index], return_inverse=True
            )[1]
        _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
        found = [{name: values[at[i]] for name, (values, at) in columns.items()} for i in firsts]
        return found, which


def _first_places(values: list[Any]) -> np.ndarray:
    """For each value, where the same number or text first stands."""
    places: dict[Any, int] = {}
    keys = ((type(x), x) if isinstance(x, int | float | str) else i for i, x in enumerate(values))
    return np.array([places.setdefault(key, i) for i, key in enumerate(keys)])


def labels(values: list[Any]) -> np.ndarray:
    """Values as coordinates: numbers and text as they are, and anything else as text."""
    if all(isinstance(value, int | float | complex) for value in values):
        return np.array(values)
    return np.array([_text(value, place) for place, value in enumerate(values)])


def _text(value: Any, place: int) -> str:
    """What has no name and would not print in a line is known by its place in the list."""
    if is_key(value):
        return f"key {place}"
    if getattr(value, "size", 0) > _MAX_PRINTED:
        return f"array {place}"
    text = getattr(value, "__name__", str(value))
    if "\n" in text or "<lambda>" in text[1:]:
        return f"{type(value).__name__} {place}"
    return f"lambda {place}" if text == "<lambda>" else text


def _columns(key: Any, given: Any) -> dict[str, list[Any]]:
    names = (key,) if isinstance(key, str) else key
    if not isinstance(names, tuple) or not names or not all(isinstance(n, str) for n in names):
        raise TypeError(must_be("each key of over", "a name, or a tuple of names", key))
    label = f"over[{key!r}]"
    rows = [given] if isinstance(given, jax.core.Tracer) else _listed(given)
    if is_traced(rows):
        raise TypeError(f"{label} is traced. Inside JAX transformations, use solve_batch.")
    if rows is None:
        raise TypeError(must_be(label, "a list of values", given))
    if not rows:
        raise ValueError(f"{label} must have at least one value, but was empty.")
    if isinstance(key, str):
        return {key: rows}
    for row in rows:
        if len(_listed(row) or []) != len(names):
            raise ValueError(must_be(f"each entry of {label}", f"{len(names)} values", row))
    columns = dict(zip(names, map(list, zip(*map(_listed, rows), strict=True)), strict=True))
    # An array of (dt, cells) pairs has made floats of the counts.
    for name in columns.keys() & {"cells", "steps"}:
        columns[name] = [
            int(x) if isinstance(x, float) and x.is_integer() else x for x in columns[name]
        ]
    return columns


def _listed(given: Any) -> Any:
    if is_from("xarray", given, "DataArray") and given.ndim > 1:
        # Fields keep their labels, and the members lie along whichever dimension is no axis.
        members = [dim for dim in given.dims if str(dim).casefold() not in (*AXES, RADIUS)]
        return list(given.transpose(*members[:1], ...))
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        return None
    if is_key(given):
        return list(given) if jax.typeof(given).ndim else None
    if hasattr(given, "ndim"):
        given = with_gaps(given)
        if given.ndim == 1 and given.dtype.kind in "biufc":
            return given.tolist()
        return list(map(to_scalar, given)) if given.ndim else None
    return list(map(to_scalar, given))
