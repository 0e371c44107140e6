"""Diagnostics of a state, and the tools for recorded series."""

import math
import types

import jax
import numpy as np
import pytest

import logkg_jax as lk
from cases import assert_close, random_problem
from logkg_jax import diagnostics as dg
from logkg_jax.exact import QBall

EQUATION = lk.LogKG(-0.5, 0)
T = np.linspace(0, 50, 1001)


def measure(function, problem):
    def at_start(problem):
        u, v = problem.initial_fields()
        return function(problem, types.SimpleNamespace(u=u, v=v))

    return jax.jit(at_start)(problem)


def of(u0, grid):
    return lk.Problem(EQUATION, grid, lk.InitialData(u0))


@pytest.mark.parametrize(
    ("laplacian", "tolerance"), [("fd2", 2e-2), ("fd4", 5e-4), ("spectral", 1e-10)]
)
def test_invariants_of_a_moving_q_ball(laplacian, tolerance):
    grid = lk.Grid((-12, 12), (96, 90), boundary=("periodic", "neumann"), laplacian=laplacian)
    ball = QBall(0.8, center=(11.5, 1), velocity=(0.3, -0.2))
    functions = (dg.energy, dg.charge, dg.momentum, dg.Center())
    energy, charge, momentum, center = measure(
        lambda *both: [f(*both) for f in functions], lk.Problem(EQUATION, grid, ball)
    )
    assert_close(energy, ball.energy(EQUATION, grid), tolerance)
    assert_close(charge, ball.charge(EQUATION, grid), 1e-12)
    assert_close(momentum, ball.energy(EQUATION, grid) * np.array([0.3, -0.2]), tolerance)
    assert_close(center, [11.5, 1], 1e-12)


@pytest.mark.parametrize("laplacian", ["fd2", "fd4", "spectral"])
def test_energy_density_sums_to_the_energy(laplacian):
    grid = lk.Grid((0, 2), (7, 6), boundary=("dirichlet", "neumann"), laplacian=laplacian)
    density, energy = measure(
        lambda *both: (dg.energy_density(*both), dg.energy(*both)), random_problem(grid, True)
    )
    assert_close(grid.integrate(density), energy, 1e-13)


@pytest.mark.parametrize(
    ("boundary", "bounds", "shares"),
    [
        ("periodic", (None, 2), [0.5, 1, 0.5, 0]),
        ("periodic", (3, 5.25), [1, 0.75, 0, 0.5]),
        ("periodic", (-9, 9), [1, 1, 1, 1]),
        ("periodic", (-99, 2), [0.5, 1, 0.5, 0]),
        ("neumann", (-math.inf, 2), [1, 1, 0.5, 0, 0]),
        ("neumann", (0.25, 9), [0.5, 1, 1, 1, 1]),
    ],
)
def test_nodes_on_an_edge_count_half(boundary, bounds, shares):
    grid = lk.Grid((0, 4), 4, boundary=boundary)
    nodes = np.eye(len(shares))
    amounts = measure(dg.Inside(lambda *_: nodes, bounds), of(0, grid))
    assert_close(amounts / grid.integrate(nodes), shares, 1e-15)


def test_amounts_inside():
    grid = lk.Grid((-8, 8), (96, 96), boundary=("periodic", "dirichlet"), laplacian="spectral")
    problem = of(lambda x, y: np.exp(-(x**2 + y**2) / 2), grid)
    box = measure(dg.Inside(dg.intensity, [(None, 0.4), (-1, 1)]), problem)
    assert_close(box, np.pi * (1 + math.erf(0.4)) / 2 * math.erf(1), 1e-12)
    ball = measure(dg.Inside(dg.intensity, center=(16, 0), radius=1.5), problem)
    assert_close(ball, np.pi * (1 - np.exp(-2.25)), 2e-3)


