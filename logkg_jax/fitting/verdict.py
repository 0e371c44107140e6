"""How far to trust a fit: whether it reached a minimum that explains its data, and what to say."""

import dataclasses
from typing import Self

import numpy as np

from logkg_jax.fitting.errors import ErrorAnalysis
from logkg_jax.fitting.misfit import Misfit, residuals
from logkg_jax.fitting.noise import IMPOSSIBLE, TOLERATED, exceeds_sigma
from logkg_jax.fitting.search import Search, sum_of_squares

# In units of the nominal noise's variance: a match to 0.1% is convergence for a field, and for
# data too few to show their noise.
_EXACT = 1e-2
# Beyond this many variances of the noise, even 1% of a prediction's power shows in the residuals.
_CLEAR_SIGNAL = 1e4


@dataclasses.dataclass(frozen=True)
class Verdict:
    """Errors, covariance and bias are of the vector's entries. `failure` ends "The fit …"."""

    errors: np.ndarray
    covariance: np.ndarray
    known: np.ndarray
    freedom: float
    failure: str | None
    warnings: list[str]
    bias: np.ndarray | None

    @classmethod
    def unfinished(cls, search: Search, trouble: str) -> Self:
        """For a search that stopped before its last window was fitted."""
        return cls._failed(search, np.empty(0, int), np.nan, f"did not converge: {trouble}")

    @classmethod
    def of(cls, analysis: ErrorAnalysis, *, at_rest: bool) -> Self:
        """For a search that has fitted all the data."""
        known, freedom = analysis.curvature.known, analysis.freedom
        failure = (
            _short_of_minimum(analysis, at_rest)
            or _better_elsewhere(analysis)
            or _mismatch(analysis)
            or _misshapen(analysis)
        )
        if failure:
            return cls._failed(analysis.search, known, freedom, failure)
        unbounded = analysis.unbounded()
        errors = np.where(unbounded, np.inf, np.nan if analysis.too_coarse else analysis.errors)
        covariance, (lost,) = analysis.covariance.copy(), np.nonzero(unbounded[known])
        covariance[lost], covariance[:, lost] = np.nan, np.nan
        covariance[lost, lost] = np.inf
        bias = None if analysis.biases is None else analysis.biases.sum(axis=0)
        return cls(errors, covariance, known, freedom, None, _warnings(analysis), bias)

    @classmethod
    def _failed(cls, search: Search, known: np.ndarray, freedom: float, failure: str) -> Self:
        errors, covariance = np.full(len(search.best), np.nan), np.full([len(known)] * 2, np.nan)
        return cls(errors, covariance, known, freedom, failure, [], None)


def _short_of_minimum(analysis: ErrorAnalysis, at_rest: bool) -> str | None:
    """Whatever the optimiser says, a Gauss–Newton step must have little left to gain."""
    search, curvature, unknowns = analysis.search, analysis.curvature, analysis.unknowns
    # An ε that sinks towards zero is held there, as by a bound.
    sinking = unknowns.where("is_logarithmic") & (curvature.gradient > 0)
    sinking &= analysis.vague(analysis.plain_errors)
    floor = _EXACT if unknowns.fields or np.isnan(analysis.variance) else 0
    noise = np.nanmax([analysis.variance, analysis.scatter, floor])
    # Where the data hardly see a field, it creeps on for long. Its errors include what is left.
    fitted = search.count - analysis.freedom
    little = 4 + fitted if unknowns.fields else max(0.1, 0.05 * fitted)
    if not curvature.remaining(~analysis.pressed & ~sinking) > little * noise:
        return None
    if not at_rest:
        return "did not converge: it reached max_iterations. Raise that, or try other guesses."
    stalled = "did not converge: it stalled short of a minimum."
    onward = np.clip(search.best + curvature.step(search.residuals), search.lower, search.upper)
    if search.failed_runs and (obstacle := _why_it_fails(search.misfit, onward)):
        return f"{stalled} Other guesses may help, but the next step fails. {obstacle}"
    return f"{stalled} Try other guesses or another method."


def _why_it_fails(misfit: Misfit, vector: np.ndarray) -> str | None:
    """The cause and the advice, if the run for this vector fails."""
    status, forward = residuals(misfit, vector)[1], misfit.forward
    if status.ok:
        return None
    try:
        # A compiled run has only a code for its cause. Concrete values have it named.
        if forward.strict:
            forward.scheme.init(misfit.build(vector), forward.dt)
    except ValueError as error:
        return str(error)
    return f"Its run {status}"


