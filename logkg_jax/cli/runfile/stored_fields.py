"""Initial data from `.npy`, `.npz` and NetCDF files, and from saved results."""

import contextlib
import math
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from logkg_jax.base.arguments import real_number
from logkg_jax.cli.runfile.section import blaming
from logkg_jax.files.api import load
from logkg_jax.files.reading import ForeignFile
from logkg_jax.model.initial import InitialData
from logkg_jax.model.sampling import on_grid
from logkg_jax.space.grid import Grid, are_nodes
from logkg_jax.stepping.solution import Solution
from logkg_jax.tables.columns import AXES
from logkg_jax.tables.refusals import Refusal, parsing, shown

_WIDEST_NUMBER_BYTES = 32
_HEADER_BYTES = 2**16
_FIELD_NAMES = {"u": "u", "u0": "u", "v": "v", "v0": "v"}


class StoredFields:
    """Reads each file once, however many members of a sweep start from it."""

    def __init__(self) -> None:
        self._known: dict[tuple, InitialData] = {}

    def read(self, path: Path, grid: Grid, t: Any = None, field: str | None = None) -> InitialData:
        """The fields in `path`, which must be on `grid`. The format is told from the contents."""
        key = (path, repr(grid), repr(t), field)
        if key not in self._known:
            self._known[key] = _read(path, grid, t, field)
        return self._known[key]


def _read(path: Path, grid: Grid, t: Any, field: str | None) -> InitialData:
    with path.open("rb") as file:
        start = file.read(6)
    is_array, is_archive = start == b"\x93NUMPY", start.startswith(b"PK")
    if not is_array and not is_archive and not start.startswith((b"\x89HDF", b"CDF")):
        raise ValueError(f"{path}: Initial data must be .npy, .npz, NetCDF or a saved run.")
    if field is not None and not is_array:
        raise ValueError(f"{path}: field applies only to an .npy file, whose array has no name.")
    if start.startswith(b"\x89HDF"):
        with contextlib.suppress(ForeignFile):
            result = load(path)
            with blaming(str(path)):
                return _from_run(result, grid, t)
    if t is not None:
        raise ValueError(f"{path}: t applies only to a saved run.")
    try:
        if is_array or is_archive:
            with parsing("a NumPy file of numbers"):
                arrays = _named(path, grid) if is_archive else {field or "u": np.load(path, "r")}
        else:
            arrays = _from_netcdf(path, grid, is_classic=start.startswith(b"CDF"))
    except Refusal as refusal:
        raise ValueError(f"{path}: {refusal}") from None
    with blaming(str(path)):
        # A mapped array has not been read yet, so a huge one is refused unread.
        for name, array in arrays.items():
            if isinstance(array, np.ndarray) and array.shape not in (grid.shape, ()):
                raise ValueError(
                    f"{name}0 must have the grid's shape {grid.shape}, but had {array.shape}. "
                    "A periodic axis has `cells` nodes, and any other has `cells + 1`."
                )
        return InitialData(*(on_grid(f"{name}0", arrays.get(name, 0.0), grid) for name in "uv"))


def _field_keys(names: Collection[str]) -> dict[str, str]:
    """The names that u and v have in a file."""
    found = [(_FIELD_NAMES[key.lower()], key) for key in names if key.lower() in _FIELD_NAMES]
    keys, held = dict(found), ", ".join(names)[:200] or "none"
    if "u" not in keys or len(keys) < len(found):
        raise Refusal(f"it must have one array u0 or u, and perhaps v0 or v, but has {held}.")
    return keys


def _lost_velocity(key: str) -> Refusal:
    return Refusal(
        f"it has no v0, but {shown(key)} has the grid's shape. If that is the velocity, name it "
        "v0. If not, leave it out or add v0=0."
    )


