"""The state of a fit's search: its best point so far, and how it got there."""

from collections.abc import Callable
from typing import Any

import numpy as np

from logkg_jax.fitting.linearised import FEW_UNKNOWNS, Linearised
from logkg_jax.fitting.misfit import Misfit, pulled, residuals


class Search:
    """Evaluates a misfit for an optimiser, and keeps the best point.

    Attributes:
        start: The guess.
        sizes: A typical size for each entry of the vector.
        best: The vector of lowest cost for the current misfit, with its `residuals` and `cost`.
    """

    def __init__(
        self, misfit: Misfit, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        self.misfit, self.start, self.lower, self.upper = misfit, start, lower, upper
        plain = (start != 0) & ~misfit.unknowns.where("is_logarithmic")
        self.sizes = np.where(plain & ~misfit.unknowns.where("is_field"), abs(start), 1.0)
        self.best, self.residuals, self.cost = start, np.empty(0), np.inf
        self.window = 0.0
        self.history: list[dict[str, Any]] = []
        self.runs = self.failed_runs = 0
        self.show: Callable[..., None] = lambda done, note: None

    def measure_sizes(self) -> None:
        """A guess of zero has no size. Give it the change that would rival the data."""
        unknowns, near = self.misfit.unknowns, self.linearised()
        few = (unknowns.where("size") <= FEW_UNKNOWNS) & ~unknowns.where("is_field")
        signal = np.linalg.norm(self.misfit.data * self.misfit.weights)
        for entry in np.flatnonzero(few & (self.start == 0) & ~unknowns.where("is_logarithmic")):
            response = np.linalg.norm(near.push(np.eye(1, len(few), int(entry))[0])[: near.rows])
            if signal > 0 and 0 < response < np.inf:
                self.sizes[entry] = signal / response

    def begin(self, misfit: Misfit, window: float, *candidates: np.ndarray) -> None:
        """Turn to a new misfit, from the best of the candidates."""
        first = residuals(misfit, candidates[0])[0]
        self.misfit, self.window = misfit, window
        self.best, self.residuals, self.cost = candidates[0], first, np.inf
        self._note(candidates[0], first)
        for candidate in candidates[1:]:
            if not np.array_equal(candidate, candidates[0]):
                self.evaluate(candidate)

    def evaluate(self, vector: np.ndarray) -> np.ndarray:
        """The residuals. If the run fails, some are NaN."""
        vector = np.clip(vector, self.lower, self.upper)
        found = residuals(self.misfit, vector)[0]
        self._note(vector, found)
        return found

    def cost_and_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """The sum of the squared residuals and its gradient. If the run fails, infinity and 0."""
        vector = np.clip(vector, self.lower, self.upper)
        found, half = pulled(self.misfit, vector, 1.0, np.zeros(len(self.residuals)))
        cost = self._note(vector, found)
        if np.isfinite(cost) and np.isfinite(half).all():
            return cost, 2 * half
        return np.inf, np.zeros_like(half)

    def linearised(self, vector: np.ndarray | None = None) -> Linearised:
        """The misfit near `vector`, or near the best point."""
        floor = np.where(self.misfit.unknowns.where("is_logarithmic"), -np.inf, self.lower)
        bounded = np.isfinite(floor) | np.isfinite(self.upper)
        return Linearised(self.misfit, self.best if vector is None else vector, self.sizes, bounded)

    @property
    def count(self) -> int:
        """The number of real data in use."""
        return int(self.misfit.in_use.sum())

    @property
    def chi2(self) -> float:
        """The data's part of the best cost."""
        return sum_of_squares(self.residuals[: len(self.misfit.in_use)])

    @property
    def data_less_model(self) -> np.ndarray:
        """The best point's residuals in the data's shape and units, with NaN where not in use."""
        misfit = self.misfit
        parts = self.residuals[: len(misfit.in_use)].reshape(-1, *misfit.data.shape)
        weighted = parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]
        return weighted * (1 / np.where(misfit.weights > 0, misfit.weights, np.nan))

    def _note(self, vector: np.ndarray, found: np.ndarray) -> float:
        cost = sum_of_squares(found)
        self.runs += 1
        self.failed_runs += cost == np.inf
        if cost < self.cost:
            self.best, self.residuals, self.cost = vector, found, cost
            values = self.misfit.unknowns.values(vector)
            numbers = {name: value.item() for name, value in values.items() if not value.ndim}
            self.history.append(
                {"run": self.runs, "window": self.window, "chi2": self.chi2, **numbers}
            )
        self.show(self.runs, f"to t = {self.window:.3g}, misfit {self.chi2 / self.count:.4g}")
        return cost


def sum_of_squares(values: np.ndarray) -> float:
    """Infinite if any value is NaN."""
    with np.errstate(over="ignore", invalid="ignore"):
        total = float(values @ values)
    return np.inf if np.isnan(total) else total
