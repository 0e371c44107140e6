"""Grids, operators and norms."""

import jax.numpy as jnp
import numpy as np
import pytest

import logkg_jax as lk
from cases import GRIDS, assert_close, random_field
from logkg_jax.space.operators import laplacian, largest_eigenvalue, solve_shifted


def test_nodes():
    grid = lk.Grid([(0, 1), (-1, 2)], (4, 3), boundary=("periodic", "dirichlet"))
    x, y = grid.coords
    assert grid.shape == (4, 4)
    assert grid.spacing == (0.25, 1)
    assert x.tolist() == [[0], [0.25], [0.5], [0.75]]
    assert y.tolist() == [[-1, 0, 1, 2]]
    assert grid.integrate(y) == pytest.approx(1.5)
    assert grid.integrate(np.ones((2, 4, 4))).tolist() == [3, 3]


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
@pytest.mark.parametrize("is_complex", [False, True])
def test_shifted_solve_inverts_the_stencil(grid, is_complex):
    u = jnp.asarray(random_field(grid, is_complex, seed=0))
    assert_close(solve_shifted(grid, 1.5, 0.3, 1.5 * u - 0.3 * laplacian(grid, u)), u, 1e-14)


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_largest_eigenvalue_matches_the_dense_matrix(grid):
    def largest(cells, h, boundary):
        n = cells if boundary == "periodic" else cells - 1
        shift = np.roll(np.eye(n), 1, 0) if boundary == "periodic" else np.eye(n, k=1)
        return np.linalg.eigvalsh(2 * np.eye(n) - shift - shift.T).max() / h**2

    dense = sum(map(largest, grid.cells, grid.spacing, grid.boundary))
    assert largest_eigenvalue(grid) == pytest.approx(dense, rel=1e-13)


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet"])
@pytest.mark.parametrize("size", [1, 1e-200])
def test_norms_of_a_sine(boundary, size):
    grid = lk.Grid((0, 2 * np.pi), 16, boundary=boundary)
    slope = 2 * np.sin(grid.spacing[0] / 2) / grid.spacing[0]
    expected = [np.sqrt(np.pi), 1, np.sqrt(np.pi * (1 + slope**2))]
    assert_close(np.array(lk.norms(grid, size * np.sin(grid.coords[0]))) / size, expected, 1e-14)
