"""The course of a fit: a window of time that grows, and the search for the penalty's weights.

A misfit gains local minima as its window grows, so each window starts from the last one's answer.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from logkg_jax.base.arguments import must_be, numbers
from logkg_jax.base.arrays import Scalar
from logkg_jax.base.errors import SolverError
from logkg_jax.fitting.linearised import Linearised
from logkg_jax.fitting.minimisers import Minimiser
from logkg_jax.fitting.misfit import Misfit, residuals, roughness
from logkg_jax.fitting.noise import UNLIKELY, Spectrum, exceeds_sigma
from logkg_jax.fitting.search import Search

_MIN_TIMES = 4
_MAX_STAGES = 12
_ROUGH, _FINE = 1.0, 0.01
_MAX_REWEIGHTINGS = 8
# A weight starts by smoothing over this many cells, and changes by at most this factor at once.
_FIRST_CELLS = 4
_MAX_FACTOR = 100


def choose_windows(given: Any, times: np.ndarray) -> list[float]:
    """The ends of the windows, for `fit`'s argument and the distinct times that have data."""
    if given is None:
        ends = times[-1] / 2.0 ** np.arange(_MAX_STAGES)
        ends = ends[np.searchsorted(times, ends, side="right") >= _MIN_TIMES]
    else:
        ends = np.atleast_1d(numbers("windows", given, real=True))
        if ends.ndim > 1 or (ends < times[0]).any():
            raise ValueError(must_be("windows", f"a list of times from {times[0]:g} on", given))
    latest = times[np.searchsorted(times, ends, side="right") - 1]
    return np.union1d(latest, times[-1:]).tolist()


@dataclasses.dataclass(frozen=True)
class Course:
    """How to fit. `automatic` marks the fields whose weight is to be found."""

    minimise: Minimiser
    windows: list[float]
    row_times: np.ndarray
    automatic: np.ndarray
    noise_is_known: bool

    def follow(self, search: Search) -> tuple[bool, str | None]:
        """Take `search` through every window. Returns whether it came to rest, or what failed."""
        whole, unknowns, grid = search.misfit, search.misfit.unknowns, search.misfit.grid
        search.measure_sizes()
        ceiling = np.full(len(self.automatic), np.inf)
        for window in self.windows:
            final = window == self.windows[-1]
            # A short window may say nothing of an unknown, which must then stay where it is.
            misfit = whole.replace(
                weights=whole.weights * (self.row_times <= window)[:, None],
                smoothness=search.misfit.smoothness,
                anchor=search.best,
                pull=~unknowns.where("is_field") / search.sizes * (not final),
            )
            search.begin(misfit, window, search.best, search.start)
            if not np.isfinite(search.cost):
                status = residuals(misfit, search.best)[1]
                if window == self.windows[0]:
                    raise SolverError(f"The run from the guess {status}")
                return False, f"from the best values so far, the run to t = {window:g} {status}"
            if self.automatic.any():
                if not final and self._holds_only_noise(search):
                    continue
                # A weight that has flattened its field only grows, so each window starts low.
                low = _weights_smoothing(search.linearised(), _FIRST_CELLS * min(grid.spacing))
                self._reweight(search, np.minimum(ceiling, low))
            at_rest = self._fit_window(search, final)
            ceiling = search.misfit.smoothness
        return at_rest, None

    def _holds_only_noise(self, search: Search) -> bool:
        """Whether this window's residuals have nothing to say about the fields."""
        if self.noise_is_known:
            return not exceeds_sigma(search.chi2, search.count, UNLIKELY)
        found = search.residuals[: len(search.misfit.in_use)]
        if not found.any():
            return True
        return not Spectrum.of(search.misfit, found, search.count, 0).has_pattern(UNLIKELY)

    def _fit_window(self, search: Search, final: bool) -> bool:
        for _ in range((_MAX_REWEIGHTINGS if final else 1) if self.automatic.any() else 0):
            self.minimise(search, _ROUGH)
            before = search.misfit.smoothness
            self._reweight(search, self._likeliest_weights(search))
            if np.allclose(search.misfit.smoothness, before, rtol=0.3, atol=0):
                break
        if self.automatic.any() and not final:
            return True
        return self.minimise(search, _FINE if final else _ROUGH)

    def _reweight(self, search: Search, weights: np.ndarray) -> None:
        misfit: Misfit = search.misfit
        smoothness = np.where(self.automatic, weights, misfit.smoothness)
        search.begin(misfit.replace(smoothness=smoothness), search.window, search.best)

    def _likeliest_weights(self, search: Search) -> np.ndarray:
        """One step towards the weights under which the data are most likely.

        There each field's penalty, in units of the noise's variance, equals the number of that
        field's values which the data determine.
        """
        misfit, near = search.misfit, search.linearised()
        freedoms = near.freedoms()
        counts = np.array([max(freedoms[part].sum(), 1) for _, part in misfit.unknowns.fields])
        left = max(search.count - counts.sum(), 1)
        variance = 1 if self.noise_is_known else search.chi2 / left
        with np.errstate(divide="ignore", invalid="ignore"):
            weights = variance * counts / roughness(misfit, search.best)
        weights = np.where(np.isfinite(weights), weights, misfit.smoothness)
        # Beyond this a field is flat, and more weight only drowns the data in round-off.
        weights = np.minimum(weights, _weights_smoothing(near, max(misfit.grid.lengths) / 2))
        return np.clip(weights, misfit.smoothness / _MAX_FACTOR, misfit.smoothness * _MAX_FACTOR)


def _weights_smoothing(near: Linearised, length: Scalar) -> np.ndarray:
    """For each field, the weight that smooths it over about this length."""
    factor = length**4 / math.prod(near.misfit.grid.spacing)
    return np.array([factor * near.stiffness[part][0] for _, part in near.misfit.unknowns.fields])