def _better_elsewhere(analysis: ErrorAnalysis) -> str | None:
    """Where the noise could hide what a wrong minimum leaves, look around for a lower misfit."""
    search, unknowns = analysis.search, analysis.unknowns
    noise = max(analysis.variance, analysis.scatter)
    if analysis.freedom <= 0.5 or sum_of_squares(analysis.prediction) > _CLEAR_SIGNAL * noise:
        return None
    cost, best = min(analysis.rivals(), key=lambda rival: rival[0], default=(np.inf, search.best))
    if cost >= search.cost - noise:
        return None
    numbers = {name: x.item() for name, x in unknowns.values(best).items() if x.size == 1}
    listed = ", ".join(f"{name} = {value:.4g}" for name, value in numbers.items())
    return f"ended in a wrong minimum: {listed} fits better. Take that as the guess."


def _mismatch(analysis: ErrorAnalysis) -> str | None:
    """The residuals must look like noise, but for what the grid and the step explain."""
    search, freedom, has_sigma = analysis.search, analysis.freedom, analysis.noise_is_known
    if freedom <= 0.5 or (has_sigma and analysis.scatter < 1 / 4):
        return None
    if (held := analysis.pressed & analysis.is_number).any():
        beyond = abs(analysis.curvature.step(search.residuals))
        if (held := held & (beyond > 5 * analysis.with_biases(analysis.plain_errors))).any():
            return (
                f"does not match its data: they put {_listed(analysis, held)} well beyond a bound. "
                "Widen the bounds, or check the fixed values and the guesses."
            )
    chi2 = sum_of_squares(analysis.unexplained) - analysis.allowance**2
    if analysis.spectrum.has_pattern(IMPOSSIBLE, analysis.allowance):
        finding = "the residuals hold a pattern"
        advice = (
            "This may be a wrong minimum, so try other guesses. Otherwise check the fixed values "
            "and the initial data, or fit them too, and try more cells and a shorter dt. If the "
            "noise itself is correlated, thin the data until it is not."
        )
    elif has_sigma and chi2 > TOLERATED * freedom and exceeds_sigma(chi2, freedom, IMPOSSIBLE):
        finding = f"the residuals are {analysis.scatter**0.5:.3g} times sigma"
        advice = (
            "If they are the noise, correct sigma or leave it out, and mark outliers with NaN. "
            "Otherwise try other guesses, and check the fixed values."
        )
    else:
        return None
    if search.misfit.smoothness.any():
        advice += " If you set smoothness, lower it."
    return f"does not match its data: {finding}. {analysis.too_coarse or advice}"


def _misshapen(analysis: ErrorAnalysis) -> str | None:
    """The misfit must rise as the Jacobian says, either side of each number that it determines."""
    errors, is_eps = analysis.errors, analysis.unknowns.where("is_logarithmic")
    determined = (is_eps | (errors < abs(analysis.search.best))) & ~analysis.vague(errors)
    if not (wrong := analysis.not_parabolic & determined).any():
        return None
    return (
        f"has no reliable errors: the misfit does not rise either side of "
        f"{_listed(analysis, wrong)} as its Jacobian says. This may be a wrong minimum, so try "
        "other guesses. Otherwise add data, or fit fewer unknowns."
    )


def _warnings(analysis: ErrorAnalysis) -> list[str]:
    """What a fit that passed its checks must still say."""
    texts = []
    if (vague := analysis.vague(analysis.errors) | analysis.not_parabolic).any():
        texts.append(
            f"The data cannot determine {_listed(analysis, vague)}: the value means little. "
            "Fix it, or add probes or times that depend on it."
        )
    if (held := analysis.pressed & analysis.is_number).any():
        texts.append(
            f"A bound holds {_listed(analysis, held)}. The errors reach to where the values would "
            "be without it."
        )
    if analysis.too_coarse:
        texts.append(f"The fit can give no errors. {analysis.too_coarse}")
    return texts


def _listed(analysis: ErrorAnalysis, entries: np.ndarray) -> str:
    return " and ".join(dict.fromkeys(analysis.unknowns.where("name")[entries].tolist()))
