"""What a sweep's file keeps of its arguments, to know them again.

The `digests` and the `sample` mean the same to every release. The `parts` also cover every member
and every function, by the programs that JAX makes of them, which another release may change.
"""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from logkg_jax.base.arrays import size_in_bytes
from logkg_jax.base.closure import Closure
from logkg_jax.base.devices import device_mesh
from logkg_jax.base.weights import without_constants
from logkg_jax.files.grids import grid_settings
from logkg_jax.files.problems import scheme_settings
from logkg_jax.files.solutions import schedule_settings
from logkg_jax.model.equation import Equation
from logkg_jax.model.initial import parts_of
from logkg_jax.model.logkg import LogKG
from logkg_jax.model.problem import CONSTANTS, Problem
from logkg_jax.schemes.cnfd import CNFD
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import State
from logkg_jax.sweeping.measures import Measures
from logkg_jax.sweeping.members import Members, has_users_class

_BYTES_AT_ONCE = 2**24
# Another machine or release may round the same numbers differently.
_SAMPLE_TOLERANCE = 1e-11
_TOLERANCES = {64: 1e-12, 32: 1e-6}


def call_settings(members: Members, measures: Measures) -> dict[str, Any]:
    """The call in a form that can be compared, and a few parts of it in words."""
    example, clocks = members.examples[0], members.clocks
    plain, programs = _plain_parts(members, measures), _program_parts(members, measures)
    order = [*(name for name in plain if name not in programs), *programs]
    return {
        "digests": {name: digest_of(part) for name, part in plain.items()},
        "sample": _sample(example),
        "parts": {name: _summary(plain.get(name), programs.get(name, [])) for name in order},
        "strict": measures.strict,
        "engine": "xla" if all(each.engine == "xla" for each in measures.specs) else "fused",
        "may_trace": members.may_trace,
        "jax": jax.__version__,
        "code": _code_digest(),
        "shown": {
            "based on": f"{example.equation}, {example.grid}",
            "scheme": repr(measures.scheme),
            "time": f"to t = {_span(clocks.t_final)} in steps of {_span(clocks.dt)}",
        },
    }


def digest_of(part: Any) -> str:
    """The hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(part, sort_keys=True).encode()).hexdigest()


def difference(earlier: dict[str, Any], call: dict[str, Any], is_this_release: bool) -> str | None:
    """The first part in which two calls surely differ. Each also depends on those before it."""
    if earlier.get("strict", call["strict"]) != call["strict"]:
        return "strict"
    for name, now in call["parts"].items():
        before = earlier.get("parts", {}).get(name)
        if before and before["form"] == now["form"]:
            differs = _numbers_differ(before["numbers"], now["numbers"])
        elif is_this_release:
            differs = True
        else:
            # A scheme's defaults may change with the release, and yet give the same numbers.
            differs = name != "scheme" and earlier["digests"].get(name) != call["digests"].get(name)
        if differs or (name == "problem" and _samples_differ(earlier["sample"], call["sample"])):
            return name
    return None


def had_taylor_start(earlier: dict[str, Any], scheme: Scheme) -> bool:
    """Whether the call had this CNFD, but with the explicit first step that was its default."""
    if not isinstance(scheme, CNFD) or scheme.start != "auto":
        return False
    explicit = scheme_settings(dataclasses.replace(scheme, start="taylor"))
    return explicit is not None and earlier["digests"]["scheme"] == digest_of(explicit)


def _numbers_differ(before: list[list[float]], now: list[list[float]]) -> bool:
    old, new = np.reshape(before, (-1, 4)), np.reshape(now, (-1, 4))
    return bool((abs(new - old) > old[:, :1]).any())


def _samples_differ(before: list[list[float]], now: list[list[float]]) -> bool:
    old, new = np.array(before), np.array(now)
    return bool((abs(new - old) > _SAMPLE_TOLERANCE * old[:, :1]).any())


@functools.cache
def _code_digest() -> str:
    """The package's code, which can change while its version does not."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _plain_parts(members: Members, measures: Measures) -> dict[str, Any]:
    spec, example = measures.specs[0], members.examples[0]
    return {
        "values": [
            [[name, list(map(_plain_value, values))] for name, values in columns.items()]
            for columns in members.axes.dimensions.values()
        ],
        "scheme": scheme_settings(measures.scheme),
        "dtype": measures.dtype.name,
        "times": [
            sorted({*zip(members.clocks.dt.tolist(), members.clocks.steps.tolist(), strict=True)}),
            schedule_settings(spec.saveat),
        ],
        "problem": [
            _equation_settings(example.equation),
            grid_settings(example.grid),
            example.source is not None,
        ],
        "record": {name: schedule_settings(each.when) for name, each in spec.record.items()},
        "stop_when": spec.stop_when is not None,
        "measure": {
            name: [each.shape, each.dtype.kind]
            for name, each in measures.outcome_shapes.measures.items()
        },
    }


