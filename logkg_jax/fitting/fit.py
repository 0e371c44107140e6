"""`fit`: from its arguments to its result.

1. `Setup` checks the arguments. It makes one vector of the `unknowns`, and their `misfit`.
2. A `Continuation` takes the `search` through growing windows of time, with one of the
   `minimisers`.
3. The `uncertainty` follows from the `linearisation` at the best point, and from finer runs.
4. The `checks` decide whether to trust it. Some ask whether the residuals look like `noise`.
"""

import importlib
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import numpy as np

from logkg_jax.base.arguments import check_type, choice, must_be, numbers, positive_number
from logkg_jax.base.arrays import Scalar, is_traced
from logkg_jax.base.closure import Closure
from logkg_jax.base.errors import Interrupted, SolverError, warn
from logkg_jax.base.labels import Labelled
from logkg_jax.base.modes import entry_point
from logkg_jax.base.progress import check_progress, ignoring_repeated_interrupts, progress_bar
from logkg_jax.fitting.checks import Assessment, assess
from logkg_jax.fitting.forward import ForwardModel
from logkg_jax.fitting.minimisers import choose_minimiser
from logkg_jax.fitting.misfit import Experiment, Misfit, may_call_python
from logkg_jax.fitting.observations import Observations
from logkg_jax.fitting.result import FitResult, FitWarning
from logkg_jax.fitting.search import Continuation, Search, choose_windows
from logkg_jax.fitting.uncertainty import ErrorAnalysis
from logkg_jax.fitting.unknowns import Unknown, Unknowns
from logkg_jax.model.equation import terms_of
from logkg_jax.model.family import Family, family_of, takes
from logkg_jax.model.logkg import LogKG
from logkg_jax.model.problem import FIELDS, Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.space.grid import as_plain_fields, in_spatial_order
from logkg_jax.stepping.engine_choice import choose_engine
from logkg_jax.stepping.saving import Probes

# Without σ the search still needs a scale for the noise: this share of the data's size.
_NOMINAL_NOISE = 0.01


@entry_point
def fit(
    problem: Problem | Family,
    scheme: Scheme,
    observations: Observations,
    *,
    guess: Mapping[str, Any],
    dt: Scalar,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    method: Any = "auto",
    smoothness: float | str | Mapping[str, float | str] = "auto",
    windows: Sequence[float] | None = None,
    max_iterations: int | None = None,
    strict: bool = True,
    engine: str = "auto",
    progress: bool | None = None,
) -> FitResult:
    """Find the values for which the scheme's solution best matches the observations.

    It minimises χ² = Σ |data − model|²/σ², plus smoothness · ∫|Δf|² for each unknown field f.

    Args:
        problem: A problem, or a function `**values -> Problem` that JAX can trace.
        scheme: How to step it.
        observations: The data.
        guess: The unknowns and their starting values: any of the equation's numbers and media,
            `u0`, `v0`, `damping` and the function's keywords. `u0`, `v0` and any array of the
            grid's shape are fields.
        dt: The time step. It need not divide the observed times.
        bounds: `{name: (lower, upper)}`, with `None` for an open side. The logarithm's `eps`
            always stays positive.
        method: `"lm"` (Levenberg–Marquardt), `"lbfgs"` or an optax optimiser. `"auto"` takes the
            first for a few numbers, and otherwise the second.
        smoothness: The penalty's weight, or one for each field by name. `"auto"` finds the weight
            under which the data are most likely, given their noise.
        windows: The times at which the stages end, before a last one with all the data. By
            default each is twice the one before. `[]` fits all the data at once.
        max_iterations: The most iterations in one stage. The default is 100 for `"lm"`, and
            otherwise 1000.
        strict: `False` turns the failure of a check into a `FitWarning`, and is passed on to the
            runs. A fit that failed has no errors either way.
        engine: As for `solve`. The result's `engine` says which ran.
        progress: As for `solve`.

    Returns:
        The best values and their errors, which include the grid's and the step's share.

    Raises:
        SolverError: The fit did not converge, its residuals do not look like noise, or its misfit
            does not rise as the errors say; `last_unfinished()` then gives the result. Or the run
            fails for the guess itself, within the first window.
        Interrupted: Ctrl-C was pressed. `last_unfinished()` gives the best values so far.
    """
    check_progress(progress)
    setup = Setup(problem, scheme, observations, guess, dt, strict, engine)
    name, minimise = choose_minimiser(method, setup.unknowns, max_iterations)
    weights = _given_smoothness(smoothness, setup.unknowns) / setup.sigma_unit**2
    continuation = Continuation(minimise, choose_windows(windows, observations), np.isnan(weights))
    limits = setup.unknowns.limits({} if bounds is None else bounds, setup.start, setup.grid)
    search = Search(setup.experiment, setup.misfit(np.nan_to_num(weights)), setup.start, *limits)
    # The result needs it, and it is too slow to import with this module or after Ctrl-C.
    importlib.import_module("pandas")

    with ignoring_repeated_interrupts():
        try:
            with progress_bar(progress, None, " runs") as show:
                search.show = show
                met_tolerance, failure = continuation.run(search)
                if failure:
                    assessment = Assessment.unfinished(search, failure)
                else:
                    assessment = assess(ErrorAnalysis(search), met_tolerance=met_tolerance)
            result = _result(setup, search, assessment, name)
            # Build it now, while whatever the user's function reads is as the fit saw it.
            _ = result.problem
        except KeyboardInterrupt:
            if not search.history:
                raise Interrupted("Interrupted before the first run was done.") from None
            assessment = Assessment.unfinished(search, "it was interrupted")
            message = "Interrupted. logkg_jax.last_unfinished() gives the best values so far."
            raise Interrupted(message, _result(setup, search, assessment, name)) from None

    if strict and not result.converged:
        message = f"{result.warnings[0]} logkg_jax.last_unfinished() gives the result."
        raise SolverError(message, result)
    for text in result.warnings:
        warn(text, FitWarning)
    return result


