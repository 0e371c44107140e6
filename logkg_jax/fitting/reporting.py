"""From a search and its verdict to a result, in the user's own names and units."""

import numpy as np
import pandas as pd

from logkg_jax.fitting.preparation import Setup
from logkg_jax.fitting.result import FitResult
from logkg_jax.fitting.search import Search
from logkg_jax.fitting.unknowns import Unknowns
from logkg_jax.fitting.verdict import Verdict


def result_of(setup: Setup, search: Search, verdict: Verdict, method: str) -> FitResult:
    """The result for the search's best point."""
    unknowns, misfit, slopes = setup.unknowns, search.misfit, setup.unknowns.slopes(search.best)
    values = unknowns.named(np.where(unknowns.where("is_logarithmic"), slopes, search.best))
    labels, known = np.array(_labels(unknowns))[verdict.known], slopes[verdict.known]
    failure = [f"The fit {verdict.failure.rstrip('.')}."] if verdict.failure else []
    history = pd.DataFrame(search.history)
    history["chi2"] *= setup.unit**2
    chi2 = search.chi2 * setup.unit**2
    fields = zip(unknowns.fields, misfit.smoothness * setup.unit**2, strict=True)

    return FitResult(
        values=values,
        stderr=unknowns.named(slopes * verdict.errors),
        covariance=pd.DataFrame(verdict.covariance * np.outer(known, known), labels, labels),
        reduced_chi2=chi2 / verdict.freedom if verdict.freedom > 0.5 else np.nan,
        residuals=search.data_less_model,
        converged=verdict.failure is None,
        message=(verdict.failure or "converged").split(". ")[0].rstrip("."),
        warnings=(*failure, *verdict.warnings),
        history=history,
        smoothness={field.name: float(weight) for (field, _), weight in fields},
        stats={"runs": search.runs, "failed_runs": search.failed_runs},
        method=method,
        problem=setup.family(**values),
        scheme=setup.scheme,
        observations=setup.observations,
        dt=float(setup.dt),
        _bias=None if verdict.bias is None else unknowns.named(slopes * verdict.bias),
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
