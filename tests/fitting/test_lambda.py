"""Fitting λ to three probes of one fine run."""

import dataclasses
import pickle

import numpy as np
import pytest

import logkg_jax as lk
from cases import compilations
from waveforms import T, X, clean, gaussian, noisy, traces

# Most of these share one compilation, and then run it many times.
pytestmark = pytest.mark.slow


def fit_lambda(observations, guess=-0.3, cells=512, dt=0.01, **options):
    return lk.fit(gaussian(cells), lk.CNFD(), observations, guess={"lam": guess}, dt=dt, **options)


def test_a_long_record_is_fitted_from_any_guess():
    t = np.arange(601) * 0.1
    observations = noisy(t, X, traces(gaussian(2048), t, X))
    for guess in (-1, -0.75, -0.2, -0.05):
        result = fit_lambda(observations, guess, dt=0.02)
        assert result.converged
        assert result.values["lam"] == pytest.approx(-0.5, abs=1e-3)
    with pytest.raises(lk.SolverError, match=r"wrong minimum: lam = -0\.(49|50)\d* fits better"):
        fit_lambda(observations, -0.05, dt=0.02, windows=[])
    assert abs(lk.last_unfinished().values["lam"] + 0.5) > 0.05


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
    variance = result.covariance.loc["lam", "lam"]
    assert variance < result.stderr["lam"] ** 2 < 1.1 * variance
    assert result.history.lam.iloc[[0, -1]].tolist() == [-0.3, result.values["lam"]]
    assert "Levenberg–Marquardt: converged" in repr(result)
    for value, error, shown in [(-0.37286, 0.0011, "-0.3729 ± 0.0011"), (120.2, 9.97, "120 ± 10")]:
        other = dataclasses.replace(result, values={"lam": value}, stderr={"lam": error})
        assert f"lam = {shown}\n" in repr(other)

    estimated = fit_lambda(lk.Observations(T, X, observations.u))
    assert estimated.covariance.loc["lam", "lam"] == pytest.approx(variance * result.reduced_chi2)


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


def test_a_guess_whose_run_fails_is_an_error():
    with pytest.raises(lk.SolverError, match="run from the guess failed at step"):
        fit_lambda(noisy(T, X, clean()), guess=1e6)