def test_spectrum_and_mode():
    grid = lk.Grid([(1, 1 + 2 * np.pi), (0, np.pi)], (8, 6), boundary=("periodic", "dirichlet"))
    problem = of(lambda x, y: 3 * np.exp(2j * x) * np.sin(y), grid)
    kx, ky = dg.wavenumbers(grid)
    expected = np.isclose(kx, 2) * np.isclose(abs(ky), 1) * np.sign(ky) * 3 / 2j
    assert_close(measure(dg.Spectrum(), problem), expected, 1e-14)
    assert measure(dg.Mode((0, 2), dg.intensity), problem) == pytest.approx(-9 / 4)


@pytest.mark.parametrize(("laplacian", "tolerance"), [("fd4", 1e-5), ("spectral", 1e-14)])
def test_probes_are_as_accurate_as_the_laplacian(laplacian, tolerance):
    field = lambda x, y: np.cos(2 * x) * np.sin(y) + np.sin(x) * np.sin(2 * y)  # noqa: E731
    bounds = [(0, 2 * np.pi), (0, np.pi)]
    grid = lk.Grid(bounds, (40, 20), boundary=("periodic", "dirichlet"), laplacian=laplacian)
    points = np.array([[0.1, 0.05], [6.2, 3.1], [np.pi, np.pi / 2], [2.345, 1.0]])
    assert_close(measure(lk.Probes(points), of(field, grid)), field(*points.T), tolerance)


@pytest.mark.slow
def test_diagnostics_can_be_batched_and_differentiated():
    grid = lk.Grid((-6, 6), (12, 12), boundary=("periodic", "neumann"))

    def total(a):
        ball = QBall(a, center=(a, 0.3), velocity=(0.2, 0.1))
        u, v = ball.at(EQUATION, grid, 0.0)
        # The ball's centre is a node, and the field is zero at some others.
        state = types.SimpleNamespace(u=u * (grid.coords[0] < 4), v=v)
        functions = [
            dg.Inside(dg.energy_density, radius=2 * a),
            dg.Inside(dg.charge_density, (a, None)),
            dg.Center(),
            dg.momentum,
            dg.Mode(a),
            dg.Spectrum(dg.intensity),
        ]
        return jax.numpy.stack([f(of(0, grid), state).real.sum() for f in functions])

    values, slopes = jax.jit(jax.vmap(lambda a: (total(a), jax.jacrev(total)(a))))(
        0.9 + np.array([-1e-5, 0, 1e-5])
    )
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-5, rtol=1e-6)


def test_growth_rate():
    values = np.stack([np.exp((0.3 + 2j) * T), np.exp(-0.1 * T)], axis=1)
    values[T > 30] = np.nan
    assert_close(dg.growth_rate((T[::-1], values[::-1]), (None, 30)), [0.3, -0.1], 1e-13)
    gaps = np.where(T > 30, np.nan, 0)
    slope = jax.grad(lambda a: dg.growth_rate((T, jax.numpy.exp(a**2 * T) + gaps), (5, 9)))
    assert_close(jax.jit(jax.vmap(slope))(np.array([0.5, 0.2])), [1, 0.4], 1e-12)


def test_period_ignores_an_offset_and_noise():
    clean = 5 + np.sin(2 * np.pi * T / 7.3) ** 3 + np.sin(2 * np.pi * T / 7.3)
    period = jax.jit(lambda values: dg.period((T, values)))
    assert_close(period(clean), 7.3, 1e-4)
    assert period(clean + np.random.default_rng(0).normal(0, 0.1, T.size)) == pytest.approx(
        7.3, rel=1e-2
    )
    assert np.isnan(period(T))
    assert np.isnan(period(abs(np.exp(1j * T))))


LONG = np.linspace(0, 100, 2001)
NOISE = np.random.default_rng(1).normal(size=LONG.size)


