"""What a sweep's file keeps of its arguments, to know them again.

The `digests` and the `sample` mean the same to every release. The `fingerprints` also cover the
functions, by the programs that JAX makes of them, and so hold only within one release.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from logkg_jax.base.arrays import size_in_bytes
from logkg_jax.base.closure import Closure
from logkg_jax.files.kinds.problems import grid_settings, scheme_settings
from logkg_jax.files.schedules import schedule_settings
from logkg_jax.model.initial import parts_of
from logkg_jax.model.problem import CONSTANTS, Problem
from logkg_jax.studies.sweeping.layouts import Layouts
from logkg_jax.studies.sweeping.members import Members

_BYTES_AT_ONCE = 2**24
# Another machine or release may round the same initial data differently.
_SAMPLE_TOLERANCE = 1e-11


def call_settings(members: Members, layouts: Layouts, dtype: np.dtype) -> dict[str, Any]:
    """The call in a form that can be compared, and a few parts of it in words."""
    example = members.examples[0]
    ends = sorted({float(clock.t_final) for clock in members.clocks})
    steps = sorted({float(clock.dt) for clock in members.clocks})
    return {
        "digests": {
            name: hashlib.sha256(json.dumps(part, sort_keys=True).encode()).hexdigest()
            for name, part in _plain_parts(members, layouts, dtype).items()
        },
        "sample": _sample(example),
        "fingerprints": {
            name: _fingerprint(part) for name, part in _traced_parts(members, layouts).items()
        },
        "jax": jax.__version__,
        "shown": {
            "based on": f"{example.equation}, {example.grid}",
            "scheme": repr(layouts.scheme),
            "time": f"to t = {_span(ends)} in steps of {_span(steps)}",
        },
    }


def sure_difference(earlier: dict[str, Any], call: dict[str, Any]) -> str | None:
    """The first part in which two calls differ, whichever releases made them."""
    if part := _first_difference(earlier["digests"], call["digests"]):
        return part
    before, now = np.array(earlier["sample"]), np.array(call["sample"])
    return "problem" if (abs(now - before) > _SAMPLE_TOLERANCE * before[:, :1]).any() else None


def traced_difference(earlier: dict[str, Any], call: dict[str, Any]) -> str | None:
    """The first part whose fingerprint differs."""
    return _first_difference(earlier["fingerprints"], call["fingerprints"])


def _first_difference(before: dict[str, str], now: dict[str, str]) -> str | None:
    # Each part also depends on those before it, so the first that differs is the cause.
    return next((part for part, digest in now.items() if before.get(part) != digest), None)


def _plain_parts(members: Members, layouts: Layouts, dtype: np.dtype) -> dict[str, Any]:
    outputs, example = layouts.outputs, members.examples[0]
    return {
        "values": [
            [[name, list(map(_plain_value, values))] for name, values in columns.items()]
            for columns in members.axes.dimensions.values()
        ],
        "scheme": scheme_settings(layouts.scheme),
        "dtype": dtype.name,
        "times": [
            sorted({(float(clock.dt), int(clock.last)) for clock in members.clocks}),
            schedule_settings(outputs.saveat),
        ],
        "problem": [
            [float(getattr(example.equation, name)) for name in CONSTANTS],
            grid_settings(example.grid),
            example.source is not None,
        ],
        "record": {name: schedule_settings(each.when) for name, each in outputs.record.items()},
        "stop_when": outputs.stop_when is not None,
        "measure": {
            name: [each.shape, each.dtype.kind] for name, each in layouts.outcome_shapes[0].items()
        },
    }


def _plain_value(value: Any) -> Any:
    """Other values than numbers and text count by the problems that they make."""
    if isinstance(value, int | float | complex):
        return [float(value.real), float(value.imag)]
    return value if isinstance(value, str) else None


def _sample(problem: Problem) -> list[list[float]]:
    """For u0, v0 and the damping: the sum of the moduli, and a sum that notices any shift."""
    rows = []
    for field in (*problem.initial_fields(), 0.0 if problem.damping is None else problem.damping):
        values = np.broadcast_to(field, problem.grid.shape).ravel().astype(complex)
        moment = values @ np.sqrt(np.linspace(0, 1, values.size))
        rows.append([float(abs(values).sum()), float(moment.real), float(moment.imag)])
    return rows


def _traced_parts(members: Members, layouts: Layouts) -> dict[str, Iterable[Any]]:
    firsts = {layout.kind: layout for layout in layouts.all.values()}.values()
    measures = [Closure(layouts.outcome, *layout.outcome_arguments) for layout in firsts]
    return {
        "scheme": [repr(layouts.scheme), *jax.tree.leaves(layouts.scheme)],
        "problem": _problems(members),
        "record": [part for kind in layouts.recorders for each in kind for part in _program(each)],
        "stop_when": [part for each in layouts.conditions for part in _program(each)],
        "measure": [part for each in measures for part in _program(each)],
    }


def _span(values: list[float]) -> str:
    return " … ".join(dict.fromkeys(f"{value:g}" for value in (values[0], values[-1])))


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
    return [None] if closure is None else [closure.program.fingerprint.digest, *closure.captured]


def _fingerprint(parts: Iterable[Any]) -> str:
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
