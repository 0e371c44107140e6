"""A run: its frames and records, how it went, and the state that continues it."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from logkg_jax.base.arrays import is_traced
from logkg_jax.base.memory import available_memory
from logkg_jax.files.document import Document
from logkg_jax.files.kinds import problems
from logkg_jax.files.kinds.provenance import get_provenance, put_plan, put_samples
from logkg_jax.files.kinds.records import get_record, put_record
from logkg_jax.schemes.state import State
from logkg_jax.schemes.status import Cause, Status
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.drift import EnergyRange
from logkg_jax.stepping.provenance import provenance_of, with_provenance
from logkg_jax.stepping.samples import samples_of
from logkg_jax.stepping.solution import Solution, unfinished_status

if TYPE_CHECKING:
    import xarray as xr

_FIELDS = ("u", "v")
_TOTALS = ("energy", "charge", "energy_lost", "work_done")
FRAME_VARIABLES = (*_FIELDS, *_TOTALS)
_STATE_FIELDS = ("u", "v", "acceleration")
_STATE_NUMBERS = ("t", "energy_lost", "work_done")
_ENERGY_RANGE = ("first", "lowest", "highest", "scale")

# Frames and records beyond this size stay on disk.
MAX_LOADED_BYTES = 2**29


def solution_document(solution: Solution) -> Document:
    """One concrete run."""
    _require_single(solution)
    document, clock, state = Document("solution"), solution.clock, solution.state
    problems.put_problem(document, solution.problem)
    problems.put_scheme(document, solution.scheme)
    _put_series(document, solution)
    for name in (*_STATE_FIELDS, *_STATE_NUMBERS):
        values = getattr(state, name)
        document.add(f"state_{name}", values, problems.AXES[: np.ndim(values)])
    for name in _ENERGY_RANGE:
        document.add(f"drift_{name}", getattr(solution.energy_range, name))
    document.settings["run"] = {
        "dt": float(clock.dt),
        "t_start": float(clock.t_start),
        "t_final": float(clock.t_final),
        "first_step": clock.first,
        "last_step": clock.last,
        "stopped": bool(solution.stopped),
        **_account(solution.status, solution.stats),
    }
    document.settings["state"] = {"step": int(state.step), **_account(state.status, state.stats)}
    document.settings["state"]["strict"] = state.strict
    if (planned := provenance_of(solution).planned) is not None:
        put_plan(document, planned)
    if (samples := samples_of(solution)) is not None:
        put_samples(document, samples)
    return document


def solution_dataset(solution: Solution) -> "xr.Dataset":
    """The frames and records, under the names that they have in a file."""
    _require_single(solution)
    document = Document("solution")
    problems.add_axes(document, solution.problem)
    _put_series(document, solution)
    return document.to_xarray()


def get_solution(document: Document, lazy: bool | None = None) -> Solution:
    """The run. If `lazy`, fields and records stay on disk; by default they do if they are large."""
    settings, problem = document.settings, problems.get_problem(document)
    run = settings["run"]
    if lazy is None:
        axes = set(time_axes(document))
        size = sum(v.data.nbytes for v in document.variables.values() if axes & set(v.dims))
        lazy = size > MAX_LOADED_BYTES or (size > 2**24 and size > available_memory() / 2)

    def loaded(name: str) -> Any:
        return _on_device(document[name])

    def large(name: str) -> Any:
        data = document.variables[name].data
        return data if lazy and data.ndim > 1 else loaded(name)

    def field(values: Any) -> Any:
        return problem.grid.place(values) if isinstance(values, jax.Array) else values

    def number(name: str) -> Any:
        # A run made with float64 off may go on with it on.
        values = document[name]
        return _on_device(values.astype(np.result_type(values, _native(float))))

    state = State(
        **{name: field(loaded(f"state_{name}")) for name in _STATE_FIELDS},
        **{name: number(f"state_{name}") for name in _STATE_NUMBERS},
        step=_on_device(np.int32(settings["state"]["step"])),
        **_get_account(settings["state"]),
        strict=settings["state"].get("strict", True),
    )
    times: dict[str, Any] = {name: np.float64(run[name]) for name in ("dt", "t_start", "t_final")}
    account, energies = _get_account(run), get_energy_range(document)
    if progress := settings.get("progress"):
        account["status"] = unfinished_status(run["last_step"])
        shown = zip(progress.get("drift", energies), energies, strict=True)
        energies = EnergyRange(*(old.dtype.type(new) for new, old in shown))
    solution = Solution(
        **{name: field(large(name)) for name in _FIELDS},
        **{name: loaded(name) for name in ("t", *_TOTALS)},
        records={each["name"]: get_record(each, large) for each in settings["records"]},
        **account,
        stopped=np.bool_(run["stopped"]),
        problem=problem,
        scheme=problems.get_scheme(document),
        state=state,
        clock=Clock(**times, first=run["first_step"], last=run["last_step"]),
        energy_range=energies,
    )
    return with_provenance(solution, get_provenance(document))


def get_energy_range(document: Document) -> EnergyRange:
    """The range at the saved times and both ends. A checkpoint is no end."""
    return EnergyRange(**{name: document[f"drift_{name}"][()] for name in _ENERGY_RANGE})


def time_axes(document: Document) -> list[str]:
    """The dimension of the frames, and that of each record."""
    return ["t", *(each["t"] for each in document.settings["records"])]


def _require_single(solution: Solution) -> None:
    if is_traced(solution):
        raise TypeError("The solution is traced. Return it from the JAX transformation first.")
    if np.ndim(solution.status.code):
        raise ValueError(
            "The solution must be one run, but was a batch. Take a member with "
            "jax.tree.map(lambda x: x[i], batch), or use sweep."
        )


def _put_series(document: Document, solution: Solution) -> None:
    document.add("t", solution.t, ("t",), is_coordinate=True)
    for name in FRAME_VARIABLES:
        values = getattr(solution, name)
        document.add(name, values, ("t", *problems.AXES)[: values.ndim])
    records = solution.records.items()
    document.settings["records"] = [put_record(document, *each) for each in records]
    document.labels |= {
        "scheme": repr(solution.scheme),
        "dt": float(solution.dt),
        "status": solution.status.cause.name.lower(),
    }


def _account(status: Status, stats: dict[str, Any]) -> dict[str, Any]:
    return {
        "status": status.cause.name.lower(),
        "failed_step": int(status.step),
        "stats": {name: int(count) for name, count in stats.items()},
    }


def _get_account(settings: dict[str, Any]) -> dict[str, Any]:
    code, step = Cause[settings["status"].upper()], settings["failed_step"]
    counts = {
        name: np.array(count).astype(np.int32 if name == "steps" else _native(int))
        for name, count in settings["stats"].items()
    }
    return {
        "status": Status(_on_device(np.int32(code)), _on_device(np.int32(step))),
        "stats": {name: _on_device(count) for name, count in counts.items()},
    }


def _native(dtype: Any) -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def _on_device(values: Any) -> Any:
    """A JAX array, unless JAX would round it."""
    return jax.device_put(values) if _native(values.dtype) == values.dtype else values
