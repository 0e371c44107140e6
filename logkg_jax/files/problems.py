"""Problems and schemes. The tables here are part of the format: entries are only ever added."""

from typing import Any

import jax
import numpy as np

from logkg_jax import exact
from logkg_jax.files.document import Document
from logkg_jax.model.equation import LogKG
from logkg_jax.model.forcing import Source
from logkg_jax.model.initial import InitialData, InitialState, Superposition, parts_of
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.cnfd import CNFD
from logkg_jax.schemes.discrete_gradient import DiscreteGradient
from logkg_jax.schemes.leapfrog import Leapfrog
from logkg_jax.schemes.newton import Newton
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.siefd import SIEFD
from logkg_jax.space.grid import Grid

AXES = ("x", "y", "z")

Table = dict[str, tuple[type, tuple[str, ...]]]
_STATES: Table = {
    "Gausson": (exact.Gausson, ("center", "velocity")),
    "Kink": (exact.Kink, ("sign", "center", "velocity")),
    "PlaneWave": (exact.PlaneWave, ("amplitude", "k", "phase")),
    "Pulson": (exact.Pulson, ("amplitude", "center", "velocity")),
    "QBall": (exact.QBall, ("omega", "center", "velocity", "phase")),
    "TravellingGausson": (exact.TravellingGausson, ("c", "k", "center")),
}
_SCHEMES: Table = {
    "CNFD": (CNFD, ("newton", "start")),
    "SIEFD": (SIEFD, ("newton",)),
    "DiscreteGradient": (DiscreteGradient, ("order", "newton")),
    "Leapfrog": (Leapfrog, ("order",)),
}
_NEWTON = ("iterations", "linear_iterations", "preconditioner")
_EQUATION = ("lam", "eps", "m2")


def problem_document(problem: Problem) -> Document:
    """A problem by itself, with its initial fields for other programs to look at."""
    document = Document("problem")
    put_problem(document, problem)
    for name, field in zip(("u0", "v0"), problem.initial_fields(), strict=True):
        if name not in document.variables:
            document.add(name, field, AXES[: problem.grid.ndim])
    return document


def add_axes(document: Document, problem: Problem) -> None:
    """The nodes' coordinates, and the equation's numbers as labels."""
    for axis, nodes in zip(AXES, problem.grid.coords, strict=False):
        document.add(axis, np.ravel(nodes), (axis,), is_coordinate=True)
    document.labels |= {name: float(getattr(problem.equation, name)) for name in _EQUATION}


def put_problem(document: Document, problem: Problem) -> None:
    """Add `problem`, if it can be built again."""
    grid, source, initial = problem.grid, problem.source, problem.initial
    for name, part, kind in [("equation", problem.equation, LogKG), ("grid", grid, Grid)]:
        if type(part) is not kind:
            raise TypeError(f"A file cannot hold your own {name}, {type(part).__name__}.")
    if not all(type(part) is InitialData or _name_in(_STATES, part) for part in parts_of(initial)):
        initial = initial.sample(problem.equation, grid)
    add_axes(document, problem)
    document.settings["problem"] = {
        "equation": {name: float(getattr(problem.equation, name)) for name in _EQUATION},
        "grid": {
            **grid_settings(grid),
            "devices": 1 if grid.slabs is None else grid.slabs.mesh.size,
        },
        "initial": _put_state(document, initial),
        "damping": _put_field(document, "damping", problem.damping),
        "source": None if source is None else "complex" if source.is_complex else "real",
    }
    if problem.has_absorbing_layer:
        document.settings["problem"]["absorbing_layer"] = True
    # Traced values are never checked, so a member of a batch may be invalid.
    get_problem(document)


def grid_settings(grid: Grid) -> dict[str, Any]:
    """The arguments that build `grid` on one device."""
    return {
        "bounds": np.asarray(grid.bounds).tolist(),
        "cells": list(grid.cells),
        "boundary": list(grid.boundary),
        "laplacian": grid.laplacian,
    }


