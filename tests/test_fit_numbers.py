"""Fitting a few numbers."""

import contextlib
import dataclasses
import functools
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from cases import compilations, press_ctrl_c
from waveforms import gaussian, noisy, traces

import logkg_jax as lk
from logkg_jax.studies.fitting import fit as fit_module

T, X = np.arange(101) * 0.1, [0, 1, 2]


@functools.cache
def clean():
    return traces(gaussian(2048), T, X)


def fit_lambda(observations, guess=-0.3, cells=512, dt=0.01, **options):
    return lk.fit(gaussian(cells), lk.CNFD(), observations, guess={"lam": guess}, dt=dt, **options)


@pytest.mark.slow
def test_a_long_record_is_fitted_from_any_guess():
    t = np.arange(601) * 0.1
    observations = noisy(t, X, traces(gaussian(2048), t, X))
    for guess in (-1, -0.75, -0.2, -0.05):
        result = fit_lambda(observations, guess, dt=0.02)
        assert result.converged
        assert result.values["lam"] == pytest.approx(-0.5, abs=1e-3)
    with pytest.warns(lk.FitWarning, match="does not fit"):
        at_once = fit_lambda(observations, -0.05, dt=0.02, windows=[])
    assert abs(at_once.values["lam"] + 0.5) > 0.05


@pytest.mark.slow
def test_the_95_percent_interval_holds_the_truth_that_often():
    fit_lambda(noisy(T, X, clean()))
    with compilations() as compiled:
        fits = [
            fit_lambda(noisy(T, X, clean(), seed=seed), -0.49, windows=[]) for seed in range(100)
        ]
    hits = sum(abs(fit.values["lam"] + 0.5) < 1.96 * fit.stderr["lam"] for fit in fits)
    assert 90 <= hits <= 99
    assert np.mean([fit.reduced_chi2 for fit in fits]) == pytest.approx(1, abs=0.03)
    assert compiled == []


def test_the_result_is_consistent_with_a_plain_run():
    observations = noisy(T, X, clean())
    result = fit_lambda(observations)
    record = {"probes": lk.Record(lk.Probes(X), ts=T)}
    sol = lk.solve(result.problem, lk.CNFD(), t_final=10, dt=0.01, record=record)
    np.testing.assert_allclose(result.prediction, sol.records["probes"].values, atol=1e-12)
    assert result.reduced_chi2 == pytest.approx(np.sum(result.residuals**2) / 0.01**2 / 302)
    assert result.covariance.loc["lam", "lam"] == pytest.approx(result.stderr["lam"] ** 2)
    assert result.history.lam.iloc[[0, -1]].tolist() == [-0.3, result.values["lam"]]
    assert "Levenberg–Marquardt: converged" in repr(result)
    for value, error, shown in [(-0.37286, 0.0011, "-0.3729 ± 0.0011"), (120.2, 9.97, "120 ± 10")]:
        other = dataclasses.replace(result, values={"lam": value}, stderr={"lam": error})
        assert f"lam = {shown}\n" in repr(other)

    estimated = fit_lambda(lk.Observations(T, X, observations.u))
    assert estimated.stderr["lam"] == pytest.approx(result.stderr["lam"] * result.reduced_chi2**0.5)


@pytest.mark.slow
def test_gaps_repeats_and_any_order_just_work():
    u = noisy(T, X, clean()).u
    rows = np.random.default_rng(0).permutation(202) % 101
    twice = fit_lambda(lk.Observations(T[rows], X, u[rows], 0.01 * 2**0.5))
    once = fit_lambda(lk.Observations(T, X, u, 0.01))
    assert twice.values["lam"] == pytest.approx(once.values["lam"], abs=1e-6)
    assert twice.stderr["lam"] == pytest.approx(once.stderr["lam"], rel=1e-4)

    gap = np.arange(303).reshape(101, 3) % 4 == 0
    gappy = fit_lambda(lk.Observations(T, X, np.where(gap, np.nan, u), np.where(gap, np.nan, 0.01)))
    ignored = fit_lambda(lk.Observations(T, X, u, np.where(gap, 1e9, 0.01)))
    assert gappy.values["lam"] == pytest.approx(ignored.values["lam"], abs=1e-6)
    assert np.array_equal(np.isnan(gappy.residuals), gap)
    np.testing.assert_allclose(gappy.prediction, ignored.prediction, atol=1e-4)
    assert pickle.loads(pickle.dumps(gappy)).values == gappy.values