@pytest.mark.parametrize(
    ("values", "tolerance"),
    [
        ((1 + 0.7 * np.cos(0.2 * LONG)) * np.cos(2 * LONG), 1e-3),
        ((1 + 0.7 * np.cos(0.2 * LONG)) * np.cos(2 * LONG) + 0.05 * NOISE, 3e-3),
        ((1 + 0.9 * np.cos(0.2 * LONG)) * np.cos(2 * LONG), 1e-2),
        # Only every fourth cycle is strong, so the skipped ones leave even intervals.
        ((0.1 + np.cos(LONG / 4) ** 8) * np.sin(2 * LONG), 1e-3),
        (np.exp(-LONG / 10) * np.cos(2 * LONG) + 0.01 * NOISE, 2e-2),
        # The harmonic and the ripple cross the level too.
        (np.sin(2 * LONG) + 0.6 * np.sin(4 * LONG), 1e-3),
        (np.sin(2 * LONG) + 0.15 * np.sin(25.3 * LONG), 3e-3),
    ],
)
def test_period_counts_every_cycle_once(values, tolerance):
    assert dg.period((LONG, values)) == pytest.approx(np.pi, rel=tolerance)


@pytest.mark.slow
def test_period_of_a_chirp_and_its_derivative():
    # From 1 cycle to 39, the phase is 2π k at t = 10 √(2.5 k).
    chirp = np.sin(2 * np.pi * LONG**2 / 250)
    mean = 10 * (np.sqrt(2.5 * 39.5) - np.sqrt(2.5 * 0.5)) / 39
    assert dg.period((LONG, chirp), level=0) == pytest.approx(mean, rel=1e-4)
    slope = jax.grad(lambda omega: dg.period((LONG, jax.numpy.sin(omega * LONG)), level=0))
    assert slope(2.0) == pytest.approx(-np.pi / 2, rel=1e-3)


def test_cycles_that_cannot_be_counted_are_refused():
    lifted = (1 + 0.7 * np.cos(0.2 * LONG)) * np.cos(2 * LONG)
    for values, level in [(NOISE, None), (lifted, 0.5)]:
        with pytest.raises(ValueError, match=r"irregular intervals.* Give a level"):
            dg.period((LONG, values), level=level)
    assert np.isnan(jax.jit(dg.period)((LONG, NOISE)))
    assert dg.period((LONG, lifted), level=0) == pytest.approx(np.pi, rel=1e-4)


def test_times_in_single_precision_and_open_windows():
    t = np.float32(np.arange(2001) * 0.1)
    omega, amplitude = dg.frequency_spectrum((t, np.exp(3j * np.arange(2001) * 0.1)))
    assert omega[amplitude.argmax()] == pytest.approx(3, abs=np.pi / 200)
    assert_close(np.diff(omega), np.full(2000, 2 * np.pi / 200.1), 1e-7)
    assert dg.growth_rate((t, np.exp(t / 8)), (0.2, 0.3)) == pytest.approx(1 / 8, rel=1e-4)
    assert dg.growth_rate((T, np.exp(T)), (-np.inf, np.inf)) == pytest.approx(1)


def test_frequency_spectrum():
    t = np.r_[-0.02, T, 50.01, 50.01]
    omega, amplitude = dg.frequency_spectrum((t, 2 * np.exp(-3j * t) + 0.5 * np.exp(7j * t)))
    for frequency, height, side in [(-3, 2, omega < 0), (7, 0.5, omega > 0)]:
        assert omega[side][amplitude[side].argmax()] == pytest.approx(frequency, abs=np.pi / 50)
        assert_close(amplitude[side].max(), height, 0.15)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: dg.growth_rate((T, T), (60, 70)), "must hold two"),
        (lambda: dg.growth_rate((T, T)), "not 0"),
        (lambda: dg.growth_rate((T, T[1:])), "like t"),
        (lambda: dg.period((T, T * np.nan)), "NaN within the window"),
        (lambda: dg.frequency_spectrum((T**2, T)), "evenly spaced"),
        (lambda: dg.Inside(dg.intensity, (2, 1)), "a < b"),
        (lambda: dg.Inside(dg.intensity), "one of bounds and radius"),
        (lambda: dg.Inside(dg.intensity, (0, 1), center=3), "center belongs to a ball"),
    ],
)
def test_bad_input(call, reason):
    with pytest.raises(ValueError, match=reason):
        call()