class Setup:
    """A model, its unknowns and its data, checked against each other.

    Attributes:
        start: The guess, as the vector of the unknowns.
        sigma_unit: The nominal σ that stands in for a missing one, and otherwise 1.
    """

    def __init__(
        self,
        problem: Problem | Family,
        scheme: Scheme,
        data: Observations,
        guess: Mapping[str, Any],
        dt: Scalar,
        strict: bool = True,
        engine: str = "auto",
    ) -> None:
        check_type("scheme", scheme, Scheme, "a scheme, such as CNFD()")
        check_type(
            "observations", data, Observations, "Observations, such as Observations.read(path)"
        )
        if not isinstance(guess, Mapping) or not guess:
            raise TypeError(must_be("guess", 'a dict such as {"lam": -0.3}', guess))
        if is_traced(problem, dict(guess), dt):
            raise TypeError("fit cannot run inside a JAX transformation.")
        dt = positive_number("dt", dt)
        family = family_of(problem, "guess", guess, FIELDS)

        values = _starting_values(problem, family, guess, np.iscomplexobj(data.u))
        signed = "eps" in values and _eps_has_either_sign(family, values)
        if "eps" in values and not (signed or (values["eps"].real > 0).all()):
            raise ValueError(must_be("guess['eps']", "positive", guess["eps"]))
        guessed = family(**values)
        self.grid, media = guessed.grid, guessed.equation.media
        for name, value in values.items():
            if value.shape == self.grid.shape and not callable(guess[name]):
                # This refuses a guess that lies on other nodes.
                as_plain_fields(f"guess[{name!r}]", guess[name], self.grid)
        Probes(data.x).inside(self.grid)
        self.unknowns = Unknowns(
            tuple(Unknown.like(n, x, self.grid, n in media, signed) for n, x in values.items())
        )
        self.start = self.unknowns.vector(values)

        # The search starts from fields that vanish on Dirichlet walls, whatever the guess is there.
        self._first_problem = family(**self.unknowns.values(self.start))
        state = scheme.init(self._first_problem, dt, strict=strict)
        if np.iscomplexobj(state.u) and not np.iscomplexobj(data.u):
            raise ValueError(
                "u must be complex, as the problem's field is, but the data were real."
            )
        engine = choose_engine(engine, self._first_problem, scheme.specialize(self.grid, dt))
        self.experiment = Experiment(family, scheme, data, dt, strict, engine)
        size = np.sqrt(np.mean(np.abs(data.u[data.present]) ** 2))
        self.sigma_unit = (_NOMINAL_NOISE * size or 1.0) if data.sigma is None else 1.0

    def misfit(self, smoothness: np.ndarray) -> Misfit:
        """The misfit of all the data, with these weights on the fields' penalties."""
        family, scheme, data, dt, strict, engine = self.experiment
        build = Closure(lambda vector: family(**self.unknowns.values(vector)), self.start)
        sigma = self.sigma_unit if data.sigma is None else data.sigma
        specialized = scheme.specialize(self.grid, dt)
        return Misfit(
            unknowns=self.unknowns,
            build=build,
            calls_python=may_call_python(build, self._first_problem),
            grid=self.grid,
            forward=ForwardModel(specialized, data, dt, strict=strict, engine=engine),
            data=np.where(data.present, data.u, 0),
            weights=1 / np.where(data.present, sigma, np.inf),
            smoothness=smoothness,
            anchor=self.start,
            anchor_weights=np.zeros_like(self.start),
        )


