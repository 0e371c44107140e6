"""The two-level schemes' first step: the paper's where that is harmless, and otherwise safe."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import logkg_jax as lk
from cases import SCHEMES, assert_close, lump, name_of, rough
from logkg_jax.studies.paper.examples import example_1

CELLS, DT = 1024, 0.2
NOISE = np.random.default_rng(0).normal(size=CELLS)
TAYLOR = lk.CNFD(start="taylor")


def true_energy(problem):
    return float(lk.solve(problem, lk.Leapfrog(), dt=1e-4, steps=0).energy[0])


@pytest.mark.slow
def test_smooth_data_get_the_papers_step_at_fifty_cells():
    default, printed = (
        lk.solve(example_1(0.05, 32768), scheme, dt=0.05, steps=1) for scheme in (lk.CNFD(), TAYLOR)
    )
    # The printed step amplifies the data's rounding 5000 times.
    assert_close(default.u, printed.u, 1e-11)
    assert_close(default.v[0], printed.v[0], 1e-14)


@pytest.mark.slow
@rough
def test_a_ripple_keeps_its_energy():
    problem = lump(cells=CELLS)
    problem = problem.replace(u0=problem.initial.u0 + 1e-2 * NOISE)
    assert true_energy(problem) > 3 * true_energy(lump(cells=CELLS))
    energy = lambda problem, dt: lk.solve(problem, lk.CNFD(), dt=dt, steps=2).energy[-1]  # noqa: E731
    for found in (energy(problem, DT), jax.jit(energy)(problem, DT)):
        assert found == pytest.approx(true_energy(problem), rel=0.03)


@pytest.mark.slow
@rough
@pytest.mark.parametrize("start", ["auto", "implicit"])
def test_a_rough_velocity_is_not_amplified(start):
    problem = lump(cells=CELLS).replace(v0=0.1 * NOISE)
    sol = lk.solve(problem, lk.CNFD(start=start), dt=DT, steps=2)
    assert sol.energy[-1] == pytest.approx(true_energy(problem), rel=0.1)


@pytest.mark.slow
@rough
def test_a_point_source_starts_without_a_spike():
    source = lambda t, x: 64.0 * (x == 0)  # noqa: E731
    problem = lk.Problem(
        lk.LogKG(0, 0, 0), lump(cells=CELLS).grid, lk.InitialData(0), source=source
    )
    # The field of a unit force is (t − |x|)/2.
    assert lk.solve(problem, lk.CNFD(), dt=DT, steps=1).u[-1].max() == pytest.approx(
        DT / 2, rel=0.3
    )


@pytest.mark.slow
@rough
def test_the_gradient_by_smooth_data_has_no_amplified_short_waves():
    def centre(u0):
        return lk.solve(lump(cells=CELLS).replace(u0=u0), lk.CNFD(), dt=DT, steps=1).u[-1, 512]

    gradient = jax.jit(jax.grad(centre))(lump(cells=CELLS).initial.u0)
    assert abs(np.fft.rfft(gradient)).max() < 1.1


@pytest.mark.slow
@rough
def test_the_printed_step_is_refused_where_it_amplifies():
    problem = lump(cells=CELLS, lam=0).replace(u0=1e-3 * (-1.0) ** np.arange(CELLS), v0=0)
    with pytest.raises(ValueError, match="Leave start out"):
        TAYLOR.init(problem, DT)
    assert jax.jit(TAYLOR.init)(problem, DT).status.cause is lk.Cause.UNSTABLE
    with pytest.warns(lk.AccuracyWarning, match="amplifies"):
        sol = lk.solve(problem, TAYLOR, dt=DT, steps=1, strict=False)
    assert sol.u[-1, 0] == pytest.approx(1e-3 * (1 - DT**2 / 2 * (4 * 64**2 + 1)))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES, ids=name_of)
def test_strong_damping_does_not_reverse_the_velocity(scheme):
    grid = lk.Grid((0, 8), 8)
    problem = lk.Problem(lk.LogKG(0, 0, 0), grid, lk.InitialData(0.0, 1.0), damping=100)
    # The field comes to rest at v⁰/γ.
    assert_close(lk.solve(problem, scheme, dt=0.1, steps=100).u[-1], np.full(8, 0.01), 1e-12)


@rough
@pytest.mark.parametrize("scheme", SCHEMES, ids=name_of)
def test_a_heavy_field_is_not_amplified(scheme):
    problem = lk.Problem(lk.LogKG(0, 0, 1e4), lk.Grid((0, 8), 8), lk.InitialData(1.0), damping=0)
    sol = lk.solve(problem, scheme, dt=0.1, steps=100)
    assert sol.energy[-1] == pytest.approx(8e4, rel=0.05)
    assert jnp.abs(sol.u).max() < 1.5
