"""From `fit`'s arguments to a search, and from the search to a result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from logkg_jax.base.arguments import choice, instance, integer, must_be, numbers, positive_number
from logkg_jax.base.arrays import Scalar, is_traced
from logkg_jax.base.cautions import caution
from logkg_jax.base.closure import Closure
from logkg_jax.model.problem import TRACEABLE, Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.stepping.probes import Probes
from logkg_jax.stepping.progress import check_progress, progress_bar
from logkg_jax.stepping.solution import Interrupted
from logkg_jax.studies.family import Family, family_of, takes
from logkg_jax.studies.fitting.minimisers import choose_minimiser
from logkg_jax.studies.fitting.misfit import Instrument, Misfit, real_vector
from logkg_jax.studies.fitting.observations import Observations
from logkg_jax.studies.fitting.result import FitResult, FitWarning
from logkg_jax.studies.fitting.search import Search
from logkg_jax.studies.fitting.stages import Course, choose_windows
from logkg_jax.studies.fitting.unknowns import Unknown, Unknowns
from logkg_jax.studies.fitting.verdict import Verdict

# Without σ the search still needs a scale for the noise: this share of the data's size.
_NOMINAL_NOISE = 0.01


class Setup:
    """A model, its unknowns and its data, checked against each other."""

    def __init__(
        self, problem: Problem | Family, scheme: Scheme, data: Observations, guess: Any, dt: Scalar
    ) -> None:
        instance("scheme", scheme, Scheme, "a scheme, such as CNFD()")
        instance("observations", data, Observations, "Observations")
        if not isinstance(guess, Mapping) or not guess:
            raise TypeError(must_be("guess", 'a dict such as {"lam": -0.3}', guess))
        if is_traced(problem, dict(guess), dt):
            raise TypeError("fit cannot run inside a JAX transformation.")
        self.scheme, self.observations, self.dt = scheme, data, positive_number("dt", dt)
        self.family = family_of(problem, "guess", guess, TRACEABLE)
        values = _starting_values(problem, self.family, guess, np.iscomplexobj(data.u))
        first = self.family(**values)
        self.grid = first.grid
        Probes(data.x).inside(self.grid)
        if np.iscomplexobj(scheme.init(first, self.dt).u) and not np.iscomplexobj(data.u):
            raise ValueError(
                "u must be complex, as the problem's field is, but the data were real."
            )
        self.unknowns = Unknowns(tuple(Unknown.like(*item, self.grid) for item in values.items()))
        self.start = self.unknowns.vector(values)

        size = np.sqrt(np.mean(np.abs(data.u[data.present]) ** 2))
        self.unit = (_NOMINAL_NOISE * size or 1.0) if data.sigma is None else 1.0
        sigma = np.where(data.present, self.unit if data.sigma is None else data.sigma, np.inf)
        self.weights = 1 / sigma

    def fit(
        self,
        bounds: Any,
        method: Any,
        smoothness: Any,
        windows: Any,
        max_iterations: int | None,
        progress: bool | None,
    ) -> FitResult:
        """Search, judge and report."""
        check_progress(progress)
        data, noise_is_known = self.observations, self.observations.sigma is not None
        if max_iterations is not None:
            integer("max_iterations", max_iterations, at_least=1)
        name, minimise = choose_minimiser(method, self.unknowns, max_iterations)
        given = _given_smoothness(smoothness, self.unknowns) / self.unit**2
        ends = choose_windows(windows, np.unique(data.t[data.present.any(axis=1)]))
        course = Course(minimise, ends, data.t, np.isnan(given), noise_is_known)
        limits = self.unknowns.limits({} if bounds is None else bounds, self.start)
        search = Search(self._misfit(np.nan_to_num(given)), self.start, *limits)
        try:
            with progress_bar(progress, None, " runs") as search.show:
                trouble = course.follow(search)
                if np.isfinite(search.cost):
                    verdict = Verdict.of(search, trouble, noise_is_known=noise_is_known)
                else:
                    verdict = Verdict.unfinished(search, str(trouble))
        except KeyboardInterrupt:
            if not search.history:
                raise Interrupted("Interrupted before the first run was done.") from None
            result = self._result(search, Verdict.unfinished(search, "it was interrupted"), name)
            message = "Interrupted. The best values so far are in this exception's `solution`."
            raise Interrupted(message, result) from None
        result = self._result(search, verdict, name)
        for text in result.warnings:
            caution(text, FitWarning)
        return result

    def _misfit(self, smoothness: np.ndarray) -> Misfit:
        data = self.observations
        return Misfit(
            unknowns=self.unknowns,
            build=Closure(lambda vector: self.family(**self.unknowns.values(vector)), self.start),
            grid=self.grid,
            instrument=Instrument(self.scheme.suited_to(self.grid, self.dt), data, self.dt),
            data=np.where(data.present, data.u, 0),
            weights=self.weights,
            smoothness=smoothness,
            anchor=self.start,
            pull=np.zeros_like(self.start),
        )

    def _result(self, search: Search, verdict: Verdict, method: str) -> FitResult:
        unknowns, misfit, slopes = self.unknowns, search.misfit, self.unknowns.slopes(search.best)
        values = unknowns.named(np.where(unknowns.where("is_logarithmic"), slopes, search.best))
        parts = search.residuals[: len(misfit.in_use)].reshape(-1, *misfit.data.shape)
        residuals = parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]
        labels, known = np.array(_labels(unknowns))[verdict.known], slopes[verdict.known]
        message = f"did not converge: {verdict.trouble}" if verdict.trouble else "converged"
        failure = [f"The fit {message.rstrip('.')}."] if verdict.trouble else []
        history, response = pd.DataFrame(search.history), verdict.response
        history["chi2"] *= self.unit**2
        fields = zip(unknowns.fields, misfit.smoothness * self.unit**2, strict=True)

        def respond(change: np.ndarray) -> dict[str, Any]:
            assert response is not None
            weighted = np.where(self.weights > 0, change, 0) * self.weights
            return unknowns.named(slopes * response(np.asarray(real_vector(weighted))))

        return FitResult(
            values=values,
            stderr=unknowns.named(slopes * verdict.errors),
            covariance=pd.DataFrame(verdict.covariance * np.outer(known, known), labels, labels),
            reduced_chi2=search.chi2 * self.unit**2 / verdict.freedom
            if verdict.freedom > 0.5
            else np.nan,
            residuals=residuals * (1 / np.where(misfit.weights > 0, misfit.weights, np.nan)),
            converged=verdict.trouble is None,
            message=message,
            warnings=(*failure, *verdict.warnings),
            history=history,
            smoothness={field.name: float(weight) for (field, _), weight in fields},
            stats={"runs": search.runs, "failed_runs": search.failed_runs},
            method=method,
            problem=self.family(**values),
            scheme=self.scheme,
            observations=self.observations,
            dt=float(self.dt),
            _response=None if response is None else respond,
        )


def _starting_values(
    problem: Problem | Family, family: Family, guess: Mapping[str, Any], data_are_complex: bool
) -> dict[str, np.ndarray]:
    values = dict(guess)
    if fields := [name for name in guess if name in ("u0", "v0") and not takes(problem, name)]:
        sampled = dict(zip(("u0", "v0"), family(**guess).initial_fields(), strict=True))
        values |= {name: sampled[name] * (1 + 0j if data_are_complex else 1) for name in fields}
    arrays = {name: np.asarray(numbers(f"guess[{name!r}]", values[name])) for name in values}
    if "eps" in arrays and not (arrays["eps"].real > 0).all():
        raise ValueError(must_be("guess['eps']", "positive", guess["eps"]))
    return arrays


def _given_smoothness(smoothness: Any, unknowns: Unknowns) -> np.ndarray:
    """Each field's weight, or NaN where it is to be found."""
    names = [field.name for field, _ in unknowns.fields]
    if not names and smoothness not in ("auto", 0):
        raise ValueError("smoothness applies to unknown fields, but guess has none.")
    by_name = smoothness if isinstance(smoothness, Mapping) else dict.fromkeys(names, smoothness)
    weights = dict.fromkeys(names, np.nan)
    for name, weight in by_name.items():
        choice("each name in smoothness", name, names)
        if isinstance(weight, str):
            choice("smoothness, if not a number,", weight, ["auto"])
        else:
            weights[name] = float(positive_number("smoothness", weight, or_zero=True))
    return np.array(list(weights.values()))


def _labels(unknowns: Unknowns) -> list[str]:
    """A name for each entry of the vector, such as `lam` or `u0[3].imag`."""
    labels = []
    for each in unknowns.members:
        first = [before for before, _ in each.held or [(0, 0)] * len(each.shape)]
        indices = [np.add(index, first).tolist() or "" for index in np.ndindex(each.free_shape)]
        parts = [".real", ".imag"] if each.is_complex else [""]
        labels += [f"{each.name}{index}{part}" for part in parts for index in indices]
    return labels
