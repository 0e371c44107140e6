"""The problem that a run file describes: its equation, grid and initial data."""

import contextlib
import functools
import math
import operator
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from logkg_jax import exact
from logkg_jax.base.arguments import real_number
from logkg_jax.base.devices import require_memory
from logkg_jax.base.reading import NPY_SIGNATURE, FormatError, NumpyFile, parsing
from logkg_jax.cli.runfile import balls
from logkg_jax.cli.runfile.equation import constants_of, equation_of, expansion_of
from logkg_jax.cli.runfile.noise import noise_readers
from logkg_jax.cli.runfile.values import (
    Scope,
    Section,
    as_given,
    error_context,
    keywords_of,
    one_of,
    text,
)
from logkg_jax.files.api import load
from logkg_jax.files.reading import ForeignFile
from logkg_jax.model.damping import AbsorbingLayer
from logkg_jax.model.equation import Equation
from logkg_jax.model.initial import InitialData, InitialState
from logkg_jax.model.noise import Noise, VacuumNoise
from logkg_jax.model.problem import Problem
from logkg_jax.model.sampling import on_grid
from logkg_jax.solitons.ball import Ball, BallFamily
from logkg_jax.space.differences import STENCILS
from logkg_jax.space.grid import Grid, are_nodes
from logkg_jax.space.radial import RadialGrid
from logkg_jax.space.walls import WALLS
from logkg_jax.stepping.solution import Solution

# The sections that may depend on what is swept or fitted.
PROBLEM_SECTIONS = ("equation", "absorbing_layer", "expansion", "grid", "initial")
FIELDS = ("u0", "v0", "damping", "source")
STATES: dict[str, Any] = {**exact.STATES, "Noise": Noise, "VacuumNoise": VacuumNoise}

_FORMULA_KEYS, _FILE_KEYS = ("u0", "v0"), ("file", "t", "field")
_STATE_KEYS = [key for state in STATES.values() for key in keywords_of(state)] + [*balls.KEYS]
INITIAL_KEYS = tuple(dict.fromkeys([*_FORMULA_KEYS, "state", *_FILE_KEYS, *_STATE_KEYS, "factor"]))

# No run does with less: the state, its successor and two frames, in double precision.
_BYTES_PER_NODE = 100
_WIDEST_NUMBER_BYTES = 32
_FIELD_NAMES = {"u": "u", "u0": "u", "v": "v", "v0": "v"}


