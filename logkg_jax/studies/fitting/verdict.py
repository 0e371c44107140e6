"""How far to trust a fit: its errors, whether it reached a minimum, and what to warn of."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import special

from logkg_jax.studies.fitting.misfit import residuals
from logkg_jax.studies.fitting.search import Search, sum_of_squares
from logkg_jax.studies.fitting.uncertainty import Curvature

# A χ² less likely than this, for a right model, is reported.
_UNLIKELY = 1e-4
# Without σ, variances are in units of the nominal noise's. None is taken to be below round-off's,
# and a field that matches exact data to 0.1% of their size has converged.
_LEAST_VARIANCE = 1e-18
_EXACT_FIELDS = 1e-2


@dataclasses.dataclass(frozen=True)
class Verdict:
    """Errors and covariance are of the vector's entries. `trouble` is why it did not converge."""

    errors: np.ndarray
    covariance: np.ndarray
    known: np.ndarray
    freedom: float
    trouble: str | None
    warnings: list[str]
    response: Callable[[np.ndarray], np.ndarray] | None

    @classmethod
    def unfinished(cls, search: Search, trouble: str) -> "Verdict":
        """For a search that stopped before its last window was fitted."""
        errors, nothing = np.full(len(search.best), np.nan), np.empty(0, int)
        return cls(errors, np.empty((0, 0)), nothing, np.nan, trouble, [], None)

    @classmethod
    def of(cls, search: Search, trouble: str | None, *, noise_is_known: bool) -> "Verdict":
        """For a search that has fitted all the data."""
        curvature, names = Curvature.at_best(search), search.misfit.unknowns.where("name")
        fitted = float(curvature.freedoms.sum())
        freedom = search.count - fitted
        scatter = max(search.chi2 / freedom, _LEAST_VARIANCE) if freedom > 0.5 else np.nan
        variance = 1.0 if noise_is_known else scatter

        known = curvature.known
        covariance = variance * curvature.columns[known]
        errors = np.full(len(names), np.nan)
        errors[known] = np.sqrt(np.diag(covariance))
        errors[curvature.unseen] = np.inf
        (unseen,) = np.nonzero(curvature.unseen[known])
        covariance[unseen], covariance[:, unseen] = np.nan, np.nan
        covariance[unseen, unseen] = np.inf

        pressed = _pressed_on_bounds(search, curvature.gradient, errors)
        vague = curvature.unseen | _vague(search, curvature, errors)
        # An ε that sinks towards zero is held there, as by a bound.
        sinking = vague & search.misfit.unknowns.where("is_logarithmic") & (curvature.gradient > 0)
        noise = np.nanmax([variance, scatter, _EXACT_FIELDS * bool(search.misfit.unknowns.fields)])
        remaining = curvature.remaining(~pressed & ~sinking)
        if trouble is None and remaining > max(0.1, 0.05 * fitted) * noise:
            trouble = "it stalled short of a minimum"
            trouble += ", perhaps where longer steps make the run fail" * bool(search.failed_runs)
        # A vague entry would be dragged along, and blame the others.
        if trouble is None and not (vague | pressed).any():
            vague = _not_parabolic(search, curvature, variance)

        warnings = []
        if vague.any():
            warnings.append(
                f"The data cannot determine {_listed(names[vague])}: the value and its error mean "
                "little. Fix it, or add probes or times that depend on it."
            )
        if (pressed := pressed & ~search.misfit.unknowns.where("is_field")).any():
            warnings.append(f"A bound holds {_listed(names[pressed])}; the errors ignore bounds.")
        if noise_is_known and freedom > 0.5 and special.chdtrc(freedom, search.chi2) < _UNLIKELY:
            warnings.append(
                f"The model does not fit the data: the reduced χ² is {scatter:.3g} where "
                f"1 ± {np.sqrt(2 / freedom):.2g} is expected, so the errors are too small. Check "
                "sigma, the fixed values, the guess, and whether the grid and dt are fine enough."
            )
        return cls(errors, covariance, known, freedom, trouble, warnings, curvature.response)


def _pressed_on_bounds(search: Search, gradient: np.ndarray, errors: np.ndarray) -> np.ndarray:
    room = np.where(gradient > 0, search.best - search.lower, search.upper - search.best)
    return room <= 1e-3 * np.fmin(errors, search.sizes) * np.isfinite(errors)


def _vague(search: Search, curvature: Curvature, errors: np.ndarray) -> np.ndarray:
    """The numbers whose error exceeds their size, and the fields that only the penalty shapes."""
    unknowns = search.misfit.unknowns
    logarithmic = unknowns.where("is_logarithmic")
    # The equation sees ε², which at this error of ln ε is two standard errors from zero.
    size = np.where(logarithmic, 0.25, np.maximum(abs(search.best), abs(search.start)))
    vague = ((search.start != 0) | logarithmic) & (errors > size)
    for _, part in unknowns.fields:
        vague[part] = curvature.freedoms[part].sum() < 0.1
    return vague


def _not_parabolic(search: Search, curvature: Curvature, variance: float) -> np.ndarray:
    """The numbers for which a standard error either way does not add about one variance to χ²."""
    unknowns, failed = search.misfit.unknowns, np.zeros(len(search.best), bool)
    # Fields would follow each step along curved paths, which a straight step cannot test.
    if unknowns.fields or not variance > _LEAST_VARIANCE:
        return failed
    candidates = unknowns.where("size") <= 2
    for entry, column in zip(curvature.known, curvature.columns.T, strict=True):
        if candidates[entry] and column[entry] > 0:
            step = column * np.sqrt(variance / column[entry])
            ends = [search.best + step, search.best - step]
            # A model need not exist beyond its bounds.
            if any(((end < search.lower) | (end > search.upper)).any() for end in ends):
                continue
            costs = [sum_of_squares(residuals(search.misfit, end)[0]) for end in ends]
            failed[entry] = not 0.1 < (np.mean(costs) - search.cost) / variance < 10
    return failed


def _listed(names: np.ndarray) -> str:
    return " and ".join(dict.fromkeys(names.tolist()))