def _from_netcdf(path: Path, grid: Grid, *, is_classic: bool) -> dict[str, Any]:
    """The fields with their coordinates and attributes, by which they are placed later."""
    import xarray as xr

    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    engine, size = "scipy" if is_classic else "h5netcdf", math.prod(grid.shape)
    with parsing("NetCDF"), xr.open_dataset(path, engine=engine, **options) as file:
        keys = _field_keys(list(map(str, file.data_vars)))
        for key, array in file.data_vars.items():
            if key in keys.values() and array.size > size:
                raise Refusal(
                    f"{key} has the sizes {dict(array.sizes)}, but the grid {grid.shape}."
                )
            if "v" not in keys and key != keys["u"] and array.size == size:
                raise _lost_velocity(str(key))
        return {name: file[key].squeeze().load() for name, key in keys.items()}


def _named(path: Path, grid: Grid) -> dict[str, np.ndarray]:
    largest = _WIDEST_NUMBER_BYTES * math.prod(grid.shape) + _HEADER_BYTES
    with zipfile.ZipFile(path) as archive, np.load(path) as file:

        def array(key: str) -> np.ndarray:
            if archive.getinfo(f"{key}.npy").file_size > largest:
                raise Refusal(f"{key} is far larger than the grid, whose shape is {grid.shape}.")
            return file[key]

        keys = _field_keys(file)
        others = {key.lower(): key for key in file if key not in keys.values()}
        arrays = {name: array(key) for name, key in keys.items()}
        for axis, nodes in zip(AXES, grid.coords, strict=False):
            # A wrong shape gets a better message later.
            if axis in others and arrays["u"].shape == grid.shape:
                _require_nodes(others[axis], array(others[axis]), np.asarray(nodes), grid)
        for name, key in others.items():
            if "v" not in keys and name not in AXES and _shape(archive, key) == grid.shape:
                raise _lost_velocity(key)
        return arrays


def _shape(archive: zipfile.ZipFile, key: str) -> tuple[int, ...] | None:
    """An array's shape, without reading it. Every array of plain numbers has version 1."""
    with contextlib.suppress(KeyError), archive.open(f"{key}.npy") as member:
        if np.lib.format.read_magic(member) == (1, 0):
            return np.lib.format.read_array_header_1_0(member)[0]
    return None


def _require_nodes(key: str, given: np.ndarray, nodes: np.ndarray, grid: Grid) -> None:
    """Fields on other nodes would be stretched, shifted or transposed without a word."""
    wanted = np.broadcast_to(nodes, grid.shape) if given.size > nodes.size else nodes
    if not are_nodes(given.ravel(), wanted.ravel()):
        raise Refusal(
            f"its {key} is not the grid's, whose {nodes.size} nodes run from {nodes.min():g} to "
            f"{nodes.max():g}. A periodic axis leaves out its upper bound, and a mesh needs "
            'indexing="ij". To use the fields as they are, leave the coordinates out.'
        )


def _from_run(run: Any, grid: Grid, t: Any) -> InitialData:
    if not isinstance(run, Solution):
        raise ValueError("It holds another result than a run, so it has no frame to start from.")
    if repr(run.problem.grid.replace(laplacian=grid.laplacian)) != repr(grid):
        raise ValueError(f"Its fields are on {run.problem.grid}, but the run is on {grid}.")
    if t is None and not run.ok:
        raise ValueError(
            "This run failed or is unfinished, so give the time t of one of its good frames."
        )
    if t is None:
        return InitialData(np.asarray(run.state.u), np.asarray(run.state.v))
    distances = abs(np.asarray(run.t) - real_number("t", t))
    if not distances.size or distances.min() > 1e-6 * run.dt:
        nearest = (
            f" The nearest has t = {float(run.t[distances.argmin()])!r}." if len(run.t) else ""
        )
        raise ValueError(f"It has no frame at t = {t}.{nearest}")
    return InitialData(*(np.asarray(f[distances.argmin()]) for f in (run.u, run.v)))
