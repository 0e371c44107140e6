"""Fitting a few numbers."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import logkg_jax as lk
from waveforms import T, X, clean, gaussian, noisy, traces


@pytest.mark.slow
def test_all_three_constants_from_complex_data_in_two_dimensions():
    def problem(cells):
        def u0(x, y):
            return jnp.exp(-(x**2) / 4) * jnp.sin(np.pi * y / 8) ** 3

        grid = lk.Grid([(-6, 6), (0, 8)], cells, boundary=("periodic", "dirichlet"))
        initial = lk.InitialData(u0, lambda x, y: 0.7j * u0(x, y))
        return lk.Problem(lk.LogKG(lam=-0.5, eps=0.3, m2=1.2), grid, initial)

    t, x = np.arange(41) * 0.1, [[0.1, 4.1], [1.3, 3], [-2.2, 5.5]]
    observations = noisy(t, x, traces(problem((96, 64)), t, x, dt=0.01))
    guess = {"lam": -0.2, "eps": 1, "m2": 1}
    result = lk.fit(problem((36, 24)), lk.CNFD(), observations, guess=guess, dt=0.05)
    bias = result.discretisation_bias()
    for name, truth in {"lam": -0.5, "eps": 0.3, "m2": 1.2}.items():
        assert abs(result.values[name] - bias[name] - truth) < 3 * result.stderr[name] < 0.15


@pytest.mark.slow
def test_lambda_from_a_q_ball_in_three_dimensions():
    # An octant, mirrored at its walls. The data are the exact solution's, between the nodes.
    grid = lk.Grid((0, 8), (8, 8, 8), boundary="neumann", laplacian="spectral")
    problem = lk.Problem(lk.LogKG(-0.5, 1e-8), grid, lk.exact.QBall(0.8))
    t, x = np.arange(1, 11) * 0.2, np.array([[0.3, 0.2, 0.6], [1.5, 0.1, 1.2]])
    u = np.outer(np.exp(0.8j * t), np.exp((3 + 0.36 / 0.5 - 0.5 * (x**2).sum(axis=1)) / 2))
    data = lk.Observations(t, x, u, 0.05)
    result = lk.fit(problem, lk.Leapfrog(), data, guess={"lam": -0.6}, dt=0.02)
    assert result.values["lam"] == pytest.approx(-0.5, abs=1e-3)


def shaped(height=1.0, width=1.0, extra=0.0, unused=0.0, unit=1.0):
    # No real width is below 0.9, and a run there fails.
    spread = width * jnp.where(width < 0.9, jnp.nan, 1)
    return gaussian(128, lambda x: (unit * height + extra) * jnp.exp(-((x / spread) ** 2) / 2), 8)


@functools.cache
def early():
    return noisy(T[:31], X, clean()[:31])


# Irregular, unsorted, repeated, and between the steps.
RAGGED_TIMES = np.random.default_rng(1).uniform(0, 3, 30)[[*range(30), 4]]


@functools.cache
def ragged_truth():
    return traces(gaussian(2048), [*RAGGED_TIMES, 3], X)[:-1]


@functools.cache
def ragged():
    gap = np.arange(93).reshape(31, 3) % 7 == 0
    return noisy(RAGGED_TIMES, X, np.where(gap, np.nan, ragged_truth()))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lm", "lbfgs"])
def test_keywords_of_a_function_with_gaps_and_trial_steps_that_fail(method):
    guess = {"height": 0.8, "width": 1.7}
    result = lk.fit(shaped, lk.CNFD(), ragged(), guess=guess, dt=0.05, method=method)
    present = ragged().present
    np.testing.assert_allclose(
        (ragged().u - result.residuals)[present], ragged_truth()[present], atol=0.02
    )
    assert result.stats["failed_runs"] > 0
    assert result.converged
    assert result.values == pytest.approx({"height": 1, "width": 1}, abs=0.01)
    with pytest.raises(ValueError, match="u0 must be finite"):
        lk.fit(shaped, lk.CNFD(), early(), guess={"height": 1, "width": 0.5}, dt=0.05)


@pytest.mark.slow
def test_a_guess_of_zero_works_in_any_units():
    tiny = functools.partial(shaped, unit=1e15)
    result = lk.fit(tiny, lk.CNFD(), ragged(), guess={"height": 0, "width": 3}, dt=0.05)
    assert result.values["height"] * 1e15 == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_undetermined_unknowns_are_named():
    guess = {"height": 0.7, "width": 1.2, "extra": 0.1, "unused": 2}
    with pytest.warns(lk.FitWarning, match="cannot determine height and extra and unused:"):
        result = lk.fit(shaped, lk.SIEFD(), early(), guess=guess, dt=0.05)
    assert result.values["height"] + result.values["extra"] == pytest.approx(1, abs=0.01)
    assert [np.isinf(error) for error in result.stderr.values()] == [True, False, True, True]


@pytest.mark.slow
def test_a_vanishing_eps_stays_positive_and_is_named():
    with pytest.warns(lk.FitWarning, match="cannot determine eps:"):
        result = lk.fit(shaped(), lk.SIEFD(), early(), guess={"lam": -0.3, "eps": 1e-3}, dt=0.05)
    assert (result.history.eps > 0).all()
    assert result.values["lam"] == pytest.approx(-0.5, abs=0.02)


@pytest.mark.slow
def test_a_guess_that_is_orders_too_small_is_not_taken_for_a_minimum():
    observations = noisy(T[:31], X, traces(gaussian(2048).replace(eps=0.3), T[:31], X))
    for lam, eps in [(-0.3, 1e-6), (-1e-8, 0.3), (-0.5, 1e-30)]:
        result = lk.fit(shaped(), lk.SIEFD(), observations, guess={"lam": lam, "eps": eps}, dt=0.05)
        assert result.values == pytest.approx({"lam": -0.5, "eps": 0.3}, abs=0.05)


def fit_with(**changes):
    arguments = {"observations": early(), "guess": {"lam": -0.3}, "dt": 0.05, **changes}
    return lk.fit(arguments.pop("problem", shaped()), lk.CNFD(), **arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lk.Observations([0, -1], [0], [[1], [1]]), "every time in t must be zero or pos"),
        (lambda: lk.Observations([0], [0], [[1]], sigma=0), "sigma must be positive"),
        (lambda: lk.Observations([0], [0], [[1]], sigma=[1, 2]), "sigma must broadcast"),
        (lambda: lk.Observations([0, 1], [0], [[1, 1]]), r"u must have shape .*\(2, 1\)"),
        (lambda: lk.Observations([0], [0], [[np.nan]]), "all NaN"),
        (lambda: lk.Observations([0], [0], [[np.inf]]), "u must be finite"),
        (lambda: fit_with(observations=lk.Observations([1], [9], [[1]])), "inside the box"),
        (lambda: fit_with(guess={"lambda": 1}), "name in guess.*Did you mean 'lam'"),
        (lambda: fit_with(problem=shaped, guess={"hight": 1}), "Did you mean 'height'"),
        (lambda: fit_with(problem=lambda a, b: None, guess={"a": 1}), "missing.*'b'"),
        (lambda: fit_with(guess={"eps": 0}), r"guess\['eps'\] must be positive"),
        (lambda: fit_with(guess={"u0": np.zeros(5)}), "u0 must have the grid's shape"),
        (lambda: fit_with(bounds={"m2": (0, 1)}), "name in bounds"),
        (lambda: fit_with(bounds={"lam": (0, 1)}), "within its bounds"),
        (lambda: fit_with(bounds={"lam": (0, -1)}), "room between"),
        (lambda: fit_with(method="newton"), "method must be"),
        (lambda: fit_with(smoothness=1), "guess has none"),
        (lambda: fit_with(smoothness=np.ones(2)), "guess has none"),
        (lambda: fit_with(max_iterations=0), "max_iterations must be at least 1"),
        (lambda: fit_with(problem=shaped().replace(v0=1j)), "u must be complex"),
    ],
)
def test_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
