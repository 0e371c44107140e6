"""Digests of a sweep's arguments, by which its file is known again.

A function counts by what it computes, so its name and its place in a script do not matter.
"""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from logkg_jax.base.arrays import size_in_bytes
from logkg_jax.base.closure import Closure
from logkg_jax.files.schedules import schedule_settings
from logkg_jax.model.initial import parts_of
from logkg_jax.studies.sweeping.layouts import Layouts
from logkg_jax.studies.sweeping.members import Members

_BYTES_AT_ONCE = 2**24


def call_settings(members: Members, layouts: Layouts, dtype: np.dtype) -> dict[str, Any]:
    """A digest of each part of the call, and a few of them in words."""
    outputs, example = layouts.outputs, members.examples[0]
    firsts = {layout.kind: layout for layout in layouts.all.values()}.values()
    measures = [Closure(layouts.outcome, *layout.outcome_arguments) for layout in firsts]
    parts: dict[str, Iterable[Any]] = {
        "values": _values(members),
        "scheme": [repr(layouts.scheme), *jax.tree.leaves(layouts.scheme)],
        "dtype": [dtype.name],
        "times": [
            *(np.array([each.dt, each.t_final, each.last]) for each in members.clocks),
            schedule_settings(outputs.saveat),
        ],
        "problem": _problems(members),
        "record": [
            {name: schedule_settings(each.when) for name, each in outputs.record.items()},
            *(part for kind in layouts.recorders for each in kind for part in _program(each)),
        ],
        "stop_when": [part for each in layouts.conditions for part in _program(each)],
        "measure": [
            sorted(layouts.outcome_shapes[0]),
            *(part for each in measures for part in _program(each)),
        ],
    }
    ends = sorted({float(clock.t_final) for clock in members.clocks})
    steps = sorted({float(clock.dt) for clock in members.clocks})
    return {
        "digests": {name: _digest(each) for name, each in parts.items()},
        "jax": jax.__version__,
        "shown": {
            "based on": f"{example.equation}, {example.grid}",
            "scheme": repr(layouts.scheme),
            "time": f"to t = {_span(ends)} in steps of {_span(steps)}",
        },
    }


def _span(values: list[float]) -> str:
    return " … ".join(dict.fromkeys(f"{value:g}" for value in (values[0], values[-1])))


def _values(members: Members) -> Iterator[Any]:
    """Other values than numbers and text count by the problems that they make."""
    for dimension, columns in members.axes.dimensions.items():
        yield dimension
        for values in columns.values():
            yield [
                complex(each)
                if isinstance(each, int | float | complex)
                else each
                if isinstance(each, str)
                else None
                for each in values
            ]


def _problems(members: Members) -> Iterator[Any]:
    yield members.kind
    for kind, example in enumerate(members.examples):
        grid = example.grid
        yield grid.cells, grid.boundary, grid.laplacian
        yield [type(part).__name__ for part in parts_of(example.initial)]
        yield [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(example)]
        yield from _program(None if example.source is None else example.source.closure)
        (own,) = np.nonzero(members.kind == kind)
        count = max(1, _BYTES_AT_ONCE // size_in_bytes(example))
        for start in range(0, len(own), count):
            yield from jax.tree.leaves(members.stack(own[start : start + count]))


def _program(closure: Closure | None) -> list[Any]:
    return [None] if closure is None else [closure.program.fingerprint, *closure.captured]


def _digest(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, jax.Array) and jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key):
            part = jax.random.key_data(part)
        if hasattr(part, "shape"):
            array = np.asarray(part)
            digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        else:
            digest.update(repr(part).encode())
    return digest.hexdigest()
