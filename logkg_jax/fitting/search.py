"""The search for the best values: its state, and its way through growing windows of time.

A misfit gains local minima as its window grows, so each window starts from the last one's answer.
Along the way the weights of the fields' penalties are found.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from logkg_jax.base.arguments import must_be, numbers
from logkg_jax.base.arrays import Scalar
from logkg_jax.base.errors import SolverError
from logkg_jax.fitting.linearisation import Linearisation
from logkg_jax.fitting.misfit import Experiment, Misfit, residuals, roughness, vjp
from logkg_jax.fitting.noise import UNLIKELY, Spectrum, exceeds_sigma
from logkg_jax.fitting.observations import Observations

# It improves a search's best point until a change of χ² by the given tolerance no longer matters,
# and says whether it got that far.
Minimiser = Callable[["Search", float], bool]

_MIN_TIMES = 4
_MAX_WINDOWS = 12
_LOOSE_TOLERANCE, _TIGHT_TOLERANCE = 1.0, 0.01
_MAX_REWEIGHTINGS = 8
# A weight starts by smoothing over this many cells, and changes by at most this factor at once.
_FIRST_CELLS = 4
_MAX_FACTOR = 100


class Search:
    """Evaluates a misfit for an optimiser, and keeps the best point.

    Attributes:
        start: The guess.
        scales: A typical size for each entry of the vector.
        best: The vector of lowest cost for the current misfit, with its `residuals` and `cost`.
        window: The time at which the data in use end.
        show: Takes the number of runs and a note, for a progress bar.
    """

    def __init__(
        self,
        experiment: Experiment,
        misfit: Misfit,
        start: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
    ) -> None:
        self.experiment, self.misfit, self.unknowns = experiment, misfit, misfit.unknowns
        self.start, self.lower, self.upper = start, lower, upper
        self.noise_is_known = experiment.observations.sigma is not None
        has_size = (start != 0) & ~self.unknowns.is_logarithmic & ~self.unknowns.is_field
        self.scales = np.where(has_size, abs(start), 1.0)
        self.best, self.residuals, self.cost = start, np.empty(0), np.inf
        self.window = 0.0
        self.history: list[dict[str, complex]] = []
        self.runs = self.failed_runs = 0
        self.show: Callable[[int, str], None] = lambda runs, note: None

    def measure_scales(self) -> None:
        """A guess of zero has no size. Give it the change that would rival the data."""
        unknowns, linear = self.unknowns, self.linearise()
        signal = np.linalg.norm(self.misfit.data * self.misfit.weights)
        is_zero = unknowns.is_few_numbers & (self.start == 0) & ~unknowns.is_logarithmic
        for entry in np.flatnonzero(is_zero).tolist():
            column = linear.jvp(np.eye(1, len(is_zero), entry)[0])
            response = np.linalg.norm(column[: self.misfit.data_rows])
            if signal > 0 and 0 < response < np.inf:
                self.scales[entry] = signal / response

    def switch_to(self, misfit: Misfit, window: float) -> None:
        """Go on from the best point with another misfit."""
        # Nothing changes until this run is done, in case Ctrl-C ends it.
        found = residuals(misfit, self.best)[0]
        self.misfit, self.window, self.residuals, self.cost = misfit, window, found, np.inf
        self._record(self.best, found)

    def evaluate(self, vector: np.ndarray) -> np.ndarray:
        """The residuals. If the run fails, some are NaN."""
        vector = self.clip(vector)
        found = residuals(self.misfit, vector)[0]
        self._record(vector, found)
        return found

    def cost_and_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """The sum of the squared residuals and its gradient. If the run fails, infinity and 0."""
        vector = self.clip(vector)
        found, half = vjp(self.misfit, vector, 1.0, np.zeros(len(self.residuals)))
        cost = self._record(vector, found)
        if np.isfinite(cost) and np.isfinite(half).all():
            return cost, 2 * half
        return np.inf, np.zeros_like(half)

    def linearise(self, vector: np.ndarray | None = None) -> Linearisation:
        """The misfit near `vector`, or near the best point."""
        floor = np.where(self.unknowns.is_logarithmic, -np.inf, self.lower)
        bounded = np.isfinite(floor) | np.isfinite(self.upper)
        point = self.best if vector is None else vector
        return Linearisation(self.misfit, point, self.scales, bounded)

    def clip(self, vector: np.ndarray) -> np.ndarray:
        """The nearest vector within the bounds."""
        return np.clip(vector, self.lower, self.upper)

    @property
    def data_count(self) -> int:
        """The number of real data in use."""
        return int(self.misfit.in_use.sum())

    @property
    def data_residuals(self) -> np.ndarray:
        """The data's part of the best point's residuals."""
        return self.residuals[: self.misfit.data_rows]

    @property
    def chi2(self) -> float:
        """The data's part of the best cost."""
        return sum_of_squares(self.data_residuals)

    @property
    def data_less_model(self) -> np.ndarray:
        """The best point's residuals in the data's shape and units, with NaN where not in use."""
        weights = self.misfit.weights
        parts = self.data_residuals.reshape(-1, *weights.shape)
        weighted = parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]
        return weighted * (1 / np.where(weights > 0, weights, np.nan))

    def _record(self, vector: np.ndarray, found: np.ndarray) -> float:
        cost = sum_of_squares(found)
        self.runs += 1
        if cost == np.inf:
            self.failed_runs += 1
        if cost < self.cost:
            self.best, self.residuals, self.cost = vector, found, cost
            values = self.unknowns.values(vector)
            scalars = {name: value.item() for name, value in values.items() if not value.ndim}
            self.history.append(
                {"run": self.runs, "window": self.window, "chi2": self.chi2, **scalars}
            )
        self.show(self.runs, f"to t = {self.window:.3g}, misfit {self.chi2 / self.data_count:.4g}")
        return cost


