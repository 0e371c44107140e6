"""The result of a fit."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from logkg_jax.base.modes import entry_point
from logkg_jax.base.results import Result, as_html
from logkg_jax.fitting.misfit import predict
from logkg_jax.fitting.observations import Observations
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme

if TYPE_CHECKING:
    import pandas as pd

_METHODS = {"lm": "Levenberg–Marquardt", "lbfgs": "L-BFGS", "optax": "an optax optimiser"}


class FitWarning(UserWarning):
    """A fit cannot determine an unknown or its error, or with `strict=False` failed a check."""


class _LazyProblem:
    """A field that takes a problem, or a function to build it at its first use."""

    def __set__(self, result: "FitResult", problem: Problem | Callable[[], Problem]) -> None:
        vars(result)["problem"] = problem

    def __get__(self, result: "FitResult | None", owner: type) -> Problem:
        if result is None:
            raise AttributeError("This field has no default.")
        if callable(problem := vars(result)["problem"]):
            problem = vars(result)["problem"] = problem()
        return problem


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FitResult(Result):
    """What `fit` found.

    Attributes:
        values: The best value of each unknown.
        stderr: Their whole standard errors: the noise's share with the grid's and the step's. One
            is infinite where the data set no limit, and NaN where none can be given, as in a fit
            that failed. A complex error holds those of the real and the imaginary part.
        covariance: The noise's share, with a row and a column for each real number that has one.
        reduced_chi2: χ² per degree of freedom. Without `sigma`, σ is taken as 1, so that this is
            the variance of the noise.
        residuals: The data less the model, in the shape and units of the data, with its gaps.
        converged: Whether the values are at a minimum for all the data, and passed the checks.
        message: "converged", or how the fit failed.
        warnings: The texts of the `FitWarning`s, or of the failure.
        history: A table with a row for each better point: `run`, `window`, `chi2` and the values.
        smoothness: The weight of each field's penalty.
        stats: The optimiser's `runs`, and how many of them were rejected as `failed_runs`.
        method: What found the values: `"lm"`, `"lbfgs"` or `"optax"`.
        problem: The problem with the best values. After Ctrl-C it is built at its first use.
        scheme: The scheme that `fit` was given.
        observations: The data that it was given.
        dt: The time step that it was given.
        engine: What took the steps of its runs, `"fused"` or `"xla"`.
    """

    values: dict[str, Any]
    stderr: dict[str, Any]
    covariance: "pd.DataFrame"
    reduced_chi2: float
    residuals: np.ndarray
    converged: bool
    message: str
    warnings: tuple[str, ...]
    history: "pd.DataFrame"
    smoothness: dict[str, float]
    stats: dict[str, int]
    method: str
    problem: _LazyProblem = _LazyProblem()
    scheme: Scheme
    observations: Observations
    dt: float
    engine: str
    _bias: dict[str, Any] | None

    @functools.cached_property
    @entry_point
    def prediction(self) -> np.ndarray:
        """The model's value at each observed time and probe, gaps included."""
        return predict(self.problem, self.scheme, self.observations, self.dt, self.engine)

    def discretisation_bias(self) -> dict[str, Any]:
        """How much the grid and the step have added to each value. `stderr` allows for it.

        It comes from a run with half the step, and one with half the spacing as well.
        """
        if self._bias is None:
            raise ValueError(
                "This result has no bias: the fit or its finer runs failed, or it was saved by a "
                "release that kept none."
            )
        return dict(self._bias)

    def summary(self) -> str:
        """The values, their errors, the quality of the fit and its warnings, as text."""
        title, rows = self._summary()
        return "\n  ".join([title, *(f"{label} {text}" for label, text in rows)])

    __repr__ = summary

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the problem, and never the function that builds it."""
        return super().__getstate__() | {"problem": self.problem}

    def _repr_html_(self) -> str:
        title, rows = self._summary()
        return as_html(title, [(label.rstrip(" =:"), text) for label, text in rows])

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [(f"{name} =", self._describe(name)) for name in self.values]
        count = f"{self.observations.present.sum()} values"
        if self.observations.sigma is None:
            rows.append(("noise", f"{self.reduced_chi2**0.5:.3g}, estimated from {count}"))
        else:
            rows.append(("reduced χ²", f"{self.reduced_chi2:.4g} on {count}"))
        rows += [("Warning:", text) for text in self.warnings]
        return f"Fit by {_METHODS[self.method]}: {self.message}", rows

    def _describe(self, name: str) -> str:
        value, error = self.values[name], self.stderr[name]
        if np.ndim(value):
            text = f"array{list(value.shape)}, up to {np.abs(value).max():.3g}"
            text += f", median error {np.median(np.abs(error)):.2g}"
            if unseen := np.isinf(error).sum():
                text += f", {unseen} values unseen"
            if name in self.smoothness:
                text += f", smoothness {self.smoothness[name]:.3g}"
            return text
        if value == 0 or not 0 < abs(error) < np.inf:
            return f"{value:.6g} ± {error:.2g}"
        # The value ends at the error's second digit.
        top, bottom = np.floor(np.log10([abs(value), float(f"{abs(error):.2g}")]))
        digits = int(np.clip(top - bottom + 2, 2, 15))
        return " ± ".join(x.removesuffix(".") for x in (f"{value:#.{digits}g}", f"{error:#.2g}"))
