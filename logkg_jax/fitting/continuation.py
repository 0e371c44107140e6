"""The way of a search through growing windows of time.

A misfit gains local minima as its window grows, so each window starts from the last one's answer.
Along the way the weights of the fields' penalties are found, and that of a prior if σ is not given.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from logkg_jax.base.arguments import must_be, numbers
from logkg_jax.base.arrays import Scalar
from logkg_jax.base.errors import SolverError
from logkg_jax.fitting.linearisation import Linearisation
from logkg_jax.fitting.misfit import residuals, roughness
from logkg_jax.fitting.noise import UNLIKELY, Spectrum, exceeds_sigma
from logkg_jax.fitting.search import Minimiser, Search
from logkg_jax.fitting.setup import Setup

_MIN_TIMES = 4
_MAX_WINDOWS = 12
_LOOSE_TOLERANCE, _TIGHT_TOLERANCE = 1.0, 0.01
_MAX_REWEIGHTINGS = 8
# A weight starts by smoothing over this many cells, and changes by at most this factor at once.
_FIRST_CELLS = 4
_MAX_FACTOR = 100


@dataclasses.dataclass(frozen=True)
class Continuation:
    """Fits each window in turn. `automatic` marks the fields whose weight is to be found."""

    minimise: Minimiser
    windows: list[float]
    automatic: np.ndarray

    def run(self, search: Search) -> tuple[bool, str | None]:
        """Whether the last window met its tolerance, and what failed if it was not reached."""
        whole, times = search.misfit, search.setup.times
        search.measure_scales()
        # A short window may say nothing of an unknown, which must then stay where it is.
        anchor_weights = (~search.unknowns.is_field & (whole.prior_weights == 0)) / search.scales
        ceiling = np.full(len(self.automatic), np.inf)
        for window in self.windows:
            final = window == self.windows[-1]
            misfit = whole.replace(
                weights=whole.weights * (times <= window),
                window=whole.window if final else np.asarray(window),
                smoothness=search.misfit.smoothness,
                anchor=search.best,
                anchor_weights=whole.anchor_weights if final else anchor_weights,
            )
            search.switch_to(misfit)
            if not np.array_equal(search.start, search.best):
                search.evaluate(search.start)
            if not np.isfinite(search.cost):
                status = search.setup.first_failure(residuals(misfit, search.best)[1].status)[1]
                if window == self.windows[0]:
                    raise SolverError(f"The run from the guess {status}")
                return False, f"from the best values so far, the run to t = {window:g} {status}"

            if self.automatic.any():
                if not final and _holds_only_noise(search):
                    continue
                self._find_weights(search, ceiling, _MAX_REWEIGHTINGS if final else 1)
                ceiling = search.misfit.smoothness
            elif not final:
                self.minimise(search, _LOOSE_TOLERANCE)
        if search.prior_weights.any() and not search.noise_is_known:
            self._weigh_prior(search)
        return self.minimise(search, _TIGHT_TOLERANCE), None

    def _find_weights(self, search: Search, ceiling: np.ndarray, rounds: int) -> None:
        """Fit loosely and move the weights, in turn, until they settle."""
        # A weight that has flattened its field only grows, so each window starts low.
        lengths = [_FIRST_CELLS * min(grid.spacing) for grid in search.misfit.grids]
        low = _weights_smoothing(search.linearise(), lengths)
        self._reweight(search, np.minimum(ceiling, low))
        for _ in range(rounds):
            self.minimise(search, _LOOSE_TOLERANCE)
            before = search.misfit.smoothness
            self._reweight(search, _likelier_weights(search))
            if np.allclose(search.misfit.smoothness, before, rtol=0.3, atol=0):
                break

    def _weigh_prior(self, search: Search) -> None:
        """Without σ, fit and weigh the prior by the noise that is left, until that settles."""
        noise = 1.0
        for _ in range(_MAX_REWEIGHTINGS):
            self.minimise(search, _LOOSE_TOLERANCE)
            before, noise = noise, math.sqrt(search.chi2 / _degrees_of_freedom(search))
            search.switch_to(search.misfit.replace(prior_weights=noise * search.prior_weights))
            if self.automatic.any():
                self._reweight(search, _likelier_weights(search))
            if math.isclose(noise, before, rel_tol=0.02):
                break

    def _reweight(self, search: Search, weights: np.ndarray) -> None:
        smoothness = np.where(self.automatic, weights, search.misfit.smoothness)
        search.switch_to(search.misfit.replace(smoothness=smoothness))


def choose_windows(given: Sequence[float] | None, setup: Setup) -> list[float]:
    """The ends of the windows, for `fit`'s argument. The last holds all the data."""
    times = np.unique(setup.times[setup.weights > 0])
    if given is None:
        ends = times[-1] / 2.0 ** np.arange(_MAX_WINDOWS)
        ends = ends[np.searchsorted(times, ends, side="right") >= _MIN_TIMES]
    else:
        ends = np.atleast_1d(numbers("windows", given, real=True))
        if ends.ndim > 1 or (ends < times[0]).any():
            raise ValueError(must_be("windows", f"a list of times from {times[0]:g} on", given))
    latest = times[np.searchsorted(times, ends, side="right") - 1]
    return np.union1d(latest, times[-1:]).tolist()


def _holds_only_noise(search: Search) -> bool:
    """Whether this window's residuals have nothing to say about the fields."""
    if search.noise_is_known:
        return not exceeds_sigma(search.chi2, search.data_count, UNLIKELY)
    if not search.data_residuals.any():
        return True
    in_use = search.misfit.in_use
    spectrum = Spectrum.of(search.data_residuals, in_use, search.setup, search.data_count, 0)
    return not spectrum.has_pattern(UNLIKELY)


def _degrees_of_freedom(search: Search) -> float:
    """About the number of data in use, less that of the values which they determine."""
    fitted = (
        search.linearise().effective_dof().sum() if search.unknowns.fields else len(search.best)
    )
    return max(search.data_count - fitted, 1)


def _likelier_weights(search: Search) -> np.ndarray:
    """One step towards the weights under which the data are most likely.

    There each field's penalty, in units of the noise's variance, equals the number of that
    field's values which the data determine.
    """
    misfit, linear = search.misfit, search.linearise()
    effective_dof = linear.effective_dof()
    counts = np.array([max(effective_dof[part].sum(), 1) for _, part in search.unknowns.fields])
    dof = max(search.data_count - counts.sum(), 1)
    # What the grid and the step leave beyond σ counts as noise, or a rough field would mimic it.
    variance = max(search.chi2 / dof, 1 if search.noise_is_known else 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = variance * counts / roughness(misfit, search.best)
    weights = np.where(np.isfinite(weights), weights, misfit.smoothness)
    # Beyond this a field is flat, and more weight only drowns the data in round-off.
    flat = _weights_smoothing(linear, [max(grid.lengths) / 2 for grid in misfit.grids])
    weights = np.minimum(weights, flat)
    return np.clip(weights, misfit.smoothness / _MAX_FACTOR, misfit.smoothness * _MAX_FACTOR)


def _weights_smoothing(linear: Linearisation, lengths: Sequence[Scalar]) -> np.ndarray:
    """For each field, the weight that smooths it over about its length."""
    cells = np.array([math.prod(grid.spacing) for grid in linear.misfit.grids])
    curvatures = np.array([linear.curvatures[at][0] for _, at in linear.misfit.unknowns.fields])
    return np.array(lengths) ** 4 / cells * curvatures
