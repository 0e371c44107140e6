"""The splitting that takes the linear part exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import logkg_jax as lk
from cases import GRIDS, assert_close, lump, random_problem, rough


def by_scipy(problem, slope, t, damping=0.0, source=lambda t, x: 0, hubble=0.0):
    """For a periodic line with the spectral Laplacian, and a = 1 + hubble · t."""
    (x,), (h,) = problem.grid.coords, problem.grid.spacing
    squares = (2 * np.pi * np.fft.fftfreq(len(x), h)) ** 2

    def rate(t, y):
        u, v = y.reshape(2, -1)
        force = (
            np.fft.ifft(-squares * np.fft.fft(u)) / (1 + hubble * t) ** 2
            - slope(abs(u) ** 2, x) * u
        )
        return np.r_[v, force - (damping + 3 * hubble / (1 + hubble * t)) * v + source(t, x)]

    start = np.concatenate(problem.initial_fields()).astype(complex)
    return solve_ivp(rate, (0, t), start, "DOP853", rtol=3e-14, atol=1e-14).y[: len(x), -1]


def on_line(equation, frequency=0.8, **forcing):
    initial = lk.InitialData(
        lambda x: np.exp(-(x**2) / 4), lambda x: 1j * frequency * np.exp(-(x**2) / 4)
    )
    return lk.Problem(equation, lk.Grid((-10, 10), 48, laplacian="spectral"), initial, **forcing)


@rough
@pytest.mark.parametrize(
    ("grid", "is_complex", "m2"),
    [
        (GRIDS["1d-periodic"], False, 0.0),
        pytest.param(GRIDS["2d-mixed"], True, 3.0, marks=pytest.mark.slow),
        pytest.param(
            lk.Grid((0, 3), 9, boundary="neumann", laplacian="fd4"),
            False,
            2.0,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_linear_equation_is_solved_exactly(grid, is_complex, m2):
    problem = random_problem(grid, is_complex, lam=0.0, m2=m2)
    u, v = (f.ravel() for f in problem.initial_fields())
    units = np.eye(u.size).reshape(-1, *grid.shape) * (u != 0).reshape(1, *grid.shape)
    matrix = np.array(jax.jit(jax.vmap(lambda e: lk.operators.laplacian(grid, e).ravel()))(units)).T
    system = np.block([[0 * matrix, np.eye(u.size)], [matrix - m2 * np.eye(u.size), 0 * matrix]])
    sol = lk.solve(problem, lk.Trigonometric(), t_final=1, dt=0.2)
    assert_close(np.r_[sol.u[-1].ravel(), sol.v[-1].ravel()], expm(system) @ np.r_[u, v], 1e-13)
    assert sol.engine == "xla"


@pytest.mark.slow
@pytest.mark.parametrize(("order", "hubble"), [(2, 0), (4, 0), (2, 0.5), (6, 0.5)])
def test_order_with_a_potential_a_medium_damping_a_source_and_expansion(order, hubble):
    def damping(x):
        return 0.3 + 0.2 * np.cos(np.pi * x / 10)

    def source(t, x):
        return jnp.cos(2 * t) * np.exp(-(x**2) / 4)

    def medium(x):
        return 1 + np.exp(-(x**2) / 4)

    equation = lk.KleinGordon("mu2 * log1p(rho)", mu2=medium)
    expansion = lk.Expansion.power_law(1, hubble) if hubble else None
    problem = on_line(equation, damping=damping, source=source, expansion=expansion)
    gamma = damping(problem.grid.coords[0])
    truth = by_scipy(problem, lambda rho, x: medium(x) / (1 + rho), 2, gamma, source, hubble)
    runs = [lk.solve(problem, lk.Trigonometric(order), t_final=2, dt=dt) for dt in (0.2, 0.1)]
    coarse, fine = (abs(sol.u[-1] - truth).max() for sol in runs)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)
    assert np.log2(runs[0].energy_drift / runs[1].energy_drift) > order - 0.3


@pytest.mark.slow
def test_near_the_non_relativistic_limit_it_beats_leapfrog_by_orders_of_magnitude():
    problem = on_line(lk.LogKG(-0.5, 1e-3, m2=1e4), frequency=100)
    truth = by_scipy(problem, lambda rho, x: 1e4 - 0.5 * np.log(1e-6 + rho), 4)
    second, fourth, leapfrog = (
        abs(lk.solve(problem, scheme, t_final=4, dt=0.008).u[-1] - truth).max()
        for scheme in (lk.Trigonometric(), lk.Trigonometric(4), lk.Leapfrog(4))
    )
    assert second < 1e-2 * leapfrog
    assert fourth < 1e-4 * leapfrog


@pytest.mark.slow
def test_charge_is_conserved_a_restart_continues_and_single_precision_works():
    problem, scheme = on_line(lk.LogKG(-0.5, 0.1)), lk.Trigonometric()
    sol = lk.solve(problem, scheme, steps=10_000, dt=0.05, saveat=lk.SaveAt(every=20))
    assert np.ptp(sol.charge) < 1e-11 * sol.charge[0]
    assert sol.energy_drift < 1e-3
    assert_close(scheme.propagator(problem, 0.05, 20)(sol.u[1], sol.v[1])[0], sol.u[2], 1e-14)
    single = lk.solve(problem, scheme, t_final=1, dt=0.05, dtype=jnp.float32).u[-1]
    assert single.dtype == np.complex64
    assert_close(single, sol.u[1], 1e-5)


@pytest.mark.slow
def test_derivatives_at_the_zero_mode():
    grid = lk.Grid((0, 8), 4)

    def end(m2):
        problem = lk.Problem(lk.LogKG(0, 1, m2), grid, lk.InitialData(1.0, 1.0))
        return lk.solve(problem, lk.Trigonometric(), t_final=1, dt=0.5).u[-1, 0]

    # cos m + sin(m)/m = 2 − (1/2 + 1/6) m² + (1/24 + 1/120) m⁴ − …
    first, second = jax.jit(lambda m2: jax.jvp(jax.grad(end), (m2,), (1.0,)))(0.0)
    assert (first, second) == pytest.approx((-2 / 3, 1 / 10), rel=1e-13)


@pytest.mark.parametrize(
    ("equation", "m2"),
    [
        (lambda: lk.LogKG(-0.5, 1e-8, 3.0), 3),
        (lambda: lk.LogKG(-0.5, 1e-8, -3.0), 0),
        (lambda: lk.LogKG(-0.5, 1e-8, lambda x: 3 + np.sin(np.pi * x / 10)), 3),
        (lambda: lk.LogKG(-0.5, 0, 3.0) + lk.potentials.gauge_mediated(mass=2.0), 7),
        (lambda: lk.potentials.polynomial(0.5, -1, 0.5), 0),
        (lambda: lk.KleinGordon("3 * rho - rho * (log(rho) - 1) / 2"), 3),
    ],
)
def test_the_default_mass(equation, m2):
    problem = on_line(equation())
    found, given, other = (lk.Trigonometric(m2=x).max_step(problem) for x in (None, m2, m2 + 0.1))
    assert found == pytest.approx(given, rel=1e-12)
    assert found != pytest.approx(other, rel=1e-6)


@pytest.mark.parametrize("order", [2, 4, 6])
def test_no_wave_grows_within_the_limit(order):
    """For τ = 1, the linear frequency ω and the kicks' squared mass δ.

    Where the kicks all but cancel ω², the error of order 4 can leave a negative square.
    """
    omega, share = np.meshgrid(np.linspace(1e-6, np.pi, 400), np.linspace(0, 1, 400))
    delta = -0.9 * omega**2 + share * (0.9 * omega**2 + 4 * (1 - (omega / np.pi) ** 2))
    u, v = np.ones_like(omega), np.zeros_like(omega)
    for tau in lk.Trigonometric(order).substeps:
        cos, sin, v = np.cos(omega * tau), np.sin(omega * tau), v - tau / 2 * delta * u
        u, v = cos * u + sin / omega * v, cos * v - omega * sin * u
        v = v - tau / 2 * delta * u
    # u is half the trace of the step's matrix.
    assert abs(u).max() <= 1 + 1e-9


@pytest.mark.slow
@rough
@pytest.mark.filterwarnings("ignore::logkg_jax.AccuracyWarning")
def test_a_resonant_step_is_refused_and_does_grow():
    wave = lk.InitialData(np.array([1.0, -1.0] * 4))
    problem, scheme = (
        lk.Problem(lk.LogKG(0, 0, 0.2), lk.Grid((0, 8), 8), wave),
        lk.Trigonometric(m2=0),
    )
    longest = float(scheme.max_step(problem))
    with pytest.raises(ValueError, match="short waves resonate"):
        lk.solve(problem, scheme, steps=500, dt=1.02 * longest)
    safe, resonant = (
        abs(lk.solve(problem, scheme, steps=500, dt=x * longest, strict=False).u[-1]).max()
        for x in (1, 1.02)
    )
    assert safe <= 1 < 1e6 < resonant


@pytest.mark.slow
def test_a_field_that_stiffens_the_force_fails_the_run():
    problem = lk.Problem(
        lk.potentials.polynomial(0, 1, 1), lk.Grid((0, 8), 4), lk.InitialData(0.0, 30.0)
    )
    sol = lk.solve(problem, lk.Trigonometric(), steps=5, dt=0.2, throw=False)
    assert (sol.status.cause, sol.status.step) == (lk.Cause.UNSTABLE, 1)


def test_refused():
    with pytest.raises(ValueError, match="damping is too strong"):
        lk.solve(lump().replace(damping=100.0), lk.Trigonometric(), t_final=1, dt=0.05)
    with pytest.raises(ValueError, match="FFT"):
        lk.solve(lump(), lk.Trigonometric(), t_final=1, dt=0.05, engine="fused")
    with pytest.raises(ValueError, match="m2 must be"):
        lk.Trigonometric(m2=-1)
    with pytest.raises(ValueError, match="order must be"):
        lk.Trigonometric(3)


@pytest.mark.slow
def test_a_tiled_sweep_a_split_grid_and_a_file(path):
    equation, scheme = lk.KleinGordon("c * log1p(rho)", c=1.0), lk.Trigonometric(m2=0.5)
    problem, timing = lump().replace(equation=equation), {"t_final": 1, "dt": 0.1}
    over, top = {"cells": [32, 64], "c": [1.0, 2.0]}, lambda sol: sol.u[-1].max()
    runs = lk.sweep(problem, scheme, over=over, measure=top, strategy="tiled", **timing)
    sol = lk.solve(problem.replace(cells=32, c=2.0), scheme, **timing)
    assert_close(runs["measure"].sel(cells=32, c=2.0), top(sol), 1e-13)
    sol.save(path)
    assert repr(lk.load(path).scheme) == "Trigonometric(m2=0.5)"
    bump = lk.InitialData(lambda x, y: np.cos(x) * np.sin(y))
    whole, split = (
        lk.solve(
            lk.Problem(equation, lk.Grid([(0, 2 * np.pi)] * 2, 16, devices=each), bump),
            scheme,
            **timing,
        )
        for each in (None, jax.devices()[:2])
    )
    assert_close(split.u, whole.u, 1e-13)
