"""A fit's error covers the truth, or the fit fails with advice that works."""

import functools
import pickle
import re

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.signal import lfilter

import logkg_jax as lk
from waveforms import X, gaussian, noisy, traces

T = np.linspace(0, 10, 51)


def problem(cells=64):
    return gaussian(cells, half_width=8).replace(eps=1e-2)


@functools.cache
def clean(cells=1024, dt=0.005, start=0):
    return traces(problem(cells), start + T, X, dt, lk.Leapfrog())


def fit(u, sigma=0.01, *, model=None, t=T, **options):
    options = {"guess": {"lam": -0.45}, "dt": 0.05, **options}
    return lk.fit(model or problem(), lk.Leapfrog(), lk.Observations(t, X, u, sigma), **options)


def data(sigma=0.01, seed=0):
    return noisy(T, X, clean(), sigma, seed).u


def covers(result, name="lam", truth=-0.5, errors=3):
    return abs(result.values[name] - truth) < errors * result.stderr[name] < np.inf


def failure(message, *arguments, **options):
    with pytest.raises(lk.SolverError, match=rf"{message}.*logkg_jax\.last_unfinished\(\)") as info:
        fit(*arguments, **options)
    result = lk.last_unfinished()
    assert result is info.value.solution
    assert not result.converged
    assert np.isnan(list(result.stderr.values())).all()
    assert result.covariance.isna().all(axis=None)
    return result


def only(count, rng):
    return np.where(rng.permutation(153).reshape(51, 3) < count, 0, np.nan)


NOISES = {
    "plain": lambda rng: rng.normal(0, 0.01, (51, 3)),
    "gaps": lambda rng: rng.normal(0, 0.01, (51, 3)) + only(70, rng),
    "four values": lambda rng: rng.normal(0, 0.01, (51, 3)) + only(4, rng),
    "one noisy probe": lambda rng: rng.normal(0, [0.05, 0.005, 0.005], (51, 3)),
    "in proportion": lambda rng: clean() * rng.normal(0, 0.1, (51, 3)),
    "heavy tails": lambda rng: 0.02 * rng.standard_t(3, (51, 3)),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "sigma"), [*((kind, None) for kind in NOISES), ("plain", 0.01), ("gaps", 0.01)]
)
def test_good_fits_pass_and_two_errors_cover_the_truth(kind, sigma):
    rng = np.random.default_rng(0)
    fits = [fit(clean() + NOISES[kind](rng), sigma, windows=[]) for _ in range(30)]
    # At a rate of 95%, fewer would happen three times in a thousand.
    assert sum(covers(each, errors=2) for each in fits) >= 25
    scatter = np.std([each.values["lam"] for each in fits])
    assert np.median([each.stderr["lam"] for each in fits]) < 2 * scatter


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [None, 1e-6, 0.01])
@pytest.mark.parametrize(("cells", "dt"), [(1024, 0.005), (64, 0.05), (256, 0.05), (64, 0.005)])
def test_exact_data_pass_whichever_grid_and_step_made_them(cells, dt, sigma):
    result = fit(clean(cells, dt), sigma)
    assert covers(result, errors=1.5)
    assert result.stderr["lam"] < 1.2e-3


@pytest.mark.slow
def test_the_error_is_the_noise_with_the_grid_and_the_step():
    result = fit(data(1e-5), 1e-5)
    assert result.reduced_chi2 > 1000
    # Data from a finer grid alone, or a shorter step alone, show what each adds.
    shares = [fit(u, None).values["lam"] + 0.5 for u in (clean(256, 0.05), clean(64, 0.005))]
    noise = result.covariance.loc["lam", "lam"]
    assert (result.stderr["lam"] ** 2 - noise) ** 0.5 == pytest.approx(max(np.abs(shares)), rel=0.1)
    assert result.discretisation_bias()["lam"] == pytest.approx(sum(shares), abs=5e-5)


