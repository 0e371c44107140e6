"""Observations, and what a fit made of them."""

import contextlib
from typing import Any

import numpy as np

from logkg_jax.files.document import Document
from logkg_jax.files.kinds import problems
from logkg_jax.files.kinds.datasets import get_table, put_table
from logkg_jax.stepping.unfinished import SolverError
from logkg_jax.studies.fitting.observations import Observations
from logkg_jax.studies.fitting.result import FitResult

_TRACES = ("t", "probe")
_AS_THEY_ARE = ("message", "method", "smoothness", "dt")


def observations_document(observations: Observations) -> Document:
    """Observations, under the names that `Observations.read` knows."""
    document = Document("observations")
    _put_observations(document, observations, "")
    return document


def get_observations(document: Document) -> Observations:
    """The observations, alone or of a fit."""
    settings = document.settings["observations"]
    x = np.stack([document[name] for name in settings["x"]], axis=1).reshape(settings["x_shape"])
    shape = settings["sigma_shape"]
    sigma = None if shape is None else document["sigma"].reshape(shape)
    return Observations(document["t"], x, document["u"], sigma)


def fit_document(result: FitResult) -> Document:
    """All of a fit's attributes."""
    document, grid = Document("fit"), result.problem.grid
    problems.put_problem(document, result.problem)
    problems.put_scheme(document, result.scheme)
    _put_observations(document, result.observations, "probe_")
    document.add("residuals", result.residuals, _TRACES)
    document.add("entry", np.array(result.covariance.index, str), ("entry",), is_coordinate=True)
    document.add("covariance", result.covariance.to_numpy(), ("entry", "other_entry"))
    if (prediction := _prediction_to_keep(result)) is not None:
        document.add("prediction", prediction, _TRACES)

    parts = {"value": result.values, "stderr": result.stderr, "bias": result._bias}

    def unknown(name: str) -> dict[str, str]:
        dims = problems.AXES[: grid.ndim] if np.shape(result.values[name]) == grid.shape else ()
        return {
            part: document.add(f"{part}_{name}", values[name], dims)
            for part, values in parts.items()
            if values is not None
        }

    document.add("reduced_chi2", result.reduced_chi2)
    document.settings["fit"] = {
        **{name: getattr(result, name) for name in _AS_THEY_ARE},
        "unknowns": {name: unknown(name) for name in result.values},
        "converged": bool(result.converged),
        "warnings": list(result.warnings),
        "stats": {name: int(count) for name, count in result.stats.items()},
        "history": put_table(document, result.history, "improvement", "history_"),
    }
    return document


def get_fit(document: Document) -> FitResult:
    """The fit."""
    import pandas as pd

    settings, entries = document.settings["fit"], document["entry"]

    def named(part: str) -> dict[str, Any]:
        arrays = {name: document[each[part]] for name, each in settings["unknowns"].items()}
        return {name: array if array.ndim else array.item() for name, array in arrays.items()}

    result = FitResult(
        **{name: settings[name] for name in (*_AS_THEY_ARE, "converged", "stats")},
        values=named("value"),
        stderr=named("stderr"),
        covariance=pd.DataFrame(document["covariance"], entries, entries),
        reduced_chi2=document["reduced_chi2"].item(),
        residuals=document["residuals"],
        warnings=tuple(settings["warnings"]),
        history=get_table(document, settings["history"]),
        problem=problems.get_problem(document),
        scheme=problems.get_scheme(document),
        observations=get_observations(document),
        _bias=named("bias")
        if all("bias" in each for each in settings["unknowns"].values())
        else None,
    )
    if "prediction" in document.variables:
        vars(result)["prediction"] = document["prediction"]
    return result


def _prediction_to_keep(result: FitResult) -> np.ndarray | None:
    """It takes a run, which can wait until after loading unless it needs a source."""
    if "prediction" in vars(result) or getattr(result.problem.source, "closure", None):
        with contextlib.suppress(SolverError):
            return result.prediction
    return None


def _put_observations(document: Document, observations: Observations, prefix: str) -> None:
    x, sigma = observations.x, observations.sigma
    document.add("t", observations.t, ("t",), is_coordinate=True)
    document.add("u", observations.u, _TRACES)
    columns = zip(problems.AXES, x.reshape(len(x), -1).T, strict=False)
    document.settings["observations"] = {
        "x": [document.add(prefix + a, at, ("probe",), is_coordinate=True) for a, at in columns],
        "x_shape": x.shape,
        "sigma_shape": None if sigma is None else sigma.shape,
    }
    if sigma is not None:
        sizes = zip(_TRACES, np.atleast_2d(sigma).shape, strict=True)
        document.add("sigma", sigma.squeeze(), tuple(dim for dim, size in sizes if size > 1))
