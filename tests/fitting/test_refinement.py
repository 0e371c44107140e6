"""The finer problem from which a fit estimates its grid's error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import logkg_jax as lk
from logkg_jax.fitting.refinement import refined

EQUATION, GRID = lk.LogKG(-0.1, 0.3), lk.Grid((-8, 8), 64)
(COARSE,), (FINE,) = GRID.coords, GRID.replace(cells=128).coords


def bump(x):
    return jnp.exp(-(x**2))


def parts(u0, damping, source):
    problem = lk.Problem(EQUATION, GRID, lk.InitialData(u0), damping=damping, source=source)
    finer = refined(problem, 2.0)
    return np.stack([finer.initial.u0, finer.damping, finer.source.at(1.0)])


def test_functions_are_sampled_again():
    assert abs(parts(bump, bump, lambda t, x: t * bump(x)) - bump(FINE)[None]).max() < 1e-15


def test_arrays_are_interpolated_even_inside_functions():
    nodes = bump(COARSE)
    for given in (nodes, lambda x: nodes + 0 * x, lambda x: nodes):
        error = abs(parts(given, given, lambda t, x: t * nodes) - bump(FINE)[None]).max(axis=1)
        assert ((error > 1e-5) & (error < 2e-3)).all()


def test_a_random_function_keeps_its_values_and_a_damping_its_sign():
    rng = np.random.default_rng(0)
    initial = lk.InitialData(lambda x: rng.normal(size=x.shape))
    problem = lk.Problem(EQUATION, GRID, initial, damping=np.where(abs(COARSE) < 1, 1.0, 0))
    finer = refined(problem, 1.0)
    np.testing.assert_allclose(finer.initial.u0[::2], problem.initial.u0, atol=1e-14)
    assert finer.damping.min() == 0


def test_a_split_grid_between_walls():
    grid = lk.Grid((-8, 8), (15, 15), boundary="neumann", devices=jax.devices()[:2])
    finer = refined(lk.Problem(EQUATION, grid, lk.InitialData(lambda x, y: bump(x + y))), 1.0)
    assert finer.grid.cells == (30, 30)
    assert finer.initial.u0 == pytest.approx(np.asarray(bump(sum(finer.grid.coords))))