class ProblemFactory:
    """The file's problem, as a function of the values that a sweep or a fit changes."""

    def __init__(self, file: Section) -> None:
        self._file = file
        self._read_files: dict[tuple, InitialData | Ball] = {}

    def __call__(self, /, **values: Any) -> Problem:
        """The problem with these parameters, constants, `cells` or `FIELDS`."""
        file, scope = self._file, self.scope(values)
        named = constants_of(file, values)
        grid = self._grid(values)
        equation = equation_of(file, scope, named, grid.axes)
        size = _BYTES_PER_NODE * math.prod(grid.shape)
        require_memory(size, f"A run on {' × '.join(map(str, grid.cells))} cells", "Use fewer.")

        sampled = file.child("equation").build(equation.on_grid, grid=grid)
        if "initial" not in file and {"u0", "v0"} & values.keys():
            initial: InitialState = InitialData(0.0)
        else:
            initial = self._initial(scope, sampled, grid)
        damping = self._damping(scope, grid)
        parts = {"source": self.source(values), "expansion": expansion_of(file, scope)}
        problem = Problem(equation, grid, initial, damping=damping, **parts)
        changes = {name: values[name] for name in FIELDS if name in values}
        for name, value in changes.items():
            if isinstance(value, str | int | float):
                changes[name] = scope.field(grid.axes, in_time=name == "source")(name, value)
        return problem.replace(**changes) if changes else problem

    def scope(self, values: dict[str, Any]) -> Scope:
        """What formulas see, given these values."""
        return Scope(self._file, {k: v for k, v in values.items() if k not in (*FIELDS, "cells")})

    def _grid(self, values: dict[str, Any]) -> Grid:
        """The grid. It allocates nothing."""
        table, scope = self._file.child("grid"), self.scope(values)
        kind = RadialGrid if "radius" in table else Grid
        table.allow(
            keywords_of(kind), " beside a radius" if "radius" in table else " without a radius"
        )
        table.require(*([] if "radius" in table else ["bounds"]), *({"cells"} - values.keys()))
        arguments = table.read(
            bounds=scope.numbers,
            radius=scope.number,
            cells=scope.integers,
            dim=scope.integers,
            boundary=_walls,
            laplacian=one_of(STENCILS),
        )
        if "cells" in values:
            arguments["cells"] = values["cells"]
        return table.build(kind, **arguments)

    def source(self, values: dict[str, Any]) -> Any:
        """f as a function of t and the coordinates, or `None`."""
        if "source" not in (table := self._file.child("equation")):
            return None
        return table.get("source", self.scope(values).field(self._grid(values).axes, in_time=True))

    def _damping(self, scope: Scope, grid: Grid) -> Any:
        damping = self._file.child("equation").get("damping", scope.field(grid.axes))
        if "absorbing_layer" not in self._file:
            return damping
        if damping is not None:
            raise ValueError("Give one of equation.damping and [absorbing_layer], but got both.")
        table = self._file.child("absorbing_layer")
        layer = table.build(
            AbsorbingLayer, **table.read(width=scope.numbers, strength=scope.number, sides=as_given)
        )
        table.build(layer.sample, grid=grid)
        return layer

    def _initial(self, scope: Scope, equation: Equation, grid: Grid) -> InitialState:
        """The sum of the file's initial tables."""
        terms = []
        for table in self._file.children("initial"):
            term = self._term(table, scope, equation, grid)
            # Sampling it here lets an error name the table at fault.
            with error_context(f"[{table.label}]"):
                term.at(equation, grid, 0.0)
            if "factor" in table:
                term = table.build(term.__mul__, factor=table.get("factor", scope.number))
            terms.append(term)
        if not terms:
            raise ValueError(
                "Initial data must be given: initial.u0, initial.state or initial.file."
            )
        return functools.reduce(operator.add, terms)

    def _term(self, table: Section, scope: Scope, equation: Equation, grid: Grid) -> InitialState:
        kinds = [key for key in ("state", "file", *_FORMULA_KEYS) if key in table]
        if not kinds or (len(kinds) > 1 and kinds != list(_FORMULA_KEYS)):
            raise ValueError(
                f"[{table.label}] needs a state, a file, or u0 and v0, but had "
                f"{' and '.join(kinds) or 'none'}. To add several, give each its own [[initial]]."
            )
        if "state" in table:
            return _named_state(table, scope, equation, grid)
        if "file" in table:
            table.allow([*_FILE_KEYS, *balls.PLACE_KEYS, "factor"], " beside a file")
            path, t = Path(table.get("file", text)), table.get("t", scope.number)
            field = table.get("field", one_of(["u", "v"]))
            # A file is read once, however many members of a sweep start from it.
            if (key := (path, repr(grid), repr(t), field)) not in self._read_files:
                self._read_files[key] = _from_file(path, grid, t, field)
            if isinstance(found := self._read_files[key], Ball):
                return balls.placed(table, scope, found)
            table.allow([*_FILE_KEYS, "factor"], " beside a file that holds no Q-ball")
            return found
        table.allow([*_FORMULA_KEYS, "factor"], " beside u0 and v0")
        fields = {key: table.get(key, scope.field(grid.axes), 0.0) for key in _FORMULA_KEYS}
        return table.build(InitialData, **fields)


def _walls(label: str, value: Any) -> Any:
    wall = one_of(WALLS)
    return [wall(label, each) for each in value] if isinstance(value, list) else wall(label, value)


def _named_state(table: Section, scope: Scope, equation: Equation, grid: Grid) -> InitialState:
    name = table.get("state", one_of([*STATES, balls.NAME]))
    if name == balls.NAME:
        return balls.found_state(table, scope, equation, grid.dim)
    arguments = keywords_of(STATES[name])
    table.allow(["state", *arguments, "factor"], f" for a {name}")
    table.require_for(STATES[name])
    by_type = {int: scope.integers, bool: as_given, str: text}
    readers = {key: by_type.get(each.annotation, scope.numbers) for key, each in arguments.items()}
    readers |= noise_readers(scope)
    return table.build(STATES[name], **table.read(**readers))


def _from_file(path: Path, grid: Grid, t: Any, field: str | None) -> InitialData | Ball:
    """A ball, or fields that must be on `grid`. The format is told from the contents."""
    with path.open("rb") as file:
        start = file.read(len(NPY_SIGNATURE))
    if not start.startswith((NPY_SIGNATURE, b"PK", b"\x89HDF", b"CDF")):
        raise ValueError(f"{path}: Initial data must be .npy, .npz, NetCDF or a saved run.")
    if field is not None and start != NPY_SIGNATURE:
        raise ValueError(f"{path}: field applies only to an .npy file, whose array has no name.")
    if start.startswith(b"\x89HDF"):
        with contextlib.suppress(ForeignFile):
            result = load(path)
            if isinstance(result, BallFamily):
                raise ValueError(f"{path}: It holds a family of balls. Save one of them.")
            if isinstance(result, Ball) and t is None:
                return result
            with error_context(str(path)):
                return _from_run(result, grid, t)
    if t is not None:
        raise ValueError(f"{path}: t applies only to a saved run.")
    with error_context(str(path)):
        if start.startswith((NPY_SIGNATURE, b"PK")):
            with path.open("rb") as file:
                arrays = _from_numpy(NumpyFile(file), grid, field or "u")
        else:
            arrays = _from_netcdf(path, grid, is_classic=start.startswith(b"CDF"))
        return InitialData(*(on_grid(f"{name}0", arrays.get(name, 0.0), grid) for name in "uv"))


