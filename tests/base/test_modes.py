"""JAX's strict modes and its meshes change no number."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import logkg_jax as lk
from cases import assert_close, rough
from logkg_jax import diagnostics as dg

pytestmark = rough

GRID = lk.Grid((-8, 8), 16)
BALL = lk.Problem(lk.LogKG(-0.5, 0.05), GRID, lk.exact.QBall(0.8))
TIMES, LAMS = {"steps": 2, "dt": 0.1}, np.array([-0.5, -0.45, -0.4, -0.55])
MESH = jax.make_mesh((2, 2), ("i", "j"), axis_types=(AxisType.Explicit,) * 2)


@contextlib.contextmanager
def strictly():
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True), jax.check_tracer_leaks(True):
        yield


def sharded(x):
    return jax.device_put(x, NamedSharding(MESH, PartitionSpec(("i", "j"))))


def height(lam):
    problem = BALL.replace(lam=lam, source=lambda t, x: lam * jnp.sin(t * x))
    record = {"scaled": lk.Record(lambda _, state: lam * abs(state.u[8]))}
    sol = lk.solve(problem, lk.Leapfrog(), record=record, **TIMES)
    return sol.records["scaled"].values[-1] + dg.charge(problem, sol)[-1]


@pytest.mark.slow
def test_a_bare_run_in_strict_modes():
    with strictly():
        found = height(-0.5)
    assert found == height(-0.5)


@pytest.mark.slow
def test_derivative_rules_in_strict_modes():
    def energy(lam):
        problem, scheme = BALL.replace(lam=lam), lk.CNFD()
        state = scheme.step(problem, scheme.restart(problem, 0.1, *BALL.initial_fields()), 0.1)
        return scheme.energy(problem, state, 0.1)

    with strictly():
        value_and_grad = jax.jit(jax.value_and_grad(energy))
        (above, _), (below, _), (_, slope) = (value_and_grad(-0.5 + h) for h in (1e-5, -1e-5, 0.0))
    assert_close(slope, (above - below) / 2e-5, 1e-8)


@pytest.mark.slow
def test_members_on_explicit_axes():
    expected = np.array([height(lam) for lam in LAMS])
    with jax.set_mesh(MESH):
        found = jax.jit(jax.vmap(height))(sharded(LAMS))
    assert_close(found, expected, 1e-13)
    assert not found.sharding.is_fully_replicated


@pytest.mark.slow
def test_a_field_on_explicit_axes():
    u, scheme = BALL.initial_fields()[0], lk.Leapfrog()

    def stepped(u):
        return scheme.step(BALL, scheme.init(BALL, 0.1).replace(u=u), 0.1).u

    assert_close(stepped(sharded(u)), stepped(u), 1e-14)
    assert_close(jax.jit(stepped)(sharded(u)), stepped(u), 1e-14)
    assert_close(lk.norms(GRID, sharded(u)).h1, lk.norms(GRID, u).h1, 1e-14)


@pytest.mark.slow
def test_batches_and_sweeps_under_a_mesh():
    def ends(m2, lams):
        family = lambda lam: BALL.replace(lam=lam, m2=m2)  # noqa: E731
        return lk.solve_batch(family, lk.Leapfrog(), over={"lam": lams}, **TIMES).u[:, -1, 8]

    expected = [lk.solve(BALL.replace(lam=x), lk.Leapfrog(), **TIMES).u[-1, 8] for x in LAMS]
    with jax.set_mesh(MESH), jax.numpy_dtype_promotion("strict"):
        assert_close(ends(1.0, LAMS), expected, 1e-13)
        assert_close(jax.jit(ends)(1.0, sharded(LAMS)), expected, 1e-13)
        runs = lk.sweep(BALL, lk.Leapfrog(), over={"lam": LAMS}, **TIMES)
    assert_close(runs["u"][:, -1, 8], expected, 1e-13)
