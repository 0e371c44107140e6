"""From a search and its verdict to a result, in the user's own names and units."""

from typing import Any

import numpy as np
import pandas as pd

from logkg_jax.studies.fitting.misfit import real_vector
from logkg_jax.studies.fitting.preparation import Setup
from logkg_jax.studies.fitting.result import FitResult
from logkg_jax.studies.fitting.search import Search
from logkg_jax.studies.fitting.unknowns import Unknowns
from logkg_jax.studies.fitting.verdict import Verdict


def result_of(setup: Setup, search: Search, verdict: Verdict, method: str) -> FitResult:
    """The result for the search's best point."""
    unknowns, misfit, slopes = setup.unknowns, search.misfit, setup.unknowns.slopes(search.best)
    values = unknowns.named(np.where(unknowns.where("is_logarithmic"), slopes, search.best))
    parts = search.residuals[: len(misfit.in_use)].reshape(-1, *misfit.data.shape)
    residuals = parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]
    labels, known = np.array(_labels(unknowns))[verdict.known], slopes[verdict.known]
    message = f"did not converge: {verdict.trouble}" if verdict.trouble else "converged"
    failure = [f"The fit {message.rstrip('.')}."] if verdict.trouble else []
    history, response = pd.DataFrame(search.history), verdict.response
    history["chi2"] *= setup.unit**2
    chi2 = search.chi2 * setup.unit**2
    fields = zip(unknowns.fields, misfit.smoothness * setup.unit**2, strict=True)

    def respond(change: np.ndarray) -> dict[str, Any]:
        assert response is not None
        weighted = np.where(setup.weights > 0, change, 0) * setup.weights
        return unknowns.named(slopes * response(np.asarray(real_vector(weighted))))

    return FitResult(
        values=values,
        stderr=unknowns.named(slopes * verdict.errors),
        covariance=pd.DataFrame(verdict.covariance * np.outer(known, known), labels, labels),
        reduced_chi2=chi2 / verdict.freedom if verdict.freedom > 0.5 else np.nan,
        residuals=residuals * (1 / np.where(misfit.weights > 0, misfit.weights, np.nan)),
        converged=verdict.trouble is None,
        message=message,
        warnings=(*failure, *verdict.warnings),
        history=history,
        smoothness={field.name: float(weight) for (field, _), weight in fields},
        stats={"runs": search.runs, "failed_runs": search.failed_runs},
        method=method,
        problem=setup.family(**values),
        scheme=setup.scheme,
        observations=setup.observations,
        dt=float(setup.dt),
        _response=None if response is None else respond,
    )


def _labels(unknowns: Unknowns) -> list[str]:
    """A name for each entry of the vector, such as `lam` or `u0[3].imag`."""
    labels = []
    for each in unknowns.members:
        first = [before for before, _ in each.held or [(0, 0)] * len(each.shape)]
        indices = [np.add(index, first).tolist() or "" for index in np.ndindex(each.free_shape)]
        parts = [".real", ".imag"] if each.is_complex else [""]
        labels += [f"{each.name}{index}{part}" for part in parts for index in indices]
    return labels
