"""Runs on a radial grid, and what is made of them."""

import types

import h5netcdf
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import logkg_jax as lk
from cases import as_on_accelerator, assert_close
from drawn import headless  # noqa: F401
from logkg_jax import diagnostics as dg
from logkg_jax.exact import Gausson, Kink, PlaneWave, Pulson, QBall, TravellingGausson

EQUATION = lk.LogKG(-0.5, 1e-8)
GRID = lk.RadialGrid(8, 64)
BALL = lk.Problem(EQUATION, GRID, QBall(0.8))


def lump(amplitude, radius, cells, **more):
    initial = lk.InitialData(lambda r: amplitude * jnp.exp(-(r**2) / 9))
    return lk.Problem(lk.LogKG(-0.5, 1, 1), lk.RadialGrid(radius, cells), initial, **more)


def state_of(problem):
    u, v = map(jnp.asarray, problem.initial_fields())
    return types.SimpleNamespace(u=u, v=v)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "dt", "dim", "wall"),
    [
        (lk.CNFD(), 0.05, 3, "dirichlet"),
        (lk.CNFD(), 0.4, 2, "neumann"),
        (lk.SIEFD(), 0.05, 3, "neumann"),
        (lk.DiscreteGradient(), 0.05, 3, "dirichlet"),
    ],
    ids=repr,
)
def test_energy_and_charge_are_exact(scheme, dt, dim, wall):
    grid = lk.RadialGrid(12, 100, dim=dim, boundary=wall)
    problem = lk.Problem(lk.LogKG(-0.5, 0.1), grid, 0.95 * QBall(0.8))
    sol = lk.solve(problem, scheme, dt=dt, steps=10_000, saveat=lk.SaveAt(every=500))
    assert sol.engine == "xla"
    for invariant in (sol.energy, sol.charge):
        assert np.ptp(invariant) <= 1e-11 * abs(invariant[0])


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 2])
def test_second_order_up_to_the_centre(dim):
    def error(cells):
        grid = lk.RadialGrid(8, cells, dim=dim)
        sol = lk.solve(lk.Problem(EQUATION, grid, QBall(0.8)), lk.Leapfrog(), t_final=2, dt=0.001)
        return abs(sol.u[-1] - QBall(0.8).at(EQUATION, grid, 2.0)[0]).max()

    assert np.log2(error(64) / error(128)) == pytest.approx(2, abs=0.2)


@pytest.mark.slow
def test_a_table_of_convergence_in_three_dimensions():
    table = lk.convergence(BALL, lk.Leapfrog(), t_final=2, dt=0.001, over={"cells": [64, 128]})
    for norm in ("linf", "l2", "h1"):
        assert table[f"{norm}_order"][1] == pytest.approx(2, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("wall", "k"), [("dirichlet", np.pi), ("neumann", 4.493409457909064)])
def test_second_order_up_to_the_wall_with_a_medium_damping_and_a_source(wall, k):
    def exact(t, r):
        return jnp.cos(t) * jnp.sinc(k * r / np.pi)

    def source(t, r):
        return (k**2 - 1 + r**2) * exact(t, r) + r * exact(t + np.pi / 2, r)

    def error(cells):
        grid, initial = (
            lk.RadialGrid(1, cells, boundary=wall),
            lk.InitialData(lambda r: exact(0, r)),
        )
        equation = lk.LogKG(0, 1, m2=lambda r: r**2)
        problem = lk.Problem(equation, grid, initial, damping=lambda r: r, source=source)
        sol = lk.solve(problem, lk.Leapfrog(), t_final=1, dt=0.001)
        return abs(sol.u[-1] - exact(1, *grid.coords)).max()

    assert np.log2(error(20) / error(40)) == pytest.approx(2, abs=0.2)


@pytest.mark.slow
def test_a_real_lump_has_its_known_energy_and_centre():
    def values(cells):
        record = {"centre": lk.Record(lk.Probes([0.0]), ts=[10, 20])}
        sol = lk.solve(lump(3, 40, cells), lk.Leapfrog(4), t_final=20, dt=0.005, record=record)
        return np.r_[sol.energy[0], sol.records["centre"].values[:, 0]]

    limit = (4 * values(3200) - values(1600)) / 3
    assert (abs(limit - [450.5841, -2.67258, 1.834542]) <= [5e-5, 5e-6, 1e-6]).all()