def _equation_settings(equation: Equation) -> Any:
    if equation.is_logarithm:
        return [float(equation.parameters[name]) for name in CONSTANTS]
    return {name: _plain_value(value) for name, value in equation.parameters.items()}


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


def _program_parts(members: Members, measures: Measures) -> dict[str, Iterable[Any]]:
    scheme, dtype = measures.scheme, measures.dtype

    def step(problem: Problem, scheme: Scheme, dt: Any) -> tuple[State, Any]:
        state = scheme.step(problem, scheme.init(problem, dt, dtype=dtype, strict=False), dt)
        return state, scheme.energy(problem, state, dt)

    return {
        "scheme": [type(scheme).__name__, *(np.asarray(x)[None] for x in jax.tree.leaves(scheme))],
        "problem": _problems(members),
        "source": [f.closure for each in members.examples if (f := each.sampled_source)],
        # A user's code shows only in what it does.
        "equation or scheme": (
            Closure(step, example, scheme, 1.0)
            for example in members.examples
            if has_users_class(example, scheme) or _has_function(example)
        ),
        "record": [each.fn for spec in measures.specs for each in spec.record.values()],
        "stop_when": [spec.stop_when for spec in measures.specs],
        "measure": [each.outcome.measure for each in measures.schedules.values()],
    }


def _has_function(problem: Problem) -> bool:
    return type(problem.equation) is not LogKG or problem.expansion is not None


def _span(values: np.ndarray) -> str:
    return " … ".join(dict.fromkeys(f"{value:g}" for value in (values.min(), values.max())))


def _problems(members: Members) -> Iterator[Any]:
    yield members.structure
    for structure, example in enumerate(members.examples):
        grid = example.grid
        yield grid.cells, grid.boundary, grid.laplacian
        yield [type(part).__name__ for part in parts_of(example.initial)]
        yield [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(example)]
        (own,) = np.nonzero(members.structure == structure)
        count = max(1, _BYTES_AT_ONCE // size_in_bytes(example))
        for start in range(0, len(own), count):
            problems = members.stack(
                own[start : start + count], device_mesh(jax.local_devices()[:1])
            )
            yield from jax.tree.leaves(without_constants(jax.device_get(problems)))


def _summary(plain: Any, items: Iterable[Any]) -> dict[str, Any]:
    """A part as a hash of its `form`, and sums of its `numbers`, which rounding hardly changes.

    An array among the `items` has a row for each member.
    """
    form, numbers, is_complete = hashlib.sha256(), [], True

    def add(item: Any) -> None:
        if not isinstance(item, np.ndarray):
            form.update(repr(item).encode())
            return
        form.update(f"{item.dtype}{item.shape}".encode())
        if item.dtype.kind not in "fc":
            form.update(item.tobytes())
        elif item.size:
            numbers.append(_sums(item))

    add(jax.tree.map(lambda x: float if isinstance(x, float) else x, plain))
    add(np.array([x for x in jax.tree.leaves(plain) if isinstance(x, float)]))
    for item in items:
        if isinstance(item, Closure):
            is_complete &= item.program.fingerprint.is_complete
            add(item.program.fingerprint.digest)
            for array in item.captured:
                add(np.asarray(array)[None])
        else:
            add(item)
    return {"form": form.hexdigest(), "numbers": numbers, "is_complete": is_complete}


def _sums(array: np.ndarray) -> list[float]:
    """A tolerance, and three sums that move with a relative change in any row, however small."""
    rows = np.nan_to_num(array.reshape(len(array), -1), nan=np.pi, posinf=np.e, neginf=-np.e)
    size = np.maximum(abs(rows).max(axis=1).astype(float), np.finfo(float).tiny)
    rows = rows / size[:, None]
    shape = rows @ _weights(rows.shape[1]) / np.maximum(np.linalg.norm(rows, axis=1), 1)
    sums = np.stack([np.log(size), shape.real, shape.imag]) @ _weights(len(rows)) / len(rows) ** 0.5
    return [_TOLERANCES.get(np.finfo(array.dtype).bits, 1e-2), *sums.tolist()]


def _weights(count: int) -> np.ndarray:
    """With no pattern, so that no change of a field cancels. NumPy never changes this generator."""
    values = np.random.RandomState(0).uniform(-0.5, 0.5, count)
    return values + np.copysign(0.5, values)