@dataclasses.dataclass(frozen=True)
class Continuation:
    """Fits each window in turn. `automatic` marks the fields whose weight is to be found."""

    minimise: Minimiser
    windows: list[float]
    automatic: np.ndarray

    def run(self, search: Search) -> tuple[bool, str | None]:
        """Whether the last window met its tolerance, and what failed if it was not reached."""
        whole, times = search.misfit, search.experiment.observations.t
        search.measure_scales()
        # A short window may say nothing of an unknown, which must then stay where it is.
        anchor_weights = ~search.unknowns.is_field / search.scales
        ceiling = np.full(len(self.automatic), np.inf)
        for window in self.windows:
            final = window == self.windows[-1]
            misfit = whole.replace(
                weights=whole.weights * (times <= window)[:, None],
                smoothness=search.misfit.smoothness,
                anchor=search.best,
                anchor_weights=whole.anchor_weights if final else anchor_weights,
            )
            search.switch_to(misfit, window)
            if not np.array_equal(search.start, search.best):
                search.evaluate(search.start)
            if not np.isfinite(search.cost):
                status = residuals(misfit, search.best)[1]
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
        return self.minimise(search, _TIGHT_TOLERANCE), None

    def _find_weights(self, search: Search, ceiling: np.ndarray, rounds: int) -> None:
        """Fit loosely and move the weights, in turn, until they settle."""
        # A weight that has flattened its field only grows, so each window starts low.
        low = _weights_smoothing(search.linearise(), _FIRST_CELLS * min(search.misfit.grid.spacing))
        self._reweight(search, np.minimum(ceiling, low))
        for _ in range(rounds):
            self.minimise(search, _LOOSE_TOLERANCE)
            before = search.misfit.smoothness
            self._reweight(search, _likelier_weights(search))
            if np.allclose(search.misfit.smoothness, before, rtol=0.3, atol=0):
                break

    def _reweight(self, search: Search, weights: np.ndarray) -> None:
        smoothness = np.where(self.automatic, weights, search.misfit.smoothness)
        search.switch_to(search.misfit.replace(smoothness=smoothness), search.window)


def choose_windows(given: Sequence[float] | None, observations: Observations) -> list[float]:
    """The ends of the windows, for `fit`'s argument. The last holds all the data."""
    times = np.unique(observations.t[observations.present.any(axis=1)])
    if given is None:
        ends = times[-1] / 2.0 ** np.arange(_MAX_WINDOWS)
        ends = ends[np.searchsorted(times, ends, side="right") >= _MIN_TIMES]
    else:
        ends = np.atleast_1d(numbers("windows", given, real=True))
        if ends.ndim > 1 or (ends < times[0]).any():
            raise ValueError(must_be("windows", f"a list of times from {times[0]:g} on", given))
    latest = times[np.searchsorted(times, ends, side="right") - 1]
    return np.union1d(latest, times[-1:]).tolist()


def sum_of_squares(values: np.ndarray) -> float:
    """Infinite if any value is NaN."""
    with np.errstate(over="ignore", invalid="ignore"):
        total = float(values @ values)
    return np.inf if np.isnan(total) else total


def _holds_only_noise(search: Search) -> bool:
    """Whether this window's residuals have nothing to say about the fields."""
    if search.noise_is_known:
        return not exceeds_sigma(search.chi2, search.data_count, UNLIKELY)
    if not search.data_residuals.any():
        return True
    observations, in_use = search.experiment.observations, search.misfit.in_use
    spectrum = Spectrum.of(search.data_residuals, in_use, observations, search.data_count, 0)
    return not spectrum.has_pattern(UNLIKELY)


def _likelier_weights(search: Search) -> np.ndarray:
    """One step towards the weights under which the data are most likely.

    There each field's penalty, in units of the noise's variance, equals the number of that
    field's values which the data determine.
    """
    misfit, linear = search.misfit, search.linearise()
    effective_dof = linear.effective_dof()
    counts = np.array([max(effective_dof[part].sum(), 1) for _, part in search.unknowns.fields])
    dof = max(search.data_count - counts.sum(), 1)
    variance = 1 if search.noise_is_known else search.chi2 / dof
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = variance * counts / roughness(misfit, search.best)
    weights = np.where(np.isfinite(weights), weights, misfit.smoothness)
    # Beyond this a field is flat, and more weight only drowns the data in round-off.
    weights = np.minimum(weights, _weights_smoothing(linear, max(misfit.grid.lengths) / 2))
    return np.clip(weights, misfit.smoothness / _MAX_FACTOR, misfit.smoothness * _MAX_FACTOR)


def _weights_smoothing(linear: Linearisation, length: Scalar) -> np.ndarray:
    """For each field, the weight that smooths it over about this length."""
    misfit = linear.misfit
    factor = length**4 / math.prod(misfit.grid.spacing)
    return np.array([factor * linear.curvatures[part][0] for _, part in misfit.unknowns.fields])