@pytest.mark.slow
def test_the_bias_survives_a_file_and_a_pickle(tmp_path):
    result = fit(data())
    result.save(tmp_path / "fit.nc")
    for copy in (lk.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(result))):
        assert copy.discretisation_bias() == result.discretisation_bias()
        assert copy.stderr == result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "every"), [(0.01, 1), (None, 1), (None, 5)])
def test_a_wrong_minimum_names_a_better_guess(sigma, every):
    u = noisy(T, X, clean(start=20)).u
    u[np.arange(51) % every > 0] = np.nan
    wrong = failure("wrong minimum: m2 =", u, sigma, t=20 + T, guess={"m2": 1.5})
    assert wrong.values["m2"] > 1.5
    advised = float(wrong.message.split()[-3])
    assert covers(fit(u, sigma, t=20 + T, guess={"m2": advised}), "m2", 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("guess", "noise"), [({"m2": 1.5}, 0.8), ({"m2": 1.5, "lam": -0.3}, 0.2)], ids=["m2", "valley"]
)
def test_strong_noise_does_not_hide_a_wrong_minimum(guess, noise):
    t = np.linspace(20, 30, 101)
    u = noisy(t, X, traces(problem(1024), t, X, scheme=lk.Leapfrog()), noise).u
    wrong = failure("wrong minimum: m2 =", u, None, t=t, guess=guess)
    assert wrong.values["m2"] > 1.1
    advised = {name: float(x) for name, x in re.findall(r"(\w+) = ([-.\d]+)", wrong.message)}
    assert advised.keys() == guess.keys()
    assert covers(fit(u, None, t=t, guess=advised), "m2", 1)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.01, None])
def test_a_wrong_fixed_value_leaves_a_pattern_until_it_is_fitted_too(sigma):
    model = problem().replace(m2=1.1)
    failure("hold a pattern.*fit them too", data(), sigma, model=model)
    assert covers(fit(data(), sigma, model=model, guess={"lam": -0.45, "m2": 1.1}))


def test_one_value_without_sigma_is_matched_but_has_no_error():
    u = np.where(np.arange(153).reshape(51, 3) == 30, clean(), np.nan)
    result = fit(u, None)
    assert result.values["lam"] == pytest.approx(-0.5, abs=0.02)
    assert np.isnan(result.stderr["lam"])


def test_residuals_well_below_sigma_pass():
    assert fit(clean(), 0.1, model=problem().replace(m2=1.03)).converged


def test_a_sigma_that_is_too_small_widens_the_errors_and_then_fails():
    u = data(seed=1)
    estimated = fit(u, None)
    assert fit(u, 0.75 * estimated.reduced_chi2**0.5).stderr == pytest.approx(estimated.stderr, 0.1)
    failure("times sigma.*leave it out", u, 0.001)
    assert covers(estimated)


def test_correlated_noise_fails_until_it_is_thinned():
    noise = lfilter([1], [1, -0.85], np.random.default_rng(0).normal(0, 0.01, (51, 3)), axis=0)
    failure("thin the data", clean() + noise, None)
    noise[np.arange(51) % 10 > 0] = np.nan
    assert covers(fit(clean() + noise, None))


def test_a_bound_that_the_data_reject_fails_and_one_that_they_allow_widens_the_error():
    held = failure("lam well beyond a bound", data(), bounds={"lam": (-0.48, 0)})
    assert held.values["lam"] == pytest.approx(-0.48)
    assert held.history.lam.between(-0.48, 0).all()
    with pytest.warns(lk.FitWarning, match="A bound holds lam"):
        result = fit(clean(), bounds={"lam": (-0.496, 0)})
    assert result.values["lam"] == pytest.approx(-0.496)
    assert covers(result, errors=1.1)


def test_an_unconverged_fit_fails_with_its_best_point():
    options = {"guess": {"lam": -0.3}, "windows": []}
    result = failure("reached max_iterations", data(), max_iterations=1, **options)
    assert result.history.chi2.iloc[-1] < result.history.chi2.iloc[0]
    assert result.values["lam"] == result.history.lam.iloc[-1]
    assert covers(fit(data(), max_iterations=20, **options))


