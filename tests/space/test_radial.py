"""A radial grid's operators, against dense matrices and functions whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import xarray as xr

import logkg_jax as lk
from cases import assert_close, random_field
from logkg_jax.space import operators
from logkg_jax.space.interpolation import interpolate, resample

BALL = {1: 2, 2: np.pi, 3: 4 * np.pi / 3}
WALLS = ["dirichlet", "neumann"]
GRIDS = [lk.RadialGrid(3, 12, dim=dim, boundary=wall) for dim in BALL for wall in WALLS]

laplacian = jax.jit(operators.laplacian)


def dense(grid):
    """−Δ_h, by its action on each free node."""
    columns = jax.vmap(laplacian, (None, 0))(grid, np.eye(*grid.shape))
    return -np.asarray(columns).T[grid.free[0], grid.free[0]]


def test_nodes_and_copies():
    grid = lk.RadialGrid(2, 4, dim=2)
    assert [r.tolist() for r in grid.coords] == [[0, 0.5, 1, 1.5, 2]]
    assert (
        repr(grid.replace(cells=8))
        == "RadialGrid(radius=2.0, cells=8, dim=2, boundary='dirichlet')"
    )
    assert grid.replace(radius=3).spacing == (0.75,)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"radius": 0}, "radius must be positive"),
        ({"radius": (0, 4)}, "radius must be a single number"),
        ({"cells": 2}, "cells must be at least 3"),
        ({"cells": (8, 8)}, "cells must be an integer"),
        ({"dim": 4}, "dim must be 1, 2 or 3"),
        ({"boundary": "periodic"}, "boundary must be 'dirichlet' or 'neumann'"),
    ],
)
def test_bad_arguments(arguments, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        lk.RadialGrid(**{"radius": 4, "cells": 8, **arguments})


@pytest.mark.parametrize("grid", GRIDS, ids=repr)
def test_the_laplacian_is_symmetric_and_exact_for_a_parabola(grid):
    (r,), (free,) = grid.coords, grid.free
    weights = np.asarray(jax.jit(lambda f: grid.integrate(f))(np.eye(*grid.shape)))
    assert weights.sum() == pytest.approx(BALL[grid.dim] * 3**grid.dim, rel=1e-14)
    stiffness = weights[free, None] * dense(grid)
    assert_close(stiffness, stiffness.T, 1e-15)
    assert_close(laplacian(grid, r**2 - 9)[:-1], np.full(12, 2 * grid.dim), 1e-13)

    u = random_field(grid, False, seed=0)
    l2, _, h1 = lk.norms(grid, u)
    assert l2**2 == pytest.approx(weights @ u**2, rel=1e-13)
    assert h1**2 - l2**2 == pytest.approx(u[free] @ stiffness @ u[free], rel=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("grid", GRIDS, ids=repr)
def test_the_largest_eigenvalue_is_a_close_bound(grid):
    for cells, slack in [(3, 1.08), (150, 1.001)]:
        other = grid.replace(cells=cells)
        largest = np.linalg.eigvals(dense(other)).real.max()
        assert largest * (1 - 1e-14) <= operators.largest_eigenvalue(other) <= slack * largest


@pytest.mark.parametrize("grid", GRIDS[-2:], ids=repr)
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_shifted_solve(grid, is_complex):
    u = random_field(grid, is_complex, seed=0)
    rhs = 1.5 * u - 0.3 * laplacian(grid, u)
    assert_close(jax.jit(operators.solve_shifted)(grid, 1.5, 0.3, rhs), u, 1e-14)


def waves(grid, time, u):
    return operators.function_of_laplacian(grid, lambda x: jnp.cos(time * jnp.sqrt(x + 1)), 1.0, u)


@pytest.mark.slow
@pytest.mark.parametrize("grid", [GRIDS[2], GRIDS[5]], ids=repr)
@pytest.mark.parametrize("most_dense", [1024, 0], ids=["eigenvectors", "series"])
def test_a_function_of_the_laplacian(grid, most_dense, monkeypatch):
    monkeypatch.setattr("logkg_jax.space.radial._DENSE_CELLS", most_dense)
    grid = grid.replace(cells=40)
    u, (free,) = random_field(grid, grid.dim == 2, seed=0), grid.free

    def expected(radius, time):
        matrix = dense(grid.replace(radius=radius))
        root = scipy.linalg.sqrtm(matrix + np.eye(len(matrix)))
        return scipy.linalg.cosm(time * root) @ u[free]

    def found(radius, time):
        return waves(grid.replace(radius=radius), time, u)[free]

    times = np.array([0.1, 3.0])
    batch = jax.jit(jax.vmap(found, (None, 0)))(3.0, times)
    assert_close(batch, [expected(3.0, time) for time in times], 1e-11)

    step, slopes = 1e-6, jax.jit(jax.grad(lambda *x: found(*x)[0].real, (0, 1)))(3.0, 3.0)
    ends = [expected(*(3 + step * np.array(d)))[0].real for d in [(1, 0), (-1, 0), (0, 1), (0, -1)]]
    assert_close(
        np.array(slopes), [(ends[0] - ends[1]) / 2 / step, (ends[2] - ends[3]) / 2 / step], 1e-6
    )


@pytest.mark.slow
def test_a_large_grid_holds_no_matrix():
    grid = lk.RadialGrid(40, 20_000)
    k, (r,) = 3 * np.pi / 40, grid.coords
    u = np.sinc(k * r / np.pi)
    assert_close(jax.jit(waves)(grid, 2.0, u), np.cos(2 * np.hypot(1, k)) * u, 1e-7)


@pytest.mark.slow
def test_interpolation_and_slopes_hold_their_order_at_the_centre_and_the_wall():
    def errors(cells):
        grid, k = lk.RadialGrid(1, cells), 2
        (r,), other = grid.coords, grid.replace(cells=3 * cells + 1)
        u, places = jnp.sinc(k * r), np.array([0, 0.5, cells - 0.5]) / cells
        slope = jax.vmap(jax.grad(lambda r: jnp.sinc(k * r)))(r)
        differences = (
            interpolate(grid, u, places[:, None]) - np.sinc(k * places),
            resample(grid, u, other) - np.sinc(k * other.coords[0]),
            operators.derivative(grid, u, 0) - slope,
        )
        return jnp.stack([abs(each).max() for each in differences])

    coarse, fine = (jax.jit(errors, static_argnums=0)(cells) for cells in (32, 64))
    np.testing.assert_allclose(np.log2(coarse / fine), [4, 4, 2], atol=0.2)


def test_no_resampling_between_spaces():
    grid = lk.RadialGrid(3, 12)
    for other in (grid.replace(dim=2), lk.Grid((0, 3), 12, boundary="dirichlet")):
        with pytest.raises(ValueError, match="another space"):
            resample(other, np.zeros(13), grid)


def test_a_labelled_array_is_put_in_order_of_r():
    grid = lk.RadialGrid(3, 12, boundary="neumann")
    (r,), equation = grid.coords, lk.LogKG(-0.5, 0.1)
    given = xr.DataArray(r**2, {"r": r})[::-1]
    assert_close(lk.Problem(equation, grid, lk.InitialData(given)).initial.u0, r**2, 0)
    with pytest.raises(ValueError, match="u0 has its own r"):
        lk.Problem(equation, grid.replace(radius=4), lk.InitialData(given))


def test_a_table_of_observations_may_give_its_probes_by_radius(tmp_path):
    (wide := tmp_path / "wide.csv").write_text("t,r=0,r=0.5\n1,3,4\n")
    (long := tmp_path / "long.csv").write_text("t,r,u\n1,0,3\n1,0.5,4\n")
    for data in lk.Observations.read(wide), lk.Observations.read(long, columns={"r": "x"}):
        assert (data.x.ravel().tolist(), data.u.tolist()) == ([0, 0.5], [[3, 4]])
