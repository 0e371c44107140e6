"""The errors of a fit's best point: the noise's share, the grid's and the step's."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from jax.errors import JaxRuntimeError
from scipy import optimize, special

from logkg_jax.base.errors import SolverError
from logkg_jax.fitting.linearised import FEW_UNKNOWNS
from logkg_jax.fitting.misfit import real_vector, residuals
from logkg_jax.fitting.noise import UNLIKELY, Spectrum, exceeds_sigma
from logkg_jax.fitting.search import Search, sum_of_squares
from logkg_jax.fitting.uncertainty import Curvature

# Without σ, variances are in units of the nominal noise's. None is taken to be below round-off's.
_LEAST_VARIANCE = 1e-18
# Beyond this share of the prediction, the grid's or the step's error is no small correction.
_TOO_COARSE = 0.3


class ErrorAnalysis:
    """Of a search that has fitted all the data. The costly parts wait until they are needed.

    Attributes:
        freedom: The number of data, less the number of values that they determine.
        scatter: χ² per degree of freedom.
        variance: The noise's, in the residuals' units: 1 if σ is known, and otherwise `scatter`.
        plain_errors: What that noise and the Jacobian alone give each entry of the vector.
        pressed: The entries that a bound holds.
    """

    def __init__(
        self, search: Search, model_errors: Callable[[], np.ndarray], noise_is_known: bool
    ) -> None:
        self.search, self._model_errors, self.noise_is_known = search, model_errors, noise_is_known
        misfit, curvature = search.misfit, Curvature.at_best(search)
        self.curvature, self.unknowns, self.rows = curvature, misfit.unknowns, len(misfit.in_use)
        self.is_number = ~self.unknowns.where("is_field")
        data = np.asarray(real_vector(misfit.data * misfit.weights))
        self.prediction = data - search.residuals[: self.rows]
        self.freedom = search.count - float(curvature.freedoms.sum())
        scatter = search.chi2 / self.freedom if self.freedom > 0.5 else np.nan
        self.scatter = float(np.maximum(scatter, _LEAST_VARIANCE))
        self.variance = 1.0 if noise_is_known else self.scatter
        self.plain_errors = self._errors_from(self.variance * curvature.columns[curvature.known])
        room = np.where(curvature.gradient > 0, search.lower, search.upper) - search.best
        scale = np.fmin(self.plain_errors, search.sizes) * np.isfinite(self.plain_errors)
        self.pressed = abs(room) <= 1e-3 * scale

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """The noise's share, for the curvature's `known` entries."""
        return self.curvature.spread(self.variance, self._worst_variance() / self.variance)

    @functools.cached_property
    def errors(self) -> np.ndarray:
        """The whole error of each entry."""
        return self.with_biases(self._errors_from(self.covariance))

    def with_biases(self, errors: np.ndarray) -> np.ndarray:
        """With the grid's and the step's share, which are not trusted to cancel."""
        if self.biases is None or self.too_coarse:
            return errors
        return np.hypot(errors, np.abs([*self.biases, self.biases.sum(axis=0)]).max(axis=0))

    @functools.cached_property
    def biases(self) -> np.ndarray | None:
        """What the grid and the step add to each entry, unless a finer run failed."""
        if isinstance(self._discretisation, Exception):
            return None
        return np.stack([self.curvature.step(each) for each in self._discretisation])

    @functools.cached_property
    def too_coarse(self) -> str | None:
        """Why the grid's and the step's share cannot be estimated, if it cannot."""
        if isinstance(self._discretisation, Exception):
            return f"A finer run, to estimate the model's error, failed. {self._discretisation}"
        by_grid, by_step = self._coarseness()
        if max(by_grid, by_step) <= _TOO_COARSE:
            return None
        return (
            f"The grid's error is {by_grid:.0%} of the prediction, and the step's {by_step:.0%}. "
            f"Use more cells or a shorter dt, until both are well below {_TOO_COARSE:.0%}."
        )

    @functools.cached_property
    def unexplained(self) -> np.ndarray:
        """The data's residuals, less what the grid and the step have left in them."""
        left = self.curvature.left_of(self.search.residuals)[: self.rows]
        if not len(self._patterns):
            return left
        # Measured data hold each pattern once. Those from another run hold less, or none.
        amounts = optimize.lsq_linear(self._patterns.T, left, bounds=(-1, 2), method="bvls").x
        return left - amounts @ self._patterns

    @functools.cached_property
    def allowance(self) -> float:
        """The norm of what the grid, the step and the optimiser may still have left in those."""
        # Richardson's estimate holds to leading order, and a wave is not linear in its delay.
        rough = np.linalg.norm(self._patterns, axis=1).sum() / 2
        bent = 0 if self.too_coarse else self._coarseness().sum() ** 2
        unconverged = 1e-3 if self.unknowns.fields and not self.noise_is_known else 1e-6
        return float(rough + (bent + unconverged) * np.linalg.norm(self.prediction))

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        """Of the `unexplained` residuals."""
        least = 1.0 if self.noise_is_known else _LEAST_VARIANCE
        spectrum = Spectrum.of(self.search.misfit, self.unexplained, self.freedom, least)
        # A penalty shrinks a field, and so rightly leaves a trace of the prediction.
        if self.unknowns.fields:
            return spectrum
        shape = self.curvature.left_of(self.prediction)
        if np.linalg.norm(shape) <= 1e-6 * np.linalg.norm(self.prediction):
            return spectrum
        return spectrum.including((shape @ self.unexplained) ** 2 / (shape @ shape), 1, trials=2)

    @functools.cached_property
    def not_parabolic(self) -> np.ndarray:
        """The numbers for which a standard error either way does not add a variance to χ²."""
        failed = np.zeros(len(self.is_number), bool)
        for entry, column in self._numbers():
            if rises := self._rises(entry, column):
                too_flat = min(rises) < 1 / 4 or (len(rises) == 2 and sum(rises) < 1)
                failed[entry] = too_flat or max(rises) > 10
        return failed

    def rivals(self) -> Iterator[tuple[float, np.ndarray]]:
        """Costs and vectors along each number that the data determine, and along its valley."""
        search, size = self.search, np.linalg.norm(self.prediction)
        sensitivity, moves = self.curvature.sensitivity, ~self.vague(self.plain_errors)
        single = self.unknowns.where("size") == 1

        def walk(stride: np.ndarray, back_to_floor: Callable) -> Iterator[tuple[float, np.ndarray]]:
            trial = search.best
            for _ in range(60):
                trial = np.clip(trial + moves * stride, search.lower, search.upper)
                found = residuals(search.misfit, trial)[0]
                yield sum_of_squares(found), trial
                trial = trial + moves * back_to_floor(np.nan_to_num(found))

        for (entry, column), sign in itertools.product(self._numbers(), (1, -1)):
            if moves[entry] and single[entry] and sensitivity[entry] > 0:
                # A minimum is about as wide as the change that would rival the prediction.
                axis = np.arange(len(moves)) == entry
                yield from walk(sign * size / 3 * axis / sensitivity[entry], lambda _: 0)
                if single.all() and moves.sum() > 1:
                    valley = functools.partial(self._step_in_others, entry, column)
                    yield from walk(sign * size / 10 * column / column[entry] ** 0.5, valley)

    def vague(self, errors: np.ndarray) -> np.ndarray:
        """The numbers whose error exceeds their size, and fields that only the penalty shapes."""
        search, logarithmic = self.search, self.unknowns.where("is_logarithmic")
        # The equation sees ε², which at this error of ln ε is two standard errors from zero.
        size = np.where(logarithmic, 0.25, np.maximum(abs(search.best), abs(search.start)))
        vague = ((search.start != 0) | logarithmic) & (errors > size)
        for _, part in self.unknowns.fields:
            vague[part] = self.curvature.freedoms[part].sum() < 0.1
        return vague | self.curvature.unseen

    def unbounded(self) -> np.ndarray:
        """The entries to which the data give no finite error."""
        # A vague number keeps its error if the misfit is a parabola in it, as it is not in ln ε.
        plain = self.is_number & ~self.unknowns.where("is_logarithmic")
        lost = self.curvature.unseen | self.not_parabolic | (self.vague(self.errors) & ~plain)
        # Where a bump as tall as a field would go unnoticed, only the penalty limits its error.
        for field, part in self.unknowns.fields:
            sensitivity = self.curvature.sensitivity[part]
            bump = (
                math.prod(max(1, n / 10) for n in field.shape) * abs(self.search.best[part]).max()
            )
            unnoticed = (bump * sensitivity) ** 2 < self.variance
            # A field that is zero has no height, but may be seen well.
            lost[part] |= unnoticed & (sensitivity < 0.05 * sensitivity.max())
        return lost

    @functools.cached_property
    def _discretisation(self) -> np.ndarray | Exception:
        """The grid's and the step's error in each of the data's residuals."""
        misfit = self.search.misfit
        try:
            errors = np.where(misfit.weights > 0, self._model_errors(), 0) * misfit.weights
        except (SolverError, JaxRuntimeError, MemoryError) as error:
            return error
        return np.stack([real_vector(each) for each in errors])

    def _coarseness(self) -> np.ndarray:
        assert isinstance(self._discretisation, np.ndarray)
        size = max(sum_of_squares(self.prediction), self.search.chi2, _LEAST_VARIANCE) ** 0.5
        return np.linalg.norm(self._discretisation, axis=1) / size

    @functools.cached_property
    def _patterns(self) -> np.ndarray:
        """The part of those errors that the unknowns could not absorb."""
        if self.biases is None or self.too_coarse:
            return np.empty((0, self.rows))
        absorbed = np.stack([self.curvature.push(each)[: self.rows] for each in self.biases])
        patterns = self._discretisation + absorbed
        return patterns[patterns.any(axis=1)]

    def _worst_variance(self) -> float:
        """The noise's variance, or more if the residuals prove more where it may matter."""
        if self.freedom <= 0.5:
            return self.variance
        variances = [self.variance, self.spectrum.peak(UNLIKELY)]
        if not self.noise_is_known and self.freedom < 30:
            # So few values leave the noise in doubt. Two errors must hold 95% of Student's t.
            variances.append(self.variance * float(special.stdtrit(self.freedom, 0.977) / 2) ** 2)
        chi2 = sum_of_squares(self.unexplained)
        if exceeds_sigma(chi2 / self.variance, self.freedom, UNLIKELY):
            variances.append(chi2 / self.freedom)
        # The noise may be strongest in just the values that decide a number.
        for _, column in self._numbers():
            weights = self.curvature.push(column)[: self.rows] ** 2
            weights /= weights.sum()
            local, count = weights @ self.unexplained**2, 1 / (weights @ weights)
            if exceeds_sigma(count * local / self.variance, count, UNLIKELY):
                variances.append(local)
        return max(variances)

    def _rises(self, entry: int, column: np.ndarray) -> list[float]:
        """What a standard error either way adds to χ², as a share of what it should."""
        search, rises = self.search, []
        # A step of less would be lost in round-off.
        variance = max(self.variance, 1e6 * _LEAST_VARIANCE)
        step = column * np.sqrt(variance / column[entry])
        # The other entries follow, unless that would drag them far.
        step[self.vague(self.plain_errors) & (np.arange(len(step)) != entry)] = 0

        def least_cost(found: np.ndarray) -> float:
            """After a Gauss–Newton step in the other entries, since their valley may bend."""
            others = self._step_in_others(entry, column, found)
            return sum_of_squares(found + self.curvature.push(others))

        for end in (search.best + step, search.best - step):
            # A model need not exist beyond its bounds.
            if search.lower[entry] <= end[entry] <= search.upper[entry]:
                end = np.clip(end, search.lower, search.upper)
                linear = search.residuals + self.curvature.push(end - search.best)
                if np.isfinite(found := residuals(search.misfit, end)[0]).all():
                    rises.append(1 + (least_cost(found) - least_cost(linear)) / variance)
        return rises

    def _step_in_others(self, entry: int, column: np.ndarray, found: np.ndarray) -> np.ndarray:
        """The Gauss–Newton step for the residuals `found` that leaves one entry as it is."""
        step = self.curvature.step(found)
        return step - column * step[entry] / column[entry]

    def _numbers(self) -> list[tuple[int, np.ndarray]]:
        """The single numbers and short arrays' entries that are seen, with their columns of H⁻¹."""
        columns = zip(self.curvature.known.tolist(), self.curvature.columns.T, strict=True)
        usable = self.is_number & (self.unknowns.where("size") <= FEW_UNKNOWNS)
        usable &= np.isfinite(self.plain_errors) & (self.plain_errors > 0)
        return [(entry, column) for entry, column in columns if usable[entry]]

    def _errors_from(self, covariance: np.ndarray) -> np.ndarray:
        errors = np.full(len(self.is_number), np.nan)
        errors[self.curvature.known] = np.sqrt(np.diag(covariance))
        return np.where(self.curvature.unseen, np.inf, errors)
