"""Profiles, against values from separate programs, closed forms and limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import logkg_jax as lk
from balls import GAUGE, LOG, LOG_AND_SEXTIC, PURE_LOG, SEXTIC

approx, slow = pytest.approx, pytest.mark.slow


@pytest.mark.parametrize(
    ("equation", "omega", "kind", "expected"),
    [
        (LOG, 0.8, {}, (4.0155121, 838.40802, 809.80404)),
        (GAUGE, 0.5, {}, (7.9556669, 12391.085, 7544.7993)),
        (GAUGE, 0.98, {}, (0.8052323, 312.43770, 315.40162)),
        (SEXTIC, 0.9, {}, (1.0117932, 174.03967, 171.08333)),
        (SEXTIC, -0.9, {}, (1.0117932, -174.03967, 171.08333)),
        (LOG_AND_SEXTIC, 1, {}, (2.5004816, 3530.5121, 3675.3399)),
        pytest.param(LOG, 0.8, {"dim": 1}, (1.5275865, 14.371802, 13.200347), marks=slow),
        pytest.param(LOG, 0.8, {"nodes": 1}, (8.9217948, 7629.5067, 7344.4447), marks=slow),
        pytest.param(
            LOG, 0.8, {"dim": 2, "winding": 1}, (0.6617723, 415.57547, 393.14165), marks=slow
        ),
    ],
)
def test_known_balls(equation, omega, kind, expected):
    ball = lk.find_qball(equation, omega, **kind)
    centre = jax.grad(ball.profile)(0.0) if ball.winding else ball.profile(0.0)
    assert (centre, ball.charge, ball.energy) == approx(expected, rel=2e-7)


@pytest.mark.parametrize("omega", [0.0, 0.8, 8.0])
def test_the_logarithms_ball_is_gaussian(omega):
    ball, r = lk.find_qball(PURE_LOG, omega), np.linspace(0, 30, 301)
    height = np.exp(2.5 - omega**2)
    assert ball.profile(r) / height == approx(np.exp(-(r**2) / 4), abs=1e-9)
    assert ball.charge == approx(2 * omega * height**2 * (2 * np.pi) ** 1.5, rel=1e-9, abs=0)
    assert ball.radius == approx(3**0.5)


def test_a_wall_that_is_thousands_of_times_thinner_than_the_ball():
    # The interior has ρ = 1 and the pressure ω² − ½, and the wall's tension is 2∫f′² = 2^(−3/2).
    omega = 0.7073
    radius = 2**-0.5 / (omega**2 - 0.5)
    ball = lk.find_qball(SEXTIC, omega)
    assert ball.charge == approx(2 * omega * 4 / 3 * np.pi * radius**3, rel=3e-3)
    assert ball.profile(radius + np.array([-20, 20])) == approx([1, 0], abs=2e-4)


def test_a_flat_potential_gives_a_cavity():
    ball = lk.find_qball(GAUGE, 1e-6)
    phase = np.array([1.0, 2.0, 3.0, 4.0])
    expected = np.maximum(np.sin(phase) / phase, 0)
    assert ball.profile(1e6 * phase) / ball.profile(0.0) == approx(expected, abs=0.03)


def test_a_thick_wall_is_the_cubic_equations_soliton():
    omega = 1 - 1e-8
    assert lk.find_qball(GAUGE, omega).profile(0.0) == approx(4.33738768 * (1 - omega**2) ** 0.5)


@slow
@pytest.mark.parametrize("omega", [0.70711, 0.9, 0.9999])
def test_the_sextic_ball_in_one_dimension(omega):
    decay, x = (1 - omega**2) ** 0.5, np.linspace(-20, 20, 81)
    square = 2 * decay**2 / (1 + (1 - 2 * decay**2) ** 0.5 * np.cosh(2 * decay * x))
    assert lk.find_qball(SEXTIC, omega, dim=1).profile(x) == approx(square**0.5, abs=1e-8)


@slow
@pytest.mark.parametrize(("equation", "omega"), [(SEXTIC, 0.72), (GAUGE, 0.99), (PURE_LOG, 0.8)])
def test_several_nodes_and_turns(equation, omega):
    ball = lk.find_qball(equation, omega, dim=2, nodes=3, winding=-2)
    r, h = np.linspace(0.01, 3 * ball.radius, 3000), 1e-3
    left, f, right = (np.asarray(ball.profile(r + shift)) for shift in (-h, 0, h))
    laplacian = (left - 2 * f + right) / h**2 + (right - left) / (2 * h * r) - 4 * f / r**2
    force = (equation.slope(f) - omega**2) * f
    assert abs(laplacian - force).max() < 1e-2 * abs(force).max()
    assert np.count_nonzero(np.diff(np.sign(f[abs(f) > 1e-6]))) == 3


@slow
def test_derivatives_by_the_frequency_and_a_parameter():
    def results(x):
        ball = lk.find_qball(SEXTIC.replace(c3=x[1]), x[0])
        return jnp.array([ball.charge, ball.energy, ball.profile(2.0)])

    def first(x):
        return (jax.jacrev(results)(x),) * 2

    both = jax.jit(jax.jacfwd(first, has_aux=True))
    for omega in (0.72, 0.9, 0.99):
        x, steps = np.array([omega, 0.5]), 1e-6 * np.eye(2)
        second, slopes = jax.device_get(both(x))
        assert slopes[1, 0] == approx(omega * slopes[0, 0], rel=1e-9)
        differences = np.stack([results(x + h) - results(x - h) for h in steps], -1) / 2e-6
        assert slopes == approx(differences, rel=1e-5)
        differences = np.stack([both(x + h)[1] - both(x - h)[1] for h in steps], -1) / 2e-6
        assert second == approx(differences, rel=1e-4)
    assert np.isnan(both(np.array([0.5, 0.5]))[1]).all()


@slow
def test_a_family_and_its_traced_twin():
    omegas = np.linspace(0.72, 0.98, 11)
    family = lk.find_qball(SEXTIC, list(omegas))
    one = lk.find_qball(SEXTIC, omegas[9])
    assert family.table.iloc[9].tolist() == approx([one.omega, one.charge, one.energy, one.radius])
    assert family[9].profile(1.0) == approx(family.profile([1.0])[9, 0])
    assert [ball.omega for ball in family[::5]] == approx(omegas[::5])
    with pytest.raises(ValueError, match=r"No Q-ball exists at omega = 1\.1\."):
        lk.find_qball(SEXTIC, [0.8, 1.1])

    batch = jax.vmap(lambda omega: lk.find_qball(SEXTIC, omega))(np.array([omegas[9], 0.5]))
    assert batch.ok.tolist() == [True, False]
    assert batch.charge == approx([one.charge, np.nan], nan_ok=True)
    with pytest.raises(ValueError, match="batch of balls"):
        batch.state()


@slow
def test_single_precision():
    with jax.enable_x64(False):
        ball = lk.find_qball(lk.LogKG(-0.5, 1.0), 0.8)
        assert ball.charge.dtype == np.float32
        assert ball.charge == approx(838.40802, rel=1e-4)
        assert lk.stability(lk.find_qball(lk.LogKG(-0.5, 0.0), 0.4)).growth_rate == approx(
            0.6, 1e-3
        )


@pytest.mark.parametrize(
    ("equation", "omega", "message"),
    [
        (SEXTIC, 0.7, r"No Q-ball exists at omega = 0\.7\. .* 0\.7071068 < \|omega\| < 1\."),
        (SEXTIC, -1, r"0\.7071068 < \|omega\| < 1\."),
        (GAUGE, 0, r" 0 < \|omega\| < 1\."),
        (LOG.replace(eps=0.1), 2, r" 0 ≤ \|omega\| < 1\.817302\."),
        (SEXTIC.replace(c2=1.0), 0.9, "at any frequency. V.* must somewhere fall below"),
        (SEXTIC.replace(m2=-1.0), 0.9, "at any frequency.* must be positive, but is -1"),
        (LOG.replace(m2=lambda r: r), 0.8, "m2 is a medium"),
        (LOG, [[0.8]], "a number or a list"),
        (LOG, [], "a number or a list"),
        (LOG, np.nan, "omega must be finite"),
    ],
)
def test_where_no_ball_exists(equation, omega, message):
    with pytest.raises(ValueError, match=message):
        lk.find_qball(equation, omega)


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ({"winding": 1}, "needs dim=2"),
        ({"dim": 1, "nodes": 1}, "no Q-ball has a node"),
        ({"dim": 4}, "1, 2 or 3"),
        ({"nodes": -1}, "at least 0"),
        ({"nodes": 100}, "at most 500 elements"),
    ],
)
def test_kinds_that_do_not_exist(kind, message):
    with pytest.raises(ValueError, match=message):
        lk.find_qball(LOG, 0.8, **kind)


def test_a_search_that_fails_says_so():
    # By Pohozaev's identity, ρ − ρ³ has no ball in three dimensions.
    with pytest.raises(lk.SolverError, match="There may be none"):
        lk.find_qball(SEXTIC.replace(c2=0.0, c3=-1.0), 0.5)
    with pytest.raises(lk.SolverError, match="very near an end"):
        lk.find_qball(SEXTIC, 0.70711)


@slow
def test_too_few_elements_are_refused():
    with pytest.raises(lk.SolverError, match="Try elements=6"):
        lk.find_qball(lk.LogKG(-0.5, 1.0), 0.8, elements=3)