def _from_run(run: Any, grid: Grid, t: Any) -> InitialData:
    if not isinstance(run, Solution):
        raise ValueError("It holds another result than a run, so it has no frame to start from.")
    if _nodes_of(run.problem.grid) != _nodes_of(grid):
        raise ValueError(f"Its fields are on {run.problem.grid}, but the run is on {grid}.")
    if t is None and not run.ok:
        raise ValueError(
            "This run failed or is unfinished, so give the time t of one of its good frames."
        )
    if t is None:
        return InitialData(np.asarray(run.state.u), np.asarray(run.state.v))
    distances = np.nan_to_num(abs(np.asarray(run.t) - real_number("t", t)), nan=np.inf)
    if not distances.size or distances.min() > 1e-6 * run.dt:
        nearest = (
            f" The nearest has t = {float(run.t[distances.argmin()])!r}." if len(run.t) else ""
        )
        raise ValueError(f"It has no frame at t = {t}.{nearest}")
    return InitialData(*(np.asarray(f[distances.argmin()]) for f in (run.u, run.v)))


def _nodes_of(grid: Grid) -> str:
    return repr(grid if isinstance(grid, RadialGrid) else grid.replace(laplacian="fd2"))


def _from_numpy(file: NumpyFile, grid: Grid, field: str) -> dict[str, np.ndarray]:
    """u and perhaps v. The one array of an `.npy` file is `field`."""
    keys = {field: ""} if file.names == [""] else _field_keys(file.names)
    for name, key in keys.items():
        if (shape := file.header(key)[0]) not in (grid.shape, ()):
            raise FormatError(
                f"{name}0 must have the grid's shape {grid.shape}, but had {shape}. "
                "A periodic axis has `cells` nodes, and any other has `cells + 1`."
            )
    read = functools.partial(file.read, max_bytes=_WIDEST_NUMBER_BYTES * math.prod(grid.shape))
    arrays = {name: read(key) for name, key in keys.items()}
    nodes = dict(zip(grid.axes, grid.coords, strict=True))
    for key in file.names:
        if key.lower() in nodes and arrays["u"].ndim:
            _require_nodes(key, read(key), np.asarray(nodes[key.lower()]), grid)
        is_other = key not in keys.values() and key.lower() not in ("x", "y", "z", *grid.axes)
        if is_other and "v" not in keys and file.header(key)[0] == grid.shape:
            raise _lost_velocity(key)
    return arrays


def _from_netcdf(path: Path, grid: Grid, *, is_classic: bool) -> dict[str, Any]:
    """The fields with their coordinates and attributes, by which they are placed later."""
    import xarray as xr

    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    engine, size = "scipy" if is_classic else "h5netcdf", math.prod(grid.shape)
    with parsing("NetCDF"), xr.open_dataset(path, engine=engine, **options) as file:
        keys = _field_keys(list(map(str, file.data_vars)))
        for key, array in file.data_vars.items():
            if key in keys.values() and array.size > size:
                raise FormatError(
                    f"{key} has the sizes {dict(array.sizes)}, but the grid {grid.shape}."
                )
            if "v" not in keys and key != keys["u"] and array.size == size:
                raise _lost_velocity(str(key))
        return {name: file[key].squeeze().load() for name, key in keys.items()}


def _field_keys(names: Collection[str]) -> dict[str, str]:
    """The names that u and v have in a file."""
    found = [(_FIELD_NAMES[key.lower()], key) for key in names if key.lower() in _FIELD_NAMES]
    keys, held = dict(found), ", ".join(names)[:200] or "none"
    if "u" not in keys or len(keys) < len(found):
        raise FormatError(f"it must have one array u0 or u, and perhaps v0 or v, but has {held}.")
    return keys


def _lost_velocity(key: str) -> FormatError:
    return FormatError(
        f"it has no v0, but {key[:60]!r} has the grid's shape. If that is the velocity, name it "
        "v0. If not, leave it out or add v0=0."
    )


def _require_nodes(key: str, given: np.ndarray, nodes: np.ndarray, grid: Grid) -> None:
    """Fields on other nodes would be stretched, shifted or transposed without a word."""
    wanted = np.broadcast_to(nodes, grid.shape) if given.size > nodes.size else nodes
    if not are_nodes(given.ravel(), wanted.ravel()):
        raise FormatError(
            f"its {key} is not the grid's, whose {nodes.size} nodes run from {nodes.min():g} to "
            f"{nodes.max():g}. A periodic axis leaves out its upper bound, and a mesh needs "
            'indexing="ij". To use the fields as they are, leave the coordinates out.'
        )
