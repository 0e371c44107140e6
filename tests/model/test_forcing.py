"""Damping, the absorbing layer, and sources."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import logkg_jax as lk
from cases import assert_close, compilations

GRID = lk.Grid((0, np.pi), 24, boundary="neumann", laplacian="spectral")
EQUATION = lk.LogKG(-0.5, 0.1)


def wanted(t, x):
    return (1 + 0.3 * jnp.cos(x)) * jnp.exp(1.2j * t)


def gamma(x):
    return 0.5 + 0.4 * np.cos(2 * x)


def driven(strength=1.0):
    """With strength 1, the source makes `wanted` the solution."""

    def source(t, x):
        u = wanted(t, x)
        mass = 1 - 0.5 * jnp.log(0.01 + abs(u) ** 2)
        rest = (1.2j * gamma(x) - 1.44 + mass) * u + 0.3 * jnp.cos(x) * jnp.exp(1.2j * t)
        return strength * rest

    initial = lk.InitialData(lambda x: wanted(0, x), lambda x: 1.2j * wanted(0, x))
    return lk.Problem(EQUATION, GRID, initial, damping=gamma, source=source)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scheme",
    [lk.CNFD(), lk.SIEFD(), lk.DiscreteGradient(4), lk.Leapfrog(), lk.Leapfrog(4)],
    ids=repr,
)
def test_manufactured_solution_and_energy_balance(scheme):
    (x,), order = GRID.coords, scheme.order_in_time
    runs = [lk.solve(driven(), scheme, t_final=2, dt=dt) for dt in (0.05, 0.025)]
    coarse, fine = (abs(run.u[-1] - wanted(2, x)).max() for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)
    # The wanted energy is constant, so the source makes up exactly what damping takes.
    exchanged = 2 * 2 * GRID.integrate(gamma(x) * abs(1.2 * wanted(0, x)) ** 2)
    for account in (runs[1].energy_lost, runs[1].work_done):
        assert_close(account, [0, exchanged], 10 * 0.025**order)
    if isinstance(scheme, lk.Leapfrog):
        assert runs[1].energy_drift < 0.025**order
    else:
        assert lk.solve(driven(3.0), scheme, t_final=2, dt=0.05).energy_drift < 1e-14


def test_resumed_run_keeps_its_source_and_account():
    options = {"dt": 0.05, "saveat": lk.SaveAt(every=10)}
    whole = lk.solve(driven(), lk.CNFD(), t_final=2, **options)
    first = lk.solve(driven(), lk.CNFD(), t_final=1, **options)
    copied = pickle.loads(pickle.dumps(first))
    with pytest.raises(ValueError, match="Give the function again"):
        lk.resume(copied, t_final=2)
    joined = lk.concatenate(first, lk.resume(first, t_final=2, **options))
    for name in ("u", "energy_lost", "work_done"):
        assert_close(getattr(joined, name), getattr(whole, name), 1e-15)


def test_a_new_source_of_the_same_form_compiles_nothing():
    lk.solve(driven(1.5), lk.CNFD(), t_final=1, dt=0.05)
    with compilations() as names:
        lk.solve(driven(2.5), lk.CNFD(), t_final=1, dt=0.05)
    assert not names


@pytest.mark.slow
def test_sweep_over_a_source():
    runs = lk.sweep(
        driven,
        lk.Leapfrog(),
        over={"strength": [0.5, 1.0], "damping": [0.0, 2.0]},
        t_final=2,
        dt=0.05,
        measure=lambda sol: {"work": sol.work_done[-1], "lost": sol.energy_lost[-1]},
    ).sel(strength=0.5)
    sol = lk.solve(driven(0.5).replace(damping=lambda x: 2.0), lk.Leapfrog(), t_final=2, dt=0.05)
    assert_close(runs["work"][1], sol.work_done[-1], 1e-12)
    assert_close(runs["lost"], [0, sol.energy_lost[-1]], 1e-12)


@pytest.mark.slow
def test_tiled_sweep_counts_the_loss_of_one_tile():
    initial = lk.InitialData(lambda x: 1 + 0.1 * np.cos(x))
    problem = lk.Problem(EQUATION, lk.Grid((0, 2 * np.pi), 8), initial, damping=gamma)
    options = {"t_final": 1, "dt": 0.05}
    runs = lk.sweep(
        problem,
        lk.Leapfrog(),
        over={"cells": [8, 16]},
        strategy="tiled",
        measure=lambda sol: sol.energy_lost[-1],
        **options,
    )
    assert_close(
        runs["measure"][0], lk.solve(problem, lk.Leapfrog(), **options).energy_lost[-1], 1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [lk.DiscreteGradient(4), lk.Leapfrog(4)], ids=repr)
def test_derivatives_through_walls_damping_and_source(scheme):
    def loss(p):
        initial = lk.InitialData(lambda x: 1 + p[0] * jnp.cos(x))
        problem = lk.Problem(
            lk.LogKG(-p[1], 0.1),
            lk.Grid((0, np.pi), 12, boundary="neumann", laplacian="fd4"),
            initial,
            damping=p[2],
            source=lambda t, x: jnp.sin(p[3] * t) * np.cos(x),
        )
        sol = lk.solve(problem, scheme, steps=6, dt=0.1)
        return sol.u[-1, 0] + sol.u[-1, 3] + sol.work_done[-1] + sol.energy_lost[-1]

    start, value_and_grad = np.array([0.3, 0.5, 0.7, 2.0]), jax.jit(jax.value_and_grad(loss))
    at = lambda shift: value_and_grad(start + shift)[0]  # noqa: E731
    differences = [(at(step) - at(-step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert_close(value_and_grad(start)[1], differences, 1e-8)


@pytest.mark.parametrize(("k", "boundary"), [(1.0, "periodic"), (4.0, "dirichlet")])
def test_a_packet_leaves_through_the_default_layer(k, boundary):
    grid = lk.Grid((-50, 50), 1024, boundary=boundary, laplacian="fd4")
    (x,), wavenumbers = grid.coords, 2 * np.pi * np.fft.fftfreq(grid.shape[0], grid.spacing[0])
    u = np.exp(-(x**2) / 50 + 1j * k * x)
    v = np.fft.ifft(-1j * np.hypot(wavenumbers, 1) * np.fft.fft(u))
    initial = lk.InitialData(u, v)
    problem = lk.Problem(lk.LogKG(0, 0), grid, initial, damping=lk.AbsorbingLayer())
    # Long enough for the packet to leave, and for an echo to come back to the middle.
    inside = lk.diagnostics.Inside(lk.diagnostics.energy_density, (-30, 30))
    sol = lk.solve(
        problem, lk.Leapfrog(), t_final=160, dt=0.02, record={"E": lk.Record(inside, every=50)}
    )
    t, energy = sol.records["E"]
    assert energy[t >= 95].max() < 1e-4 * energy[0]
    assert_close(sol.energy_lost[-1], sol.energy[0], 1e-2)


@pytest.mark.slow
def test_strong_damping():
    # Overdamped, u creeps as exp(−m² t/γ).
    problem = lk.Problem(lk.LogKG(0, 0), lk.Grid((0, 4), 4), lk.InitialData(1.0), damping=100)
    sol = lk.solve(problem, lk.DiscreteGradient(), t_final=50, dt=0.1)
    assert_close(sol.u[-1], np.full(4, np.exp(-0.5)), 1e-4)
    for scheme in (lk.DiscreteGradient(4), lk.Leapfrog(6)):
        with pytest.raises(ValueError, match="damping is too strong"):
            lk.solve(problem, scheme, t_final=50, dt=0.1)
        assert jax.jit(scheme.init)(problem, 0.1).status.cause is lk.Cause.UNSTABLE
    with pytest.raises(ValueError, match="overshoots the mass or the damping"):
        lk.CNFD(start="taylor").init(problem.replace(v0=1.0), 0.1)


@pytest.mark.parametrize(
    ("options", "error", "reason"),
    [
        ({"damping": -1}, ValueError, "zero or positive everywhere"),
        ({"damping": 1j}, TypeError, "real numbers"),
        ({"damping": np.ones(3)}, ValueError, "grid's shape"),
        ({"damping": lk.AbsorbingLayer(2)}, ValueError, "half the box"),
        ({"source": 1.0}, TypeError, r"function of \(t, x\)"),
        ({"source": lambda x: x}, TypeError, r"function of \(t, x\)"),
        ({"source": lambda t, x: np.sin(t)}, TypeError, "jax.numpy in place of numpy"),
        ({"source": lambda t, x: jnp.ones(3)}, ValueError, "broadcast"),
    ],
)
def test_bad_forcing(options, error, reason):
    with pytest.raises(error, match=reason):
        lk.Problem(EQUATION, GRID, lk.InitialData(1.0), **options)


@pytest.mark.slow
def test_fit_finds_a_q_ball_and_no_damping():
    def ball(omega, laplacian="fd4"):
        grid = lk.Grid((0, 8), 48, boundary="neumann", laplacian=laplacian)
        return lk.Problem(lk.LogKG(-0.5, 1e-8), grid, lk.exact.QBall(omega))

    t, truth = np.arange(1, 21) * 0.237, ball(0.8)
    exact = np.array([truth.initial.at(truth.equation, truth.grid, each)[0][[0, 9]] for each in t])
    # Data that grow a little would like a negative damping.
    data = lk.Observations(t, [0, 1.5], exact * (1 + 3e-4 * t[:, None]), sigma=0.01)
    with pytest.warns(lk.FitWarning, match="A bound holds damping"):
        result = lk.fit(ball, lk.Leapfrog(4), data, guess={"omega": 0.7, "damping": 0.1}, dt=0.1)
    assert result.converged
    assert result.values == pytest.approx({"omega": 0.8, "damping": 0}, abs=1e-3)


def test_a_layer_covers_only_the_sides_that_it_names():
    grid = lk.Grid([(0, 10), (-5, 5), (0, 1)], (20, 20, 4), boundary="neumann")
    x, y, z = grid.coords
    expected = 18 / 2 * np.maximum((x - 8) / 2, 0) ** 2 + 18 / 7 * np.maximum((2 - y) / 7, 0) ** 2
    layer = lk.AbsorbingLayer((2, 7, 3), sides=("x+", "y-"))
    np.testing.assert_allclose(layer.sample(grid), expected + 0 * z, atol=1e-13)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"sides": ("left",)}, "each of sides must be"),
        ({"sides": ()}, "at least one end"),
        ({"sides": 1}, "names of ends"),
        ({"sides": "y+"}, "on a 1D grid"),
        ({"sides": "r+"}, "on a 1D grid"),
        ({"sides": "x-", "width": 11}, "width must be between"),
    ],
)
def test_bad_sides(arguments, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        lk.AbsorbingLayer(**arguments).sample(lk.Grid((0, 10), 20))