@pytest.mark.slow
def test_real_lumps_have_their_known_lifetimes():
    record = {"core": lk.Record(dg.Inside(dg.energy_density, radius=15), every=2)}

    def core(amplitude, t_final):
        problem = lump(amplitude, 80, 1600, damping=lambda r: jnp.maximum(r / 40 - 1, 0) ** 2)
        sol = lk.solve(problem, lk.Leapfrog(), t_final=t_final, dt=0.02, record=record)
        t, energy = sol.records["core"]
        return t, energy / energy[0]

    for amplitude, lifetime in [(1, 61.7), (2, 87.2), (2.3, 104.8)]:
        t, share = core(amplitude, 110)
        assert t[np.argmax(share < 0.1)] == pytest.approx(lifetime, abs=0.3)
    assert core(3, 1000)[1][-1] == pytest.approx(0.96, abs=0.005)


@pytest.mark.slow
def test_derivatives_by_lam_and_the_radius():
    scheme = lk.CNFD(lk.Newton(preconditioner="fft"))

    def centre(x):
        problem = lk.Problem(lk.LogKG(x[0], 0.1), lk.RadialGrid(x[1], 40), QBall(0.8))
        return lk.solve(problem, scheme, t_final=2.0, dt=0.25).u[-1, 0].real

    x, step, both = np.array([-0.5, 8.0]), 1e-5, jax.jit(jax.value_and_grad(centre))
    differences = [(both(x + d)[0] - both(x - d)[0]) / (2 * step) for d in step * np.eye(2)]
    np.testing.assert_allclose(both(x)[1], differences, rtol=1e-7)


@pytest.mark.slow
def test_an_accelerators_fixed_counts_give_the_same_run():
    problem = BALL.replace(cells=50, eps=0.1)
    expected = lk.solve(problem, lk.CNFD(), dt=0.05, steps=40)
    with as_on_accelerator():
        found = lk.solve(problem, lk.CNFD(), dt=0.05, steps=40)
    assert found.stats["newton_iterations"] == 3 * 40
    assert_close(found.u, expected.u, 1e-13)


@pytest.mark.slow
def test_single_precision():
    single = lk.solve(BALL, lk.CNFD(), t_final=2, dt=0.2, dtype=jnp.float32)
    assert single.u.dtype == np.complex64
    assert single.energy_drift < 1e-5
    assert_close(single.u[-1], QBall(0.8).at(EQUATION, GRID, 2.0)[0], 0.03)


@pytest.mark.slow
def test_the_layer_absorbs_an_outgoing_shell():
    def shell(r):
        return jnp.exp(-((r - 10) ** 2) / 4 + 3j * r)

    initial = lk.InitialData(shell, lambda r: -3j * shell(r))
    problem = lk.Problem(
        lk.LogKG(0, 1, 0), lk.RadialGrid(40, 800), initial, damping=lk.AbsorbingLayer()
    )
    assert (problem.damping > 0).tolist() == (problem.grid.coords[0] > 32).tolist()
    sol = lk.solve(problem, lk.Leapfrog(), t_final=80, dt=0.02)
    assert sol.energy[-1] < 1e-4 * sol.energy[0]


@pytest.mark.slow
def test_a_file_holds_the_grid_and_resumes(path, no_trial):
    problem = lk.Problem(EQUATION, GRID.replace(dim=2, boundary="neumann"), QBall(0.8))
    lk.solve(problem, lk.Leapfrog(), dt=0.05, steps=10).save(path)
    with h5netcdf.File(path) as file:
        assert (file.attrs["logkg_format"], file["u"].dimensions[:2]) == (2, ("t", "r"))
    loaded = lk.load(path)
    assert repr(loaded.problem.grid) == repr(problem.grid)
    whole = lk.solve(problem, lk.Leapfrog(), dt=0.05, steps=20)
    assert_close(lk.resume(loaded, t_final=1.0).u[-1], whole.u[-1], 1e-14)


def test_a_picture_is_along_r():
    assert {ax.get_xlabel() for ax in lk.plot(BALL).figure.axes} == {"$r$"}


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("state", [QBall(0.8), Pulson(0.7), PlaneWave(2, 0)], ids=repr)
def test_exact_invariants_are_those_of_the_whole_ball(dim, state):
    grid, equation = lk.RadialGrid(9, 9000, dim=dim, boundary="neumann"), lk.LogKG(-0.5, 0)
    (r,), (u, v) = grid.coords, state.at(equation, grid, 0.4)
    rho, area = abs(u) ** 2, {1: 2, 2: 2 * np.pi * r, 3: 4 * np.pi * r**2}[dim]
    energy = abs(v) ** 2 + abs(np.gradient(u, r)) ** 2 + rho * (1.5 - 0.5 * np.log(rho))
    for name, density in [("energy", energy), ("charge", 2 * (u.conj() * v).imag)]:
        expected = scipy.integrate.simpson(area * density, x=r)
        assert getattr(state, name)(equation, grid) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_inside_takes_the_volumes_of_balls_and_shells(dim):
    problem = lk.Problem(EQUATION, GRID.replace(dim=dim, boundary="neumann"), lk.InitialData(1.0))
    regions = [{"radius": 0.01}, {"radius": 2.3}, {"bounds": (2.3, 5.1)}, {"bounds": (5.1, None)}]
    state, ball = state_of(problem), {1: 2, 2: np.pi, 3: 4 * np.pi / 3}[dim]
    found = jax.jit(lambda: [dg.Inside(dg.intensity, **each)(problem, state) for each in regions])()
    expected = [0.01**dim, 2.3**dim, 5.1**dim - 2.3**dim, 8**dim - 5.1**dim]
    np.testing.assert_allclose(found, ball * np.array(expected), rtol=1e-13)


