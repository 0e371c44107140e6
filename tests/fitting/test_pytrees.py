"""Tuples and equinox modules as unknowns."""

import dataclasses
import functools
import runpy
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import logkg_jax as lk
from logkg_jax.fitting.constraints import gaussian_prior
from logkg_jax.fitting.unknowns import TreeUnknown, Unknowns
from waveforms import X, noisy, traces

SCHEME, T = lk.Leapfrog(), np.linspace(0, 6, 41)
LUMP = lk.InitialData(lambda x: jnp.exp(-(x**2) / 2))


def quartic(rho, c):
    return c[0] * rho + c[1] * rho**2


def problem(potential, cells=128, **parameters):
    return lk.Problem(lk.KleinGordon(potential, **parameters), lk.Grid((-8, 8), cells), LUMP)


@functools.cache
def data():
    return noisy(T, X, traces(problem(quartic, 1024, c=(1.0, 0.3)), T, X, scheme=SCHEME))


def fit(problem, guess, **options):
    return lk.fit(problem, SCHEME, data(), guess=guess, dt=0.04, **options)


@functools.cache
def as_numbers():
    return fit(problem("a * rho + b * rho^2", a=1, b=0), {"a": 1.2, "b": 0.1})


class Quartic(eqx.Module):
    a: float
    b: jax.Array
    power: int = 2

    def __call__(self, rho):
        return self.a * rho + self.b * rho**self.power


def of_module(v):
    return problem(lambda rho, v: v(rho), v=v)


@pytest.mark.slow
def test_a_tuple_and_a_module_get_the_values_and_errors_of_their_numbers():
    bounds = {"c": (0, (2.0, np.inf))}
    pair = fit(problem(quartic, c=(0.0, 0.0)), {"c": (1, 0.1)}, bounds=bounds)
    guess = Quartic(1.2, jnp.float32(0.1))
    module = fit(of_module, {"v": guess})
    for part in ("values", "stderr"):
        expected = pytest.approx(tuple(getattr(as_numbers(), part).values()), rel=1e-3)
        assert getattr(pair, part)["c"] == expected
        assert (getattr(module, part)["v"].a, getattr(module, part)["v"].b) == expected
    assert abs(pair.values["c"][1] - 0.3) < 3 * pair.stderr["c"][1]
    assert module.values["v"].power == 2
    assert list(module.covariance.index) == list(module.history.columns[3:]) == ["v.a", "v.b"]
    assert "c[1] = 0." in repr(pair)
    # A file keeps a module as a dict.
    loaded = dataclasses.replace(
        module, values={"v": {n: getattr(module.values["v"], n) for n in "ba"}}
    )
    assert loaded.with_code(of_module, guess={"v": guess}).values == module.values
    expected = norm.logpdf(
        data().u, traces(problem(quartic, c=(1.0, 0.25)), T, X, 0.04, SCHEME), 0.01
    ).sum()
    assert pair.log_likelihood({"c": (1, 0.25)}) == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
def test_a_leaf_that_the_data_cannot_determine_is_named():
    with pytest.warns(lk.FitWarning, match=r"cannot determine c\[2\]:"):
        result = fit(problem(quartic, c=(1.0, 0.0, 0.0)), {"c": (1.2, 0.1, 5.0)})
    assert np.isinf(result.stderr["c"]).tolist() == [False, False, True]


@pytest.mark.slow
def test_many_coefficients_that_a_prior_holds_keep_their_errors():
    def polynomial(rho, c):
        return rho * jnp.polyval(c[0][::-1], rho)

    mean, sigma = np.eye(10)[0], np.r_[1, 1, np.full(8, 1e-5)]
    result = fit(problem(polynomial, c=(mean,)), {"c": (mean,)}, prior={"c": ((mean,), (sigma,))})
    (errors,) = result.stderr["c"]
    np.testing.assert_allclose(errors, [*as_numbers().stderr.values(), *sigma[2:]], rtol=0.02)
    assert "c = tuple of 10 numbers, median error 1e-05" in repr(result)


@pytest.mark.slow
def test_a_network_learns_the_logarithm(tmp_path, capsys):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "learned_potential.py"))
    found = example["main"](str(tmp_path / "picture.png"))
    low, high = found["amplitudes"]
    assert low < 0.2
    assert high > 0.95
    assert found["largest error of V′"] < 0.03
    assert found["energy drift"] < 1e-11
    assert "MLP of 19 numbers, which the data cannot tell apart" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("guess", "options", "error", "message"),
    [
        (1.0, {}, TypeError, r"guess\['c'\] must be a pytree"),
        ((1.0, np.nan), {}, ValueError, r"guess\['c'\] must be finite"),
        (
            (1.0, 0.1),
            {"prior": {"c": ((1, 0, 0), 1)}},
            ValueError,
            "the keys and shapes of the guess",
        ),
        ((1.0, 0.1), {"bounds": {"c": (0.5, None)}}, ValueError, "within its bounds"),
    ],
)
def test_refused(guess, options, error, message):
    observations = lk.Observations([1], [0], [[0.1]], 0.1)
    with pytest.raises(error, match=message):
        lk.fit(
            problem(quartic, c=(1.0, 0.0)),
            SCHEME,
            observations,
            guess={"c": guess},
            dt=0.04,
            **options,
        )


def test_leaves_are_matched_by_their_keys_and_not_by_their_order():
    unknowns = Unknowns((TreeUnknown.of("p", {"mass": np.array(1.0), "lam": np.array(-0.5)}),))
    means, _ = gaussian_prior({"p": ({"mass": 2, "lam": -1.0}, 0.1)}, unknowns)
    assert unknowns.by_name(means) == {"p": {"mass": 2, "lam": -1}}
    for mean in [(2.0, -1.0), {"mass": 2.0, "mu": -1.0}, {"mass": 2.0, "lam": -1.0, "mu": 0.0}]:
        with pytest.raises(ValueError, match="the keys and shapes of the guess"):
            gaussian_prior({"p": (mean, 0.1)}, unknowns)