def _starting_values(
    problem: Problem | Family, family: Family, guess: Mapping[str, Any], data_are_complex: bool
) -> dict[str, np.ndarray]:
    for name, given in guess.items():
        if isinstance(given, eqx.Module):
            raise TypeError(
                f"guess[{name!r}] must be a number or an array: fit takes no module as an unknown. "
                "Give a problem function that builds it from arrays, or train it with jax.grad."
            )
    fields = [name for name in guess if name in ("u0", "v0") and not takes(problem, name)]
    values = {
        name: given
        if name in fields or callable(given)
        else in_spatial_order(Labelled.of(f"guess[{name!r}]", given))
        for name, given in guess.items()
    }
    if functions := [name for name in guess if name not in fields and callable(guess[name])]:
        media = family(**values).equation.media
        values |= {name: media[name] for name in functions if name in media}
    if fields:
        sampled = dict(zip(("u0", "v0"), family(**values).initial_fields(), strict=True))
        values |= {name: sampled[name] * (1 + 0j if data_are_complex else 1) for name in fields}
    return {name: np.asarray(numbers(f"guess[{name!r}]", values[name])) for name in values}


def _eps_has_either_sign(family: Family, values: dict[str, Any]) -> bool:
    """Whether `eps` is a parameter of another potential than the logarithm."""
    equation = family(**{**values, "eps": abs(values["eps"])}).equation
    return any("eps" in x.parameters and not isinstance(x, LogKG) for x in terms_of(equation))


def _given_smoothness(
    smoothness: float | str | Mapping[str, float | str], unknowns: Unknowns
) -> np.ndarray:
    """Each field's weight, or NaN where it is to be found."""
    names = [field.name for field, _ in unknowns.fields]
    if not names and not (np.isscalar(smoothness) and smoothness in ("auto", 0)):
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


def _result(setup: Setup, search: Search, assessment: Assessment, method: str) -> FitResult:
    """The search's best point, in the user's own names and units.

    This must not compute with JAX, which after Ctrl-C would wait for the abandoned run. So the
    problem, which comes from the user's function, is left to be built at its first use.
    """
    import pandas as pd

    unknowns, experiment, variance = setup.unknowns, setup.experiment, setup.sigma_unit**2
    slopes = unknowns.slopes(search.best)
    values = unknowns.by_name(np.where(unknowns.is_logarithmic, slopes, search.best))
    labels = np.array(unknowns.labels())[assessment.entries]
    scales = slopes[assessment.entries]
    failure = [f"The fit {assessment.failure.rstrip('.')}."] if assessment.failure else []
    history = pd.DataFrame(search.history)
    history["chi2"] *= variance
    weights = zip(unknowns.fields, search.misfit.smoothness * variance, strict=True)

    return FitResult(
        values=values,
        stderr=unknowns.by_name(slopes * assessment.errors),
        covariance=pd.DataFrame(assessment.covariance * np.outer(scales, scales), labels, labels),
        reduced_chi2=search.chi2 * variance / assessment.dof if assessment.dof > 0.5 else np.nan,
        residuals=search.data_less_model,
        converged=assessment.failure is None,
        message=(assessment.failure or "converged").split(". ")[0].rstrip("."),
        warnings=(*failure, *assessment.warnings),
        history=history,
        smoothness={field.name: float(weight) for (field, _), weight in weights},
        stats={"runs": search.runs, "failed_runs": search.failed_runs},
        method=method,
        problem=partial(experiment.family, **values),
        scheme=experiment.scheme,
        observations=experiment.observations,
        dt=float(experiment.dt),
        engine=experiment.engine,
        _bias=None if assessment.bias is None else unknowns.by_name(slopes * assessment.bias),
    )