@pytest.mark.slow
def test_momentum_is_not_stopped_while_it_swings_about_the_minimum():
    options = {"method": optax.adam(0.1), "guess": {"lam": -0.2}}
    for seed in range(3):
        best = fit(data(seed=seed)).values["lam"]
        assert fit(data(seed=seed), **options).values["lam"] == pytest.approx(best, abs=1e-4)
    assert fit(clean(64, 0.05), None, **options).values["lam"] == pytest.approx(-0.5, abs=1e-9)


@pytest.mark.slow
def test_a_fit_that_the_box_stops_says_so():
    def walled(width, half_width=8):
        grid = lk.Grid((-half_width, half_width), 8 * half_width, boundary="dirichlet")
        initial = lk.InitialData(lambda x: jnp.exp(-((x / width) ** 2) / 2))
        return lk.Problem(problem().equation, grid, initial)

    wide = functools.partial(walled, half_width=16)
    u = noisy(T, X, traces(wide(2.4), T, X, scheme=lk.Leapfrog())).u
    failure("next step fails. u0 must vanish.*Widen the box", u, model=walled, guess={"width": 2})
    assert covers(fit(u, model=wide, guess={"width": 2}), "width", 2.4)


@pytest.mark.slow
def test_a_misfit_that_does_not_rise_as_its_jacobian_says_fails():
    def saturating(knob):
        return problem().replace(lam=-0.5 + 2e-4 * jnp.tanh(100 * (knob - 1)))

    failure(
        "does not rise either side of knob", clean(64, 0.05), model=saturating, guess={"knob": 1}
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::logkg_jax.ResolutionWarning")
def test_a_grid_too_coarse_for_an_estimate_gives_no_error_or_says_so():
    def narrow(cells):
        return gaussian(cells, lambda x: np.exp(-10 * x**2), 8).replace(eps=1e-2)

    own, true = (
        traces(narrow(n), T, X, dt, lk.Leapfrog()) for n, dt in [(64, 0.05), (1024, 0.005)]
    )
    with pytest.warns(lk.FitWarning, match="no errors. The grid's error is"):
        assert np.isnan(fit(own, model=narrow(64)).stderr["lam"])
    failure("Use more cells", true, model=narrow(64))
    assert covers(fit(true, model=narrow(256)))


@pytest.mark.slow
def test_without_strict_a_failed_check_is_a_warning_and_there_is_still_no_error():
    with pytest.warns(lk.FitWarning, match="does not match its data"):
        result = fit(data(), 0.001, strict=False)
    assert not result.converged
    assert np.isnan(result.stderr["lam"])
    assert result.values["lam"] == pytest.approx(-0.5, abs=0.003)
    with pytest.raises(TypeError, match="strict must be"):
        fit(data(), strict="no")


@pytest.mark.slow
def test_strict_is_passed_on_to_the_runs():
    sloping = problem().replace(u0=lambda x: np.exp(-(x**2) / 2) + x / 100)
    record = {"probes": lk.Record(lk.Probes(X), ts=T)}
    with pytest.warns(lk.AccuracyWarning):
        sol = lk.solve(sloping, lk.Leapfrog(), t_final=10, dt=0.05, record=record, strict=False)
    u = sol.records["probes"].values
    with pytest.raises(ValueError, match="must be periodic"):
        fit(u, model=sloping)
    with pytest.warns(lk.AccuracyWarning, match="must be periodic"):
        result = fit(u, model=sloping, strict=False)
    assert result.values["lam"] == pytest.approx(-0.5, abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::logkg_jax.AccuracyWarning")
def test_a_run_that_solve_fails_for_its_drift_fails_in_a_fit_too():
    model = problem(cells=16).replace(m2=100.0)
    with pytest.raises(lk.SolverError, match="energy has drifted"):
        lk.solve(model.replace(lam=-0.45), lk.Leapfrog(), dt=0.18, steps=56)
    with pytest.raises(lk.SolverError, match=r"run from the guess.*energy has drifted"):
        fit(data(), model=model, t=0.18 * np.arange(6, 57), dt=0.18, windows=[])
