"""`fit`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from logkg_jax.base.arrays import Scalar
from logkg_jax.base.errors import Interrupted, SolverError, warn
from logkg_jax.base.progress import check_progress, ignoring_repeated_interrupts, progress_bar
from logkg_jax.fitting.observations import Observations
from logkg_jax.fitting.result import FitResult, FitWarning
from logkg_jax.model.family import Family
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme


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
    progress: bool | None = None,
) -> FitResult:
    """Find the values for which the scheme's solution best matches the observations.

    It minimises χ² = Σ |data − model|²/σ², plus smoothness · ∫|Δf|² for each unknown field f.

    Args:
        problem: A problem, or a function `**values -> Problem` that JAX can trace.
        scheme: How to step it.
        observations: The data.
        guess: The unknowns and their starting values: any of `lam`, `m2`, `eps`, `u0`, `v0`,
            `damping` and the function's keywords. `u0`, `v0` and any array of the grid's shape are
            fields.
        dt: The time step. It need not divide the observed times.
        bounds: `{name: (lower, upper)}`, with `None` for an open side. `eps` always stays positive.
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
        progress: As for `solve`.

    Returns:
        The best values and their errors, which include the grid's and the step's share.

    Raises:
        SolverError: The fit did not converge, its residuals do not look like noise, or its misfit
            does not rise as the errors say; `last_unfinished()` then gives the result. Or the run
            fails for the guess itself, within the first window.
        Interrupted: Ctrl-C was pressed. `last_unfinished()` gives the best values so far.
            A problem function that uses JAX must first wait for the run in progress.
    """
    # SciPy's optimisers and pandas are slow to import.
    from logkg_jax.fitting.errors import ErrorAnalysis
    from logkg_jax.fitting.minimisers import choose_minimiser
    from logkg_jax.fitting.preparation import Setup
    from logkg_jax.fitting.reporting import result_of
    from logkg_jax.fitting.verdict import Verdict

    check_progress(progress)
    setup = Setup(problem, scheme, observations, guess, dt, strict)
    name, minimise = choose_minimiser(method, setup.unknowns, max_iterations)
    course, search = setup.plan(minimise, bounds, smoothness, windows)
    with ignoring_repeated_interrupts():
        try:
            with progress_bar(progress, None, " runs") as search.show:
                at_rest, trouble = course.follow(search)
                if trouble:
                    verdict = Verdict.unfinished(search, trouble)
                else:
                    errors = partial(setup.model_errors, search)
                    analysis = ErrorAnalysis(search, errors, course.noise_is_known)
                    verdict = Verdict.of(analysis, at_rest=at_rest)
            result = result_of(setup, search, verdict, name)
        except KeyboardInterrupt:
            if not search.history:
                raise Interrupted("Interrupted before the first run was done.") from None
            verdict = Verdict.unfinished(search, "it was interrupted")
            message = "Interrupted. logkg_jax.last_unfinished() gives the best values so far."
            raise Interrupted(message, result_of(setup, search, verdict, name)) from None
    if strict and not result.converged:
        message = f"{result.warnings[0]} logkg_jax.last_unfinished() gives the result."
        raise SolverError(message, result)
    for text in result.warnings:
        warn(text, FitWarning)
    return result