def get_problem(document: Document) -> Problem:
    """The problem. A split grid is split again if there are devices enough."""
    settings = document.settings["problem"]
    grid = {name: settings["grid"][name] for name in ("bounds", "cells", "boundary", "laplacian")}
    if 1 < (count := settings["grid"]["devices"]) <= jax.local_device_count():
        grid["devices"] = jax.local_devices()[:count]
    source = settings["source"] and Source(None, settings["source"] == "complex")
    problem = Problem(
        LogKG(**settings["equation"]),
        Grid(**grid),
        _get_state(document, settings["initial"]),
        damping=_get_field(document, settings["damping"]),
        source=source,
    )
    return problem.with_absorbing_layer(settings.get("absorbing_layer", False))


def scheme_settings(scheme: Scheme) -> dict[str, Any] | None:
    """The type and the arguments of one of the package's own schemes. Any other has none."""
    if (name := _name_in(_SCHEMES, scheme)) is None:
        return None
    settings = {key: getattr(scheme, key) for key in _SCHEMES[name][1]}
    if "newton" in settings:
        if type(settings["newton"]) is not Newton:
            return None
        settings["newton"] = {key: getattr(settings["newton"], key) for key in _NEWTON}
    if "order" in settings:
        settings["order"] = int(settings["order"])
    return {"type": name, **settings}


def put_scheme(document: Document, scheme: Scheme) -> None:
    """Add one of the package's own schemes."""
    if (settings := scheme_settings(scheme)) is None:
        raise TypeError(
            f"A file holds no code, so it cannot hold your own scheme, {type(scheme).__name__}. "
            "To keep the frames, use solution.to_xarray().to_netcdf(path)."
        )
    document.settings["scheme"] = settings
    document.labels["scheme"] = repr(scheme)


def get_scheme(document: Document) -> Scheme:
    """The scheme."""
    settings = dict(document.settings["scheme"])
    if "newton" in settings:
        newton = dict(settings["newton"])
        if (newton["iterations"] or newton["linear_iterations"]) and newton[
            "preconditioner"
        ] == "sweeps":
            # Format 1 allows this pair, which ran as a count of FFT steps.
            newton["preconditioner"] = "fft"
        settings["newton"] = Newton(**newton)
    return _SCHEMES[settings.pop("type")][0](**settings)


def _name_in(table: Table, value: object) -> str | None:
    """A subclass has none: its code is not ours."""
    return next((name for name, (kind, _) in table.items() if type(value) is kind), None)


def _put_state(document: Document, state: Any) -> dict[str, Any]:
    if isinstance(state, Superposition):
        terms = [
            {"weight": _put_field(document, "weight", weight), "state": _put_state(document, part)}
            for weight, part in state.terms
        ]
        return {"type": "Sum", "terms": terms}
    if (name := _name_in(_STATES, state)) is None:
        fields = {key: _put_field(document, key, getattr(state, key)) for key in ("u0", "v0")}
        return {"type": "InitialData", **fields}
    values = {key: getattr(state, key) for key in _STATES[name][1]}
    return {"type": name} | {
        key: 0.0 if value is None else np.asarray(value).tolist() for key, value in values.items()
    }


def _get_state(document: Document, settings: dict[str, Any]) -> InitialState:
    arguments = dict(settings)
    name = arguments.pop("type")
    if name == "Sum":
        terms = [
            (_get_field(document, term["weight"]), _get_state(document, term["state"]))
            for term in arguments["terms"]
        ]
        return Superposition(tuple(terms))
    if name == "InitialData":
        return InitialData(*(_get_field(document, arguments[key]) for key in ("u0", "v0")))
    return _STATES[name][0](**arguments)


def _put_field(document: Document, name: str, value: Any) -> Any:
    """`None` and a real number as they are, and anything else as a variable."""
    if value is None:
        return None
    if np.ndim(value) or np.iscomplexobj(value):
        return {"variable": document.add(name, value, AXES[: np.ndim(value)])}
    return float(value)


def _get_field(document: Document, settings: Any) -> Any:
    if isinstance(settings, dict):
        return document[settings["variable"]][()]
    return None if settings is None else np.float64(settings)
