"""The exact states, against the equation itself, mpmath and their known figures."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import logkg_jax as lk
from cases import assert_close
from logkg_jax.exact import Gausson, Kink, PlaneWave, Pulson, QBall, TravellingGausson

ATTRACTIVE, REPULSIVE = lk.LogKG(-0.7, 0, m2=1.3), lk.LogKG(1.5, 0, m2=0.8)
LINE = lk.Grid((-16, 16), 512)
PLANE = lk.Grid([(-12, 12), (-11, 13)], (96, 90))
WALLED = lk.Grid((-30, 30), 6000, boundary="neumann")

STATES = {
    "gausson": (Gausson(center=1, velocity=0.4), ATTRACTIVE, LINE),
    "q-ball": (QBall(-0.9, center=(1, 2), velocity=(0.3, -0.4), phase=1), ATTRACTIVE, PLANE),
    "q-ball-3d": (QBall(0.9), ATTRACTIVE, lk.Grid((-9, 9), (32, 32, 32))),
    "pulson": (Pulson(0.8, velocity=0.1), ATTRACTIVE, LINE),
    "running-pulson": (Pulson(1.2, center=(0, 1)), ATTRACTIVE, PLANE),
    "plane-wave": (PlaneWave(0.6, (np.pi / 6, -np.pi / 4), phase=2), lk.LogKG(0.5, 0.3), PLANE),
    "travelling": (TravellingGausson(3, 1.5), REPULSIVE, LINE),
}


def spectral_laplacian(grid, u):
    axes = [2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(grid.cells, grid.spacing, strict=True)]
    return np.fft.ifftn(-sum(k**2 for k in np.meshgrid(*axes, indexing="ij")) * np.fft.fftn(u))


def rate(function, t, step=1e-3):
    weights = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
    return sum(w * np.array(function(t + k * step)) for k, w in weights.items()) / step


def potential(equation, u):
    rho, square = abs(u) ** 2 + 1e-300, equation.eps**2
    regulariser = square * np.log1p(rho / square) if square else 0
    return equation.m2 * rho + equation.lam * (rho * np.log(square + rho) + regulariser - rho)


@pytest.mark.parametrize("name", STATES)
def test_state_solves_the_equation_and_knows_its_invariants(name):
    state, equation, grid = STATES[name]
    u, v = state.at(equation, grid, 0.3)
    u_t, v_t = rate(lambda t: state.at(equation, grid, t), 0.3)
    assert_close(u_t, v, 1e-9)
    bend = spectral_laplacian(grid, u)
    mass = equation.m2 + equation.lam * np.log(equation.eps**2 + abs(u) ** 2 + 1e-300)
    assert_close(bend - mass * u, v_t, 1e-6)

    cell = math.prod(grid.spacing)
    energy = cell * np.sum(abs(v) ** 2 - (u.conj() * bend).real + potential(equation, u))
    assert state.energy(equation, grid) == pytest.approx(energy, rel=1e-9)
    assert state.charge(equation, grid) == pytest.approx(2 * cell * np.vdot(u, v).imag, rel=1e-9)


def test_known_figures():
    equation = lk.LogKG(-0.25, 0)
    assert Pulson(0.3).period(equation) / 2 == pytest.approx(3.7777551533, abs=5e-11)
    assert Pulson(0.8).period(equation) / 2 == pytest.approx(7.300237, abs=5e-7)
    assert QBall(-0.5).period(equation) == pytest.approx(4 * np.pi)
    tension = Kink().energy(REPULSIVE, WALLED) / (1.5**0.5 * math.exp(-0.8 / 1.5))
    assert tension == pytest.approx(2.37441378, abs=5e-9)
    wave, equation, grid = STATES["plane-wave"]
    assert_close(wave.at(equation, grid, wave.period(equation)), wave.at(equation, grid, 0), 1e-14)


@pytest.mark.parametrize(
    ("b0", "b"), [(1e-3, 4e-4), (0.3, -0.29), (0.3, 1e-5), (0.9999, 0.5), (1.001, 3), (2, 1e40)]
)
def test_pulson_against_mpmath(b0, b):
    with mpmath.workdps(40):
        well = lambda x: x**2 * (mpmath.log(x**2) - 1)  # noqa: E731
        ends = [b0, *([0] if b < 0 else np.geomspace(b0, b, 12)[1:-1]), b]
        speed = lambda x: abs(well(x) - well(mpmath.mpf(b0))) ** 0.5 or mpmath.inf  # noqa: E731
        t = abs(mpmath.quad(lambda x: 1 / speed(x), ends))
    equation, grid = lk.LogKG(-1, 0, m2=-1), lk.Grid((-8, 8), 4)
    turns = 3 * Pulson(b0).period(equation) if b0 < 1 else 0
    found = Pulson(b0).at(equation, grid, float(t) + turns)[0][2]
    assert found == pytest.approx(b, rel=1e-11, abs=1e-12 * b0)


def test_kink_against_mpmath():
    for k in (1e-6, 0.2, 0.9, 1 - 1e-9):
        with mpmath.workdps(50):
            ends = [0, *(1 - np.geomspace(1, 1 - k, 8)[1:-1]), k]
            x = mpmath.quad(lambda s: (1 - s**2 + s**2 * mpmath.log(s**2)) ** -0.5, ends)
        u, _ = Kink(-1, center=float(x)).at(lk.LogKG(1, 0, m2=0), lk.Grid((0, 1), 4), 0)
        assert u[0] == pytest.approx(k, rel=3e-15)


@pytest.mark.slow
def test_moving_kink():
    kink, h = Kink(center=2, velocity=0.6), WALLED.spacing[0]
    u, v = kink.at(REPULSIVE, WALLED, 1.0)
    assert_close(rate(lambda t: kink.at(REPULSIVE, WALLED, t), 1.0)[0], v, 1e-6)
    density = v**2 * (1 + 1 / 0.6**2) + potential(REPULSIVE, u) - potential(REPULSIVE, u[0])
    assert kink.energy(REPULSIVE, WALLED) == pytest.approx(h * density.sum(), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3])
def test_kinks_share_their_vacua(count):
    kinks = [Kink(1, center=-15), -Kink(center=0), Kink(1, center=15)][:count]
    u, _ = sum(reversed(kinks)).at(REPULSIVE, WALLED, 0)
    plateaus = u[[0, 2250, 3750, 6000]] / math.exp(-0.8 / 3)
    assert_close(plateaus, [-1, 1, -1, 1 if count == 3 else -1], 1e-4)


def test_lump_wraps_round_a_periodic_axis():
    ball = QBall(0.9, velocity=0.5)
    assert_close(*(abs(ball.at(ATTRACTIVE, LINE, t)[0]) for t in (30, 94)), 1e-13)


def test_sums_scale_follow_the_equation_and_regrid():
    bump = lk.InitialData(lambda x: np.exp(-(x**2)), 0.5)
    initial = np.float64(2) * QBall(1) - Gausson(center=3) / 4 + 1j * bump
    problem = lk.Problem(ATTRACTIVE, LINE, initial).replace(lam=-0.4).replace(cells=100)
    parts = [
        each.at(problem.equation, problem.grid, 0) for each in (QBall(1), Gausson(center=3), bump)
    ]
    assert_close(problem.initial_fields(), np.tensordot([2, -1 / 4, 1j], parts, 1), 1e-15)
    assert all(hasattr(leaf, "dtype") for leaf in jax.tree.leaves(problem))
    with pytest.raises(ValueError, match="cells cannot change"):
        jax.tree.map(lambda x: x, problem).replace(cells=50)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "lam"),
    [
        (lambda a: Pulson(a, velocity=a / 2), -0.7),
        (lambda a: Kink(center=a, velocity=a / 2) + Kink(-1, center=9 * a), 1.5),
    ],
    ids=["pulson", "kinks"],
)
def test_states_trace_and_differentiate(build, lam):
    def field(a):
        return jnp.asarray(build(a).at(lk.LogKG(lam * a, 0), lk.Grid((-16, 16), 24), 0.0))

    value, slope = jax.jit(lambda a: jax.jvp(field, (a,), (1.0,)))(0.6)
    assert_close(value, field(0.6), 1e-13)
    assert_close(slope, rate(field, 0.6, 1e-4), 1e-8)


@pytest.mark.parametrize(
    ("state", "equation", "boundary", "reason"),
    [
        (QBall(1), REPULSIVE, "periodic", "only for lam < 0, but lam was 1.5"),
        (Gausson(), lk.LogKG(0, 0), "periodic", "only for lam < 0"),
        (Pulson(0.5, center=40), ATTRACTIVE, "neumann", "between the walls"),
        (Kink(), ATTRACTIVE, "neumann", "only for lam > 0"),
        (Kink(), REPULSIVE, "periodic", "only in pairs"),
        (Kink() + Kink(center=5), REPULSIVE, "neumann", "alternate in sign"),
        (PlaneWave(1, 1), REPULSIVE, "periodic", "nearest k that fits is 0.98174"),
        (PlaneWave(1, np.pi), REPULSIVE, "neumann", "k must be 0"),
        (PlaneWave(0.1, 0), REPULSIVE, "periodic", "≥ 0"),
        (QBall(1, center=(1, 2)), ATTRACTIVE, "periodic", "center must be a number"),
    ],
)
def test_state_that_does_not_exist_is_refused(state, equation, boundary, reason):
    with pytest.raises(ValueError, match=reason):
        lk.Problem(equation, lk.Grid((-16, 16), 64, boundary=boundary), state)


def test_bad_states():
    with pytest.raises(ValueError, match="speed of light"):
        QBall(1, velocity=(0.8, 0.8))
    with pytest.raises(ValueError, match="only for an amplitude below 1"):
        Pulson(1.1).period(ATTRACTIVE)
    with pytest.raises(TypeError, match="a state or InitialData"):
        QBall(1) + 1.0
    traced = jax.jit(lambda lam: lk.Problem(lk.LogKG(lam, 0), LINE, QBall(1)).is_valid())
    assert traced(-0.5)
    assert not traced(0.5)


@pytest.mark.parametrize("boundary", ["periodic", ("dirichlet", "neumann")])
def test_noise_is_one_field_on_every_grid(boundary):
    def noise(seed, cells):
        grid = lk.Grid((0, 3), (20, 24), boundary=boundary)
        initial = lk.InitialData(0) + lk.Noise(0.1, seed=seed, modes=4, complex=True)
        problem = lk.Problem(ATTRACTIVE, grid, initial).replace(cells=cells)
        return problem.grid, problem.initial_fields()[0]

    grid, coarse = noise(1, (20, 24))
    assert_close(noise(1, (60, 48))[1][::3, ::2], coarse, 1e-14)
    assert grid.integrate(abs(coarse) ** 2) / 9 == pytest.approx(0.01)
    assert abs(noise(2, (20, 24))[1] - coarse).max() > 0.1
    assert 0.5 < coarse.real.std() / coarse.imag.std() < 2


def test_states_whose_factors_would_overflow():
    weak = lk.LogKG(-1e-3, 0)
    assert QBall(1).energy(weak, LINE) == pytest.approx(2.001 * math.e * (1000 * math.pi) ** 0.5)
    assert abs(QBall(1).at(weak, LINE, 0)[0]).max() == pytest.approx(math.e**0.5)
    wide = lk.Grid((-128, 128), 64)
    assert np.isfinite(Pulson(1.05, velocity=0.5).at(ATTRACTIVE, wide, 0)).all()


def test_a_kink_must_fit_its_box():
    with pytest.raises(ValueError, match="center must be between -16 and 16"):
        lk.Problem(REPULSIVE, LINE, Kink(center=5) + Kink(-1, center=20))
    with pytest.raises(ValueError, match="cuts off the Kink"):
        lk.CNFD().init(lk.Problem(REPULSIVE, LINE, Kink(center=5) + Kink(-1, center=15.5)), 0.1)
