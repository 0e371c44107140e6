"""Putting an array from xarray or pandas in order by its dimensions' names and coordinates."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from logkg_jax.base.arguments import is_from, numbers, with_gaps
from logkg_jax.base.arrays import Numeric, is_traced

AXES = ("x", "y", "z")
RADIUS = "r"
UNNAMED = ""

# Every name of a dimension, with the coordinates of that name if it has any.
Dimension: TypeAlias = dict[str, np.ndarray | None]

_SYNONYMS = {"time": "t", "times": "t", "position": "x", "positions": "x", "pos": "x"}
_SYNONYMS["probes"] = "probe"
# Coordinates may have passed through single precision.
_SAME = 4 * float(np.finfo(np.float32).eps)
# Or they may have been printed to a few digits. This is a share of their span.
_PRINTED = 1e-3


class Labelled(NamedTuple):
    """Checked numbers, and what their container said of each of their dimensions."""

    name: str
    values: Numeric
    dimensions: list[Dimension]

    @classmethod
    def of(cls, name: str, value: Any, *, real: bool = False, gaps: bool = False) -> "Labelled":
        """The argument `name`, checked as `numbers` does."""
        values = numbers(name, value, real=real, gaps=gaps)
        return cls(name, values, dimensions_of(value) or [{} for _ in values.shape])

    def arranged(self, targets: Sequence[Dimension]) -> "Labelled":
        """With a dimension for each target, and its entries in the order of the target's.

        A dimension that matches no target by name takes a free one, as in broadcasting. An array
        without labels, or with too many dimensions, is left as it is.
        """
        if not any(self.dimensions) or len(self.dimensions) > len(targets):
            return self
        places = [_place(dimension, targets) for dimension in self.dimensions]
        if len(set(places) - {None}) + places.count(None) < len(places):
            raise ValueError(
                f"{self.name} has the dimensions {self.names}, of which two mean the same. "
                f"Rename them, or pass {self.name}.values to use the numbers as they lie."
            )
        free = [index for index in range(len(targets)) if index not in places]
        order = [free.pop() if place is None else place for place in reversed(places)][::-1]
        values = self.values.reshape(self.values.shape + (1,) * len(free))
        values = values.transpose(np.argsort(order + free).tolist())
        own = dict(zip(order, self.dimensions, strict=True))
        result = Labelled(self.name, values, [own.get(index, {}) for index in range(len(targets))])
        for axis, target in enumerate(targets):
            if (entries := _reordering(result.dimensions[axis], target)) is not None:
                result = result.take(entries, axis)
        return result

    def take(self, entries: np.ndarray, axis: int) -> "Labelled":
        """These entries of one dimension, with their coordinates."""
        dimensions = list(self.dimensions)
        dimensions[axis] = {k: c if c is None else c[entries] for k, c in dimensions[axis].items()}
        return Labelled(self.name, self.values.take(entries, axis), dimensions)

    def require_coordinates(self, targets: Sequence[Dimension]) -> None:
        """Refuse other times or positions than the targets', but for their origin and unit."""
        for dimension, target in zip(self.dimensions, targets, strict=False):
            for key in ("t", *AXES, RADIUS):
                own, wanted = dimension.get(key), target.get(key)
                if _are_comparable(own, wanted) and not _are_alike(own, wanted):
                    raise ValueError(
                        f"{self.name} has its own coordinate {key}, which differs from the {key} "
                        f"given. Give that one, or pass {self.name}.values to ignore it."
                    )

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each dimension."""
        return tuple(next(iter(dimension), UNNAMED) for dimension in self.dimensions)

    def as_target(self, **coordinates: Any) -> Dimension:
        """The first dimension, for other arrays to be arranged by.

        Its own coordinates come before those given, which may have been shifted or scaled.
        """
        own = self.dimensions[0] if self.dimensions else {}
        given = {key: None if is_traced(c) else c for key, c in coordinates.items()}
        if len(given) == 1:
            given[UNNAMED] = next(iter(given.values()))
        return given | {key: c for key, c in own.items() if c is not None or key not in given}


def dimensions_of(value: Any) -> list[Dimension]:
    """The dimensions of an array from xarray, pandas or NetCDF, or of a list of such."""
    if isinstance(value, list | tuple):
        return _stacked(value)
    if is_from("pandas", value, "MultiIndex"):
        return [_levels(value), {UNNAMED: np.array(value.names, str)}]
    if is_from("pandas", value, "DataFrame", "Series", "Index"):
        indexes = [value] if is_from("pandas", value, "Index") else value.axes
        return [_levels(index) for index in indexes]
    if is_from("xarray", value, "DataArray", "Variable"):
        names, coordinates = value.dims, getattr(value, "coords", {})
    elif is_from("h5netcdf", value, "Variable") or is_from("netCDF4", value, "Variable"):
        names, coordinates = value.dimensions, {}
    else:
        return []
    dimensions = []
    for name in names:
        along = {key: _labels(c) for key, c in coordinates.items() if c.dims == (name,)}
        dimensions.append(_dimension({name: None, **along}))
    return dimensions


def points(name: str, value: Any) -> Labelled:
    """Positions or vectors. Components that are labelled x, y and z come last, in that order."""
    given = Labelled.of(name, value, real=True)
    for axis, dimension in enumerate(given.dimensions):
        for labels in dimension.values():
            keys = [] if labels is None or len(labels) > len(AXES) else list(map(_key, labels))
            if keys and sorted(keys) == list(AXES[: len(keys)]):
                given = given.take(np.argsort(keys), axis)
                others = given.dimensions[:axis] + given.dimensions[axis + 1 :]
                values = np.moveaxis(np.asarray(given.values), axis, -1)
                return Labelled(name, values, [*others, {}])
    return given.arranged([{"probe": None}, {}]) if given.values.ndim == 2 else given


def _stacked(entries: Sequence[Any]) -> list[Dimension]:
    labelled = [
        own for entry in entries if not np.isscalar(entry) and any(own := dimensions_of(entry))
    ]
    for other in labelled[1:]:
        if len(other) != len(labelled[0]) or not all(map(_are_equal, other, labelled[0])):
            raise ValueError(
                "The arrays in a list must have the same dimensions and coordinates, in one "
                "order. Join them with xarray.concat or pandas.concat, or give their .values."
            )
    return [{}, *labelled[0]] if labelled else []


def _are_equal(a: Dimension, b: Dimension) -> bool:
    pairs: list[Any] = [(a[key], b.get(key)) for key in a]
    return a.keys() == b.keys() and all(_are_same(*p) for p in pairs if _are_comparable(*p))


def _levels(index: Any) -> Dimension:
    levels = map(index.get_level_values, range(index.nlevels))
    return _dimension({level.name: _labels(level) for level in levels})


def _labels(coordinate: Any) -> np.ndarray:
    labels = np.asarray(coordinate)
    if labels.dtype != object:
        return with_gaps(coordinate)
    is_numeric = all(isinstance(label, int | float) for label in labels)
    return np.array(labels.tolist() if is_numeric else list(map(str, labels)))


def _dimension(coordinates: dict[Any, np.ndarray | None]) -> Dimension:
    named = {_key(name): labels for name, labels in coordinates.items()}
    labels = named.get(UNNAMED)
    # pandas numbers the rows of any table, so whole numbers without a name say nothing.
    if labels is None or labels.dtype.kind in "iu":
        named.pop(UNNAMED, None)
    return named


def _key(name: Any) -> str:
    key = UNNAMED if name is None else str(name).strip().casefold()
    return UNNAMED if re.fullmatch(r"(phony_)?dim_\d+", key) else _SYNONYMS.get(key, key)


def _place(dimension: Dimension, targets: Sequence[Dimension]) -> int | None:
    """The one target that has a name of this dimension, or else its coordinates."""
    by_name = [bool(dimension.keys() & target.keys() - {UNNAMED}) for target in targets]
    if any(by_name):
        return by_name.index(True) if sum(by_name) == 1 else None
    by_labels = [_reordering(dimension, target) is not None for target in targets]
    return by_labels.index(True) if sum(by_labels) == 1 else None


def _reordering(dimension: Dimension, target: Dimension) -> np.ndarray | None:
    """The entries in the target's order, if both have the same coordinates."""
    pairs: list[Any] = [(labels, target.get(key)) for key, labels in dimension.items()]
    pairs = [pair for pair in pairs if _are_comparable(*pair)]
    if not pairs:
        return None
    own, wanted = (np.lexsort(side) for side in zip(*pairs, strict=True))
    entries = own[np.argsort(wanted)]
    return entries if all(_are_same(a[entries], b) for a, b in pairs) else None


def _are_comparable(a: Any, b: Any) -> bool:
    if a is None or b is None or a.shape != b.shape or not a.size:
        return False
    kinds = {a.dtype.kind, b.dtype.kind}
    return kinds <= set("iuf") or kinds in ({"U"}, {"M"}, {"m"})


def _are_same(a: np.ndarray, b: np.ndarray) -> bool:
    if "f" not in (a.dtype.kind, b.dtype.kind):
        return bool((a == b).all())
    return bool((abs(a - b) <= _SAME * abs(b).max()).all())


def _are_alike(a: Any, b: Any) -> bool:
    """Whether one is the other, from another origin and in another unit."""
    if a.dtype.kind not in "iuf":
        return True
    if not np.ptp(a) or not np.ptp(b):
        return bool(np.ptp(a) == np.ptp(b))
    first, second = ((c - c.min()) / np.ptp(c) for c in (a, b))
    slack = _PRINTED + sum(_SAME * abs(c).max() / np.ptp(c) for c in (a, b))
    return bool((abs(first - second) <= slack).all())
