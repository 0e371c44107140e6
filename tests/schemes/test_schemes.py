"""Both schemes against the printed formulas, exact solutions and their own invariants."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import logkg_jax as lk
import printed_schemes
from cases import GRIDS, SCHEMES, assert_close, lump, name_of, random_problem, rough
from logkg_jax.studies.paper.examples import GAUSSON, example_1, example_2

both_schemes = pytest.mark.parametrize("scheme", SCHEMES, ids=name_of)


def orders(errors):
    return -np.diff(np.log2(errors))


@pytest.mark.slow
@both_schemes
@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize("grid", GRIDS)
@rough
def test_matches_the_printed_scheme_and_conserves(scheme, is_complex, grid):
    for lam, m2 in [(-0.7, 1.3), (0.6, -0.4)]:
        problem = random_problem(GRIDS[grid], is_complex, lam=lam, m2=m2)
        sol = lk.solve(problem, scheme, dt=0.05, steps=8, saveat=lk.SaveAt(every=1))
        levels, energies = printed_schemes.run(problem, name_of(scheme), 0.05, 8)
        assert_close(sol.u, levels[:-1], 1e-13)
        assert_close(sol.v[1:], (levels[2:] - levels[:-2]) / 0.1, 1e-13)
        assert_close(sol.energy, energies, 1e-13)

        long = lk.solve(problem, scheme, dt=0.05, steps=1000 if lam > 0 else 40)
        assert long.energy_drift < 1e-13
        assert (long.charge[0] != 0) == is_complex
        assert_close(long.charge[1], long.charge[0], 1e-12)


@pytest.mark.slow
@both_schemes
def test_plane_wave_follows_the_discrete_dispersion_relation(scheme):
    amplitude, k, dt, h = 0.7, 3.0, 0.05, 2 * np.pi / 17
    mass, s = 1 - 0.5 * np.log(0.01 + amplitude**2), 2 / h * np.sin(k * h / 2)
    if isinstance(scheme, lk.CNFD):
        cosine = 2 / (2 + dt**2 * (s**2 + mass))
    else:
        cosine = (2 - dt**2 * s**2) / (2 + dt**2 * mass)
    omega, grid = np.arccos(cosine) / dt, lk.Grid((0, 2 * np.pi), 17)
    u0 = amplitude * np.exp(1j * k * grid.coords[0])
    # The velocity for which Taylor's step lands on the wave.
    v0 = u0 * (np.exp(-1j * omega * dt) - 1 + dt**2 / 2 * (s**2 + mass)) / dt
    problem = lk.Problem(lk.LogKG(-0.5, 0.1), grid, lk.InitialData(u0, v0))
    sol = lk.solve(problem, scheme, t_final=5, dt=dt)
    assert_close(sol.u[-1], u0 * np.exp(-5j * omega), 1e-11)
    smoothing = 1 if isinstance(scheme, lk.CNFD) else 1 - (dt * s) ** 2 / 2
    charge = -4 * np.pi * amplitude**2 * smoothing * np.sin(omega * dt) / dt
    assert_close(sol.charge[-1], charge, 1e-12)


@pytest.mark.slow
@both_schemes
@pytest.mark.parametrize("squared", [0.75, 1, 1.5, 2])
def test_levels_whose_moduli_differ_only_by_rounding(scheme, squared):
    # With m² + λ ln|u|² = 0 the field stands still, whatever its constant phase.
    for phase in np.linspace(0.1, 6, 20):
        u0 = np.full(17, np.sqrt(squared) * np.exp(1j * phase))
        equation, grid = lk.LogKG(1, 0, m2=-np.log(squared)), lk.Grid((0, 17), 17)
        problem = lk.Problem(equation, grid, lk.InitialData(u0, 1e-9j * u0))
        sol = lk.solve(problem, scheme, dt=0.05, steps=100)
        assert_close(sol.u[-1], u0 * np.exp(5e-9j), 1e-13)


@pytest.mark.slow
@both_schemes
def test_second_order_in_time_and_space_on_example_1(scheme):
    def end(cells, dt):
        sol = lk.solve(example_1(1e-9, cells), scheme, t_final=0.5, dt=dt)
        return np.stack([sol.u[-1], sol.v[-1]])

    in_time = np.array([end(320, dt) for dt in (0.02, 0.01, 0.005, 0.0025)])
    for field in (0, 1):
        changes = np.linalg.norm(np.diff(in_time[:, field], axis=0), axis=-1)
        assert orders(changes) == pytest.approx(2, abs=0.1)

    def errors(cells):
        problem = example_1(1e-9, cells)
        exact = np.stack(GAUSSON.at(problem.equation, problem.grid, 0.5))
        return lk.norms(problem.grid, end(cells, 0.0005) - exact).l2

    assert np.log2(errors(160) / errors(320)) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
@both_schemes
@pytest.mark.parametrize("ndim", [2, 3])
def test_second_order_in_higher_dimensions(scheme, ndim):
    def end(cells, dt, keep):
        initial = lk.InitialData(lambda *xs: 1 + 0.1 * sum(np.cos(np.pi * x) for x in xs))
        problem = lk.Problem(lk.LogKG(1, 1e-3), lk.Grid((-1, 1), (cells,) * ndim), initial)
        u = np.asarray(lk.solve(problem, scheme, t_final=0.5, dt=dt).u[-1])
        return u[(slice(None, None, cells // keep),) * ndim]

    in_time = [end(8, dt, 8) for dt in (0.02, 0.01, 0.005)]
    in_space = [end(cells, 0.01, 8) for cells in (8, 16, 32)]
    for fields in (in_time, in_space):
        changes = [np.linalg.norm(change) for change in np.diff(fields, axis=0)]
        assert orders(changes) == pytest.approx(2, abs=0.1)


@both_schemes
@pytest.mark.parametrize("eps", [1e-3, 0])
@pytest.mark.parametrize(("t_final", "bound"), [(10, 1e-13), (1000, 1e-11)])
def test_energy_drift_on_example_2(scheme, eps, t_final, bound):
    saveat = lk.SaveAt(every=t_final // 10)
    sol = lk.solve(example_2(eps), scheme, t_final=t_final, dt=0.01, saveat=saveat)
    assert np.abs(np.asarray(sol.energy) / float(sol.energy[0]) - 1).max() <= bound


@pytest.mark.slow
def test_cnfd_allows_a_step_of_fifty_cells():
    sol = lk.solve(example_2(cells=10000), lk.CNFD(), t_final=10, dt=0.01)
    coarse = lk.solve(example_2(), lk.CNFD(), t_final=10, dt=0.01)
    assert_close(sol.energy[1], sol.energy[0], 1e-11)
    assert_close(sol.u[-1, ::625], coarse.u[-1, ::8], 0.01)


def test_energy_changes_with_eps_within_the_papers_bound():
    def energy(eps):
        return lk.solve(example_1(eps, 320), lk.CNFD(), dt=1e-6, steps=0).energy[0]

    assert energy(0) == pytest.approx(np.sqrt(np.pi / 3), rel=1e-3)
    for eps in (1e-1, 1e-2, 1e-4):
        assert 0 < abs(energy(eps) - energy(0)) <= 4 * eps * np.sqrt(6 * np.pi)


@pytest.mark.slow
@both_schemes
@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_units_of_the_field_do_not_matter(scheme, scale):
    plain = lk.solve(lump(), scheme, t_final=2, dt=0.1)
    problem = lump(eps=0.05 * scale, m2=1 + 0.5 * np.log(scale**2), amplitude=scale)
    assert_close(lk.solve(problem, scheme, t_final=2, dt=0.1).u / scale, plain.u, 1e-12)


@pytest.mark.slow
@both_schemes
@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_units_of_length_and_time_do_not_matter(scheme, unit):
    plain = lk.solve(lump(), scheme, t_final=2, dt=0.1)
    problem = lk.Problem(
        lk.LogKG(-0.5 / unit**2, 0.05, 1 / unit**2),
        lk.Grid((-8 * unit, 8 * unit), 64),
        lk.InitialData(plain.u[0], plain.v[0] / unit),
    )
    assert_close(lk.solve(problem, scheme, t_final=2 * unit, dt=0.1 * unit).u, plain.u, 1e-13)


@pytest.mark.slow
@both_schemes
@pytest.mark.parametrize("eps", [0, 1e-200, 1e-8])
@pytest.mark.parametrize(
    "u0",
    [0, 1, lambda x: np.exp(-9 * x**2), lambda x: np.maximum(1 - x**2, 0) ** 3, lambda x: x > 0],
    ids=["zero", "static", "underflowing", "compact", "stepped"],
)
@rough
def test_awkward_fields_conserve_their_energy(scheme, eps, u0):
    sol = lk.solve(lump(lam=-1, eps=eps, m2=0).replace(u0=u0, v0=0), scheme, t_final=1, dt=0.02)
    assert np.isfinite(sol.u).all()
    assert sol.energy_drift < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "drift"), [(lk.DiscreteGradient(), 1e-6), (lk.Leapfrog(), 1e-3)], ids=repr
)
@rough
def test_one_step_schemes_survive_tails_that_underflow(scheme, drift):
    for eps in (0, 1e-30):
        problem = lump(lam=-1, eps=eps, m2=0).replace(u0=lambda x: np.exp(-9 * x**2), v0=0)
        sol = lk.solve(problem, scheme, t_final=1, dt=0.02, dtype=jnp.float32)
        assert np.isfinite(sol.u).all()
        assert sol.energy_drift < drift


@pytest.mark.slow
@both_schemes
def test_single_precision(scheme):
    for eps in (0.05, 1e-30):
        double = lk.solve(lump(eps=eps), scheme, t_final=1, dt=0.001)
        single = lk.solve(lump(eps=eps), scheme, t_final=1, dt=0.001, dtype=jnp.float32)
        assert single.u.dtype == single.energy.dtype == np.float32
        assert_close(single.u, double.u, 1e-5)
        assert single.energy_drift < 1e-5


@pytest.mark.slow
@both_schemes
def test_a_users_own_scan_matches_solve(scheme):
    problem = lump()

    def step(state, _):
        state = scheme.step(problem, state, 0.1)
        return state, (state.t, state.u, scheme.energy(problem, state, 0.1))

    _, (t, u, energy) = jax.lax.scan(step, scheme.init(problem, 0.1), length=5)
    sol = lk.solve(problem, scheme, steps=5, dt=0.1, saveat=lk.SaveAt(every=1))
    for own, solved in [(t, sol.t), (u, sol.u), (energy, sol.energy)]:
        assert_close(own, solved[1:], 1e-14)


@pytest.mark.slow
@rough
def test_implicit_start_keeps_noise_small_and_the_order():
    noise = 1e-3 * (-1.0) ** np.arange(64)
    noisy = lump().replace(u0=noise, v0=0)
    with pytest.warns(lk.AccuracyWarning, match="amplifies"):
        taylor = lk.solve(
            noisy, lk.CNFD(start="taylor"), dt=2.5, steps=1, throw=False, strict=False
        )
    assert not np.abs(taylor.u[-1]).max() < 0.1
    implicit = lk.CNFD(start="implicit")
    assert np.abs(lk.solve(noisy, implicit, dt=2.5, steps=3).u).max() < 2e-3

    truth = lk.solve(lump(), lk.CNFD(), t_final=1, dt=1e-4).u
    errors = [
        abs(lk.solve(lump(), implicit, t_final=1, dt=dt).u - truth).max() for dt in (0.02, 0.01)
    ]
    assert orders(errors) == pytest.approx(2, abs=0.1)