@pytest.mark.parametrize("wall", ["dirichlet", "neumann"])
def test_noise_has_its_size_over_the_ball_on_any_grid(wall):
    grid, noise = lk.RadialGrid(5, 2000, boundary=wall), lk.Noise(0.1, modes=4, complex=True)
    (r,), u = grid.coords, noise.at(EQUATION, grid, 0)[0]
    assert scipy.integrate.simpson(3 * r**2 * abs(u) ** 2, x=r) / 5**3 == pytest.approx(0.01)
    assert_close(noise.at(EQUATION, grid.replace(cells=50), 0)[0], u[::40], 1e-13)
    assert (abs(u[-1]) < 1e-14) == (wall == "dirichlet")


def starts(initial, grid=GRID, equation=EQUATION, **more):
    return lambda: lk.Leapfrog().init(lk.Problem(equation, grid, initial, **more), 0.01)


def measures(function):
    return lambda: function(BALL, state_of(BALL))


REFUSED = {
    "A moving QBall cannot be used on a radial grid": starts(QBall(0.8, velocity=0.1)),
    "An off-centre Gausson cannot be used on a radial": starts(Gausson(center=(0, 1, 0))),
    "A moving Pulson": lambda: Pulson(0.5, velocity=0.1).energy(EQUATION, GRID),
    "A Kink cannot be used on a radial grid": starts(Kink(center=2), equation=lk.LogKG(1, 0)),
    "A TravellingGausson cannot be used on a radial": starts(TravellingGausson(1, 2)),
    "A PlaneWave cannot be used on a radial grid": starts(PlaneWave(1, 1)),
    "cuts off the QBall": starts(QBall(0.8), GRID.replace(radius=4, boundary="neumann")),
    "u0 must vanish on a Dirichlet wall": starts(lk.InitialData(lambda r: r)),
    "outside the absorbing layer.*larger radius": starts(
        lk.InitialData(lambda r: np.exp(-8 * r**2) + 0.1 * np.exp(-12 * (r - 7) ** 2)),
        damping=lk.AbsorbingLayer(),
    ),
    r"sides must be among \['r\+'\]": starts(QBall(0.8), damping=lk.AbsorbingLayer(sides="x+")),
    r"function of \(t, r\) on a radial grid": starts(QBall(0.8), source=lambda t, x, y: x),
    "between the radii 0 and 8": measures(lk.Probes([-1.0])),
    "A Center cannot be used on a radial grid": measures(dg.Center()),
    "A Spectrum cannot be used on a radial grid": measures(dg.Spectrum()),
    "A Mode cannot be used on a radial grid": measures(dg.Mode(1.0)),
    "center must be 0": measures(dg.Inside(dg.intensity, center=1, radius=2)),
    "bounds must not be negative": measures(dg.Inside(dg.intensity, (-1, 2))),
}


@pytest.mark.parametrize("complaint", REFUSED)
def test_what_makes_no_sense_is_refused(complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        REFUSED[complaint]()


@pytest.mark.slow
def test_a_traced_velocity_fails_the_run():
    def is_ok(velocity):
        problem = lk.Problem(EQUATION, GRID, QBall(0.8, velocity=velocity))
        return lk.solve(problem, lk.Leapfrog(), dt=0.05, steps=2).ok

    assert jax.vmap(is_ok)(np.array([0.0, 0.1])).tolist() == [True, False]


@pytest.mark.slow
def test_a_state_of_another_dimension_is_refused():
    state = lk.Leapfrog().init(BALL, 0.05)
    flat = lk.Problem(EQUATION, GRID.replace(dim=2), QBall(0.8))
    with pytest.raises(ValueError, match="radial 3D"):
        lk.solve(flat, lk.Leapfrog(), t_final=1, dt=0.05, start=state)


@pytest.mark.slow
def test_a_spike_at_the_centre_draws_a_warning():
    problem = BALL.replace(u0=lambda r: np.exp(-100 * r**2), v0=0j)
    with pytest.warns(lk.ResolutionWarning, match="three cells along r"):
        lk.solve(problem, lk.Leapfrog(), dt=0.001, steps=2)
