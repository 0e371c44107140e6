"""How far to trust a fit: whether it reached a minimum that explains its data, and what to say.

Each check returns why the fit failed, in words that follow "The fit", or else `None`.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np
import scipy

from logkg_jax.fitting.misfit import residuals
from logkg_jax.fitting.noise import IMPOSSIBLE, TOLERATED, exceeds_sigma
from logkg_jax.fitting.search import Search, sum_of_squares
from logkg_jax.fitting.uncertainty import ErrorAnalysis

# In units of the nominal noise's variance: a match to 0.1% is convergence for a field, and for
# data too few to show their noise.
_EXACT = 1e-2
# Beyond this many variances of the noise, even 1% of a prediction's power shows in the residuals.
_CLEAR_SIGNAL = 1e4
_SCAN_POINTS = 60


@dataclasses.dataclass(frozen=True)
class Assessment:
    """The outcome of the checks, and the errors that they leave standing.

    Attributes:
        errors: The whole error of each entry of the vector.
        covariance: The noise's share, for the `entries`.
        dof: The degrees of freedom of χ².
        failure: Why the fit failed, if it did.
        bias: What the grid and the step have added to each entry.
    """

    errors: np.ndarray
    covariance: np.ndarray
    entries: np.ndarray
    dof: float
    failure: str | None
    warnings: list[str]
    bias: np.ndarray | None

    @classmethod
    def failed(cls, search: Search, entries: np.ndarray, dof: float, failure: str) -> Self:
        """With NaN for every error."""
        errors, covariance = np.full(len(search.best), np.nan), np.full([len(entries)] * 2, np.nan)
        return cls(errors, covariance, entries, dof, failure, [], None)

    @classmethod
    def unfinished(cls, search: Search, cause: str) -> Self:
        """For a search that stopped before it could be checked."""
        return cls.failed(search, np.empty(0, int), np.nan, f"did not converge: {cause}")


def assess(analysis: ErrorAnalysis, *, met_tolerance: bool) -> Assessment:
    """Check a search that has fitted all the data."""
    entries, dof = analysis.inverse.entries, analysis.dof
    failure = (
        _check_stationary(analysis, met_tolerance)
        or _check_lowest(analysis)
        or _check_residuals(analysis)
        or _check_parabolic(analysis)
    )
    if failure:
        return Assessment.failed(analysis.search, entries, dof, failure)
    infinite = analysis.has_infinite_error()
    errors = np.full(len(infinite), np.nan) if analysis.too_coarse else analysis.errors
    # Where the data set no limit, a prior still does.
    errors = np.where(infinite, analysis.prior_errors, errors)
    covariance, lost = analysis.covariance.copy(), np.flatnonzero(np.isinf(errors[entries]))
    covariance[lost], covariance[:, lost] = np.nan, np.nan
    covariance[lost, lost] = np.inf
    bias = None if analysis.biases is None else analysis.biases.sum(axis=0)
    return Assessment(errors, covariance, entries, dof, None, _warnings(analysis), bias)


def _check_stationary(analysis: ErrorAnalysis, met_tolerance: bool) -> str | None:
    """Whatever the optimiser says, a Gauss–Newton step must have little left to gain."""
    search, inverse, unknowns = analysis.search, analysis.inverse, analysis.unknowns
    # An ε that sinks towards zero is held there, as by a bound.
    sinking = unknowns.is_logarithmic & (inverse.gradient > 0)
    sinking &= analysis.undetermined(analysis.linear_errors)
    floor = _EXACT if unknowns.are_many or np.isnan(analysis.variance) else 0
    noise = np.nanmax([analysis.variance, analysis.reduced_chi2, floor])
    # Where the data hardly see a field, it creeps on for long. Its errors include what is left.
    fitted = search.data_count - analysis.dof
    little = 4 + fitted if unknowns.are_many else max(0.1, 0.05 * fitted)
    if unknowns.is_weights.any():
        # Most of a network's directions are too curved to follow, and noise offers a gain in each.
        little += float(scipy.special.chdtri(max(fitted, 1), IMPOSSIBLE))
    if not inverse.predicted_reduction(~analysis.at_bound & ~sinking) > little * noise:
        return None
    if not met_tolerance:
        return "did not converge: it reached max_iterations. Raise that, or try other guesses."
    stalled = "did not converge: it stalled short of a minimum."
    onward = search.clip(search.best + inverse.step(search.residuals))
    if search.failed_runs and (obstacle := _why_run_fails(search, onward)):
        return f"{stalled} Other guesses may help, but the next step fails. {obstacle}"
    return f"{stalled} Try other guesses or another method."


def _why_run_fails(search: Search, vector: np.ndarray) -> str | None:
    """The cause and the advice, if the run for this vector fails."""
    setup = search.setup
    experiment, failure = setup.first_failure(residuals(search.misfit, vector)[1].status)
    if experiment is None:
        return None
    try:
        # A compiled run has only a code for its cause. Concrete values have it named.
        if setup.strict:
            with experiment.named_in_errors():
                setup.scheme.init(experiment.build(search.unknowns.values(vector)), setup.dt)
    except ValueError as error:
        return str(error)
    return f"Its run {failure}"


def _check_lowest(analysis: ErrorAnalysis) -> str | None:
    """Where the noise could hide what a wrong minimum leaves, look around for a lower misfit."""
    search, unknowns = analysis.search, analysis.unknowns
    noise = max(analysis.variance, analysis.reduced_chi2)
    if analysis.dof <= 0.5 or sum_of_squares(analysis.prediction) > _CLEAR_SIGNAL * noise:
        return None
    cost, best = min(_scan(analysis), key=lambda point: point[0], default=(np.inf, search.best))
    if cost >= search.cost - noise:
        return None
    listed = ", ".join(f"{name} = {value:.4g}" for name, value in unknowns.numbers(best).items())
    return f"ended in a wrong minimum: {listed} fits better. Take that as the guess."


def _scan(analysis: ErrorAnalysis) -> Iterator[tuple[float, np.ndarray]]:
    """Costs and vectors along each number that the data determine, and along its valley."""
    search, size = analysis.search, np.linalg.norm(analysis.prediction)
    sensitivity, unknowns = analysis.inverse.sensitivity, analysis.unknowns
    single = unknowns.is_single_number
    moves = ~analysis.undetermined(analysis.linear_errors)

    def walk(
        stride: np.ndarray, correction: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> Iterator[tuple[float, np.ndarray]]:
        trial = search.best
        for _ in range(_SCAN_POINTS):
            trial = search.clip(trial + moves * stride)
            found = residuals(search.misfit, trial)[0]
            yield sum_of_squares(found), trial
            if correction is not None:
                trial = trial + moves * correction(np.nan_to_num(found))

    for (entry, column), sign in itertools.product(analysis.number_columns(), (1, -1)):
        if moves[entry] and single[entry] and sensitivity[entry] > 0:
            # A minimum is about as wide as the change that would rival the prediction.
            axis = np.arange(len(moves)) == entry
            yield from walk(sign * size / 3 * axis / sensitivity[entry])
            if single.all() and moves.sum() > 1:
                to_floor = functools.partial(analysis.step_in_others, entry, column)
                yield from walk(sign * size / 10 * column / column[entry] ** 0.5, to_floor)


def _check_residuals(analysis: ErrorAnalysis) -> str | None:
    """The residuals must look like noise, but for what the grid and the step explain."""
    search, dof, has_sigma = analysis.search, analysis.dof, analysis.search.noise_is_known
    if dof <= 0.5 or (has_sigma and analysis.reduced_chi2 < 1 / 4):
        return None
    if (held := analysis.at_bound & ~analysis.unknowns.is_field).any():
        beyond = abs(analysis.inverse.step(search.residuals))
        if (held := held & (beyond > 5 * analysis.with_biases(analysis.linear_errors))).any():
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
    elif has_sigma and chi2 > TOLERATED * dof and exceeds_sigma(chi2, dof, IMPOSSIBLE):
        finding = f"the residuals are {analysis.reduced_chi2**0.5:.3g} times sigma"
        advice = (
            "If they are the noise, correct sigma or leave it out, and mark outliers with NaN. "
            "Otherwise try other guesses, and check the fixed values."
        )
    else:
        return None
    if search.misfit.smoothness.any():
        advice += " If you set smoothness, lower it."
    if search.prior_weights.any():
        advice += " The prior may be at odds with the data."
    return f"does not match its data: {finding}. {analysis.too_coarse or advice}"


def _check_parabolic(analysis: ErrorAnalysis) -> str | None:
    """The misfit must rise as the Jacobian says, either side of each number that it determines."""
    errors, is_eps = analysis.errors, analysis.unknowns.is_logarithmic
    determined = (is_eps | (errors < abs(analysis.search.best))) & ~analysis.undetermined(errors)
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
    if (undetermined := analysis.undetermined(analysis.errors) | analysis.not_parabolic).any():
        texts.append(
            f"The data cannot determine {_listed(analysis, undetermined)}: the value means little. "
            "Fix it, or add probes or times that depend on it."
        )
    if (held := analysis.at_bound & ~analysis.unknowns.is_field).any():
        texts.append(
            f"A bound holds {_listed(analysis, held)}. The errors reach to where the values would "
            "be without it."
        )
    if analysis.too_coarse:
        texts.append(f"The fit can give no errors. {analysis.too_coarse}")
    return texts


def _listed(analysis: ErrorAnalysis, entries: np.ndarray) -> str:
    return " and ".join(dict.fromkeys(analysis.unknowns.leaf_names[entries].tolist()))
