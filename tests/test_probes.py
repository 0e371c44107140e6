"""Reading the field between nodes."""

import jax
import numpy as np
import pytest
from cases import lump

import logkg_jax as lk


def read(problem, x, **options):
    u, v = map(jax.numpy.asarray, problem.initial_fields())
    return lk.Probes(x, **options)(problem, lk.State(0, u, v, *[None] * 6))


def test_fourth_order_up_to_walls_and_across_the_seam():
    def field(x, y, z):
        return np.sin(np.pi * x) * np.exp(1j * np.pi * y) * np.cos(2 * np.pi * z)

    ends = [[0, -1, 0], [2, 1, 1], [0.01, 0.99, 0.999], [1.99, -0.99, 0.001]]
    points = np.vstack([ends, np.random.default_rng(0).uniform([0, -1, 0], [2, 1, 1], (500, 3))])

    def error(cells):
        boundary = ("dirichlet", "periodic", "periodic")
        grid = lk.Grid([(0, 2), (-1, 1), (0, 1)], cells, boundary=boundary)
        problem = lk.Problem(lk.LogKG(1, 1), grid, lk.InitialData(field))
        return np.abs(read(problem, points) - field(*points.T)).max()

    assert np.log2(error(16) / error(32)) == pytest.approx(4, abs=0.2)


def test_nodes_are_read_exactly():
    problem = lump()
    assert np.array_equal(read(problem, problem.grid.coords[0]), problem.initial.u0)
    assert np.array_equal(read(problem, [1.0], field="v"), problem.initial.v0[[36]])


def test_a_probe_outside_the_box_is_refused_or_fails_the_run():
    def run(fn):
        return lk.solve(lump(), lk.SIEFD(), dt=0.1, steps=1, record={"probe": lk.Record(fn)})

    for fn in (lk.Probes([0, 8.5]), lambda *args: 2 * lk.Probes([0, 8.5])(*args)):
        with pytest.raises(ValueError, match=r"inside the box.*probe 1 was at \[8.5\]"):
            run(fn)
    with pytest.raises(ValueError, match=r"shape \(probes, 1\)"):
        run(lk.Probes([[0, 1]]))
    batch = jax.vmap(lambda x: run(lk.Probes([x])))(np.array([8.0, 8.5]))
    assert batch.ok.tolist() == [True, False]
    assert np.isnan(batch.records["probe"].values[1]).all()
