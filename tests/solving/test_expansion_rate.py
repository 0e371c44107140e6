"""Batches, sweeps and fits over the rate of expansion."""

import numpy as np
import pytest

import logkg_jax as lk
from logkg_jax import diagnostics as dg

pytestmark = pytest.mark.slow

GRID = lk.Grid((0, 2 * np.pi), 16)
RATES = np.array([0.1, 0.4])
OPTIONS = {"t_final": 2.0, "dt": 0.01}


def power_law(hubble):
    """With no potential, a uniform field has a³u_t = i."""
    expansion = lk.Expansion.power_law(2 / 3, hubble)
    return lk.Problem(lk.LogKG(0.0, 1.0, 0.0), GRID, lk.InitialData(1.0, 1j), expansion=expansion)


def by_function(hubble):
    expansion = lk.Expansion(lambda t: (1 + 1.5 * hubble * t) ** (2 / 3))
    return power_law(1.0).replace(expansion=expansion)


def exact(hubble, t):
    return 1 + 1j * t / (1 + 1.5 * hubble * t)


def test_a_batch_and_its_diagnostics():
    batch = lk.solve_batch(power_law, lk.Leapfrog(), over={"hubble": RATES}, **OPTIONS)
    np.testing.assert_allclose(batch.u[:, -1, 0], exact(RATES, 2.0), rtol=1e-12)
    np.testing.assert_allclose(dg.charge(batch.problem, batch), 4 * np.pi, rtol=1e-12)


def test_a_sweep():
    over, measure = {"hubble": [*RATES, -1.0]}, lambda sol: sol.u[-1, 0].imag
    found = lk.sweep(by_function, lk.SIEFD(), over=over, measure=measure, **OPTIONS)
    np.testing.assert_allclose(found["measure"][:2], exact(RATES, 2.0).imag, rtol=1e-4)
    assert found["ok"].values.tolist() == [True, True, False]


def test_a_fit():
    t = np.linspace(0.25, 2, 8)
    seen = lk.Observations(t, [0.0], exact(0.4, t)[:, None], sigma=1e-3)
    fit = lk.fit(power_law, lk.Leapfrog(), seen, guess={"hubble": 0.3}, dt=0.05, windows=[])
    assert fit.values["hubble"] == pytest.approx(0.4, abs=1e-6)