@pytest.mark.slow
def test_bias_of_a_coarse_grid_is_estimated():
    result = fit_lambda(lk.Observations(T, X, clean(), 0.01), cells=256, dt=0.04)
    assert abs(result.values["lam"] + 0.5) > 5e-4
    assert result.discretisation_bias()["lam"] == pytest.approx(result.values["lam"] + 0.5, rel=0.1)


def test_an_integer_guess_acts_as_a_float_and_progress_changes_nothing(capsys):
    observations = noisy(T, X, clean())
    quiet = fit_lambda(observations, -1.0)
    assert capsys.readouterr() == ("", "")
    assert fit_lambda(observations, -1, progress=True).values == quiet.values
    assert "to t = 10, misfit" in capsys.readouterr().err


def test_a_fit_with_other_fixed_numbers_compiles_nothing():
    observations = noisy(T, X, clean())
    first = fit_lambda(observations)
    problem = gaussian(512, half_width=15).replace(eps=2e-3, m2=1.001)
    with compilations() as compiled:
        second = lk.fit(problem, lk.CNFD(), observations, guess={"lam": -0.4}, dt=0.01)
    assert compiled == []
    assert 1e-5 < abs(second.values["lam"] - first.values["lam"]) < 0.01


def test_bounds_hold():
    with pytest.warns(lk.FitWarning) as caught:
        result = fit_lambda(noisy(T, X, clean()), -0.3, bounds={"lam": (-0.45, -0.3)})
    assert "A bound holds lam" in str(caught[0].message)
    assert result.converged
    assert result.values["lam"] == pytest.approx(-0.45)
    assert result.history.lam.between(-0.45, -0.3).all()


def test_an_unconverged_fit_says_so_and_keeps_its_best_point():
    with pytest.warns(lk.FitWarning) as caught:
        result = fit_lambda(noisy(T, X, clean()), windows=[], max_iterations=1)
    assert "did not converge: it reached max_iterations" in str(caught[0].message)
    assert not result.converged
    assert result.history.chi2.iloc[-1] < result.history.chi2.iloc[0]
    assert result.values["lam"] == result.history.lam.iloc[-1]


def test_ctrl_c_keeps_the_best_point(monkeypatch):
    @contextlib.contextmanager
    def pressing_ctrl_c(*_):
        yield lambda runs, note: runs == 12 and press_ctrl_c()

    monkeypatch.setattr(fit_module, "progress_bar", pressing_ctrl_c)
    with pytest.raises(lk.Interrupted) as caught:
        fit_lambda(noisy(T, X, clean()))
    result = caught.value.solution
    assert "interrupted" in repr(result)
    assert result.values["lam"] == result.history.lam.iloc[-1] != -0.3
    assert np.isnan(result.stderr["lam"])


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


def test_a_guess_of_zero_works_in_any_units():
    tiny = functools.partial(shaped, unit=1e15)
    result = lk.fit(tiny, lk.CNFD(), ragged(), guess={"height": 0, "width": 3}, dt=0.05)
    assert result.values["height"] * 1e15 == pytest.approx(1, abs=0.01)


def test_undetermined_unknowns_are_named():
    guess = {"height": 0.7, "width": 1.2, "extra": 0.1, "unused": 2}
    with pytest.warns(lk.FitWarning, match="cannot determine height and extra and unused:"):
        result = lk.fit(shaped, lk.SIEFD(), early(), guess=guess, dt=0.05)
    assert result.values["height"] + result.values["extra"] == pytest.approx(1, abs=0.01)
    assert [np.isinf(error) for error in result.stderr.values()] == [True, False, True, True]


def test_a_vanishing_eps_stays_positive_and_is_named():
    with pytest.warns(lk.FitWarning, match="cannot determine eps:"):
        result = lk.fit(shaped(), lk.SIEFD(), early(), guess={"lam": -0.3, "eps": 1e-3}, dt=0.05)
    assert (result.history.eps > 0).all()
    assert result.values["lam"] == pytest.approx(-0.5, abs=0.02)


def test_a_guess_that_is_orders_too_small_is_not_taken_for_a_minimum():
    observations = noisy(T[:31], X, traces(gaussian(2048).replace(eps=0.3), T[:31], X))
    for lam, eps in [(-0.3, 1e-6), (-1e-8, 0.3), (-0.5, 1e-30)]:
        result = lk.fit(shaped(), lk.SIEFD(), observations, guess={"lam": lam, "eps": eps}, dt=0.05)
        assert result.values == pytest.approx({"lam": -0.5, "eps": 0.3}, abs=0.05)


def test_a_guess_whose_run_fails_is_an_error():
    with pytest.raises(lk.SolverError, match="run from the guess failed at step"):
        fit_lambda(noisy(T, X, clean()), guess=1e6)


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
