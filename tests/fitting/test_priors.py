"""Gaussian priors."""

import functools

import numpy as np
import pytest

import logkg_jax as lk
from waveforms import noisy, traces

SCHEME, T, X = lk.Leapfrog(), np.linspace(0, 2.5, 26), np.array([-6.0, -5.0, -4.0, -3.0])


def bumps(x):
    """No wave from the second reaches a probe."""
    return 0.5 * np.exp(-((x + 4) ** 2)) + 0.3 * np.exp(-((x - 3.5) ** 2))


def model(cells=96, lam=-0.1):
    return lk.Problem(lk.LogKG(lam, 0.3), lk.Grid((-8, 8), cells), lk.InitialData(bumps))


@functools.cache
def data(lam=-0.1):
    return noisy(T, X, traces(model(768, lam), T, X, scheme=SCHEME), 0.005)


def fit(guess, observations=None, problem=None, **options):
    return lk.fit(
        problem or model(), SCHEME, observations or data(), guess=guess, dt=0.05, **options
    )


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.005, None])
def test_a_number_is_the_weighted_mean_of_the_data_and_its_prior(sigma):
    observations = lk.Observations(T, X, data().u, sigma)
    alone = fit({"lam": -0.2}, observations)
    best, error = alone.values["lam"], alone.covariance.loc["lam", "lam"] ** 0.5
    result = fit({"lam": -0.2}, observations, prior={"lam": (best + 2 * error, error)})
    assert abs(result.values["lam"] - (best + error)) < 0.05 * error
    assert result.covariance.loc["lam", "lam"] == pytest.approx(error**2 / 2, rel=0.05)
    assert result.prior["lam"] == pytest.approx((best + 2 * error, error))


@pytest.mark.slow
def test_a_prior_on_eps_is_gaussian_in_eps_and_limits_what_the_data_cannot():
    # With λ = 0 the data say nothing of ε.
    result = fit({"eps": 1.0, "m2": 1.1}, data(0.0), model(lam=0.0), prior={"eps": (0.3, 0.02)})
    assert result.values["eps"] == pytest.approx(0.3, abs=1e-3)
    assert result.stderr["eps"] == pytest.approx(0.02, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.005, None])
def test_a_bump_that_no_probe_sees_stays_at_its_prior(sigma):
    (x,), truth = model().grid.coords, model().initial.u0
    observations, hidden = lk.Observations(T, X, data().u, sigma), abs(x - 3.5) < 1
    assert fit({"u0": truth}, observations).values["u0"][hidden].max() < 0.15
    # The prior is wrong where the probes can correct it.
    mean = truth - 0.1 * np.exp(-((x + 4) ** 2))
    result = fit({"u0": 0}, observations, prior={"u0": (mean, 0.05)})
    assert abs(result.values["u0"] - truth).max() < 0.02
    np.testing.assert_allclose(result.stderr["u0"][hidden], 0.05)
    assert result.stderr["u0"][abs(x + 4.5) < 1].max() < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::logkg_jax.ResolutionWarning")
def test_a_linear_field_without_smoothness_has_the_posterior_of_linear_algebra():
    linear = model(48, lam=0.0)
    (x,), observations = linear.grid.coords, data(0.0)
    runs = [traces(linear.replace(u0=unit), T, X, 0.05, SCHEME).ravel() for unit in np.eye(48)]
    response, sigma = np.array(runs).T / 0.005, 0.05 + 0.002 * x
    covariance = np.linalg.inv(response.T @ response + np.diag(sigma**-2))
    mean = covariance @ (response.T @ observations.u.ravel() / 0.005 + bumps(x) / sigma**2)
    result = fit({"u0": 0}, observations, linear, prior={"u0": (bumps, sigma)}, smoothness=0)
    errors = np.sqrt(np.diag(covariance))
    assert (abs(result.values["u0"] - mean) < 0.1 * errors).all()
    np.testing.assert_allclose(np.sqrt(np.diag(result.covariance)), errors, rtol=0.02)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"u0": (np.zeros(5), 1)}, r"the mean in prior\['u0'\] must be.*\(96,\).*\(5,\)"),
        ({"u0": (0, np.ones((2, 96)))}, r"the sigma in prior\['u0'\] must"),
        ({"lam": ([0, 1], 1)}, r"the mean in prior\['lam'\] must be a real number"),
        ({"lam": (1j, 1)}, r"the mean in prior\['lam'\] must be a real number"),
        ({"lam": (np.inf, 1)}, "must be finite"),
        ({"lam": (0, 0)}, "must be positive"),
        ({"lam": 0.1}, r"a pair \(mean, sigma\)"),
        ({"m2": (1, 1)}, "each name in prior"),
    ],
)
def test_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        fit({"lam": -0.2, "u0": 0}, lk.Observations([1], [0], [[0.1]], 0.1), prior=prior)
