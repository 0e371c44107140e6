"""The speed tricks, each against its plain form."""

import functools

import jax
import numpy as np
import pytest

import logkg_jax as lk
from cases import assert_close, lump, random_field, random_problem, rough
from logkg_jax.base import compiling
from logkg_jax.base.arrays import maxima
from logkg_jax.space import operators
from logkg_jax.space.operators import derivative, laplacian
from logkg_jax.stepping import chunks
from logkg_jax.sweeping import batch

WEIGHTS = {"fd2": [1, -2, 1], "fd4": [-1 / 12, 4 / 3, -5 / 2, 4 / 3, -1 / 12]}


def top(problem, state):
    return state.u.max()


def continued(u, axis, boundary):
    """One period of the field, continued across its walls."""
    image = np.flip(np.take(u, range(1, u.shape[axis] - 1), axis), axis)
    sign = {"neumann": 1, "dirichlet": -1}.get(boundary)
    return u if sign is None else np.concatenate([u, sign * image], axis)


def plain_laplacian(grid, u):
    total = 0
    for axis, (boundary, h) in enumerate(zip(grid.boundary, grid.spacing, strict=True)):
        whole = np.moveaxis(continued(u, axis, boundary), axis, -1)
        if grid.laplacian == "spectral":
            k = 2 * np.pi * np.fft.fftfreq(whole.shape[-1])
            bend = np.fft.ifft(-(k**2) * np.fft.fft(whole))
        else:
            weights = WEIGHTS[grid.laplacian]
            bend = sum(w * np.roll(whole, i - len(weights) // 2, -1) for i, w in enumerate(weights))
        total = total + np.moveaxis(bend[..., : u.shape[axis]], -1, axis) / h**2
    return total


@pytest.mark.parametrize("name", ["fd2", "fd4", "spectral"])
@pytest.mark.parametrize(
    ("cells", "boundary"),
    [(15, "periodic"), (16, "periodic"), ((3, 4, 3), ("neumann", "dirichlet", "periodic"))],
)
def test_laplacian_is_the_plain_one(name, cells, boundary):
    grid = lk.Grid((0, 2), cells, boundary=boundary, laplacian=name)
    u = random_field(grid, True, 0)
    assert_close(jax.jit(laplacian)(grid, u), plain_laplacian(grid, u), 1e-14)


@pytest.mark.parametrize("name", ["fd2", "fd4"])
def test_an_accelerators_stencils_are_the_plain_ones(monkeypatch, name):
    monkeypatch.setattr(operators, "by_platform", lambda cpu, accelerator: accelerator())
    walls = ("neumann", "dirichlet", "periodic")
    grid = lk.Grid((0, 2), (3, 4, 3), boundary=walls, laplacian=name)
    u, factor = random_field(grid, False, 0), np.random.default_rng(1).uniform(1, 2, grid.shape)

    def function(u, bend, factor):
        return factor * (u + bend)

    w, bend = jax.jit(lambda: operators.with_two_laplacians(grid, function, u, factor))()
    expected = function(u, plain_laplacian(grid, u), factor)
    assert_close(w, expected, 1e-14)
    assert_close(bend[grid.free], plain_laplacian(grid, expected)[grid.free], 1e-14)


@pytest.mark.parametrize(("name", "tolerance"), [("fd4", 1e-4), ("spectral", 1e-14)])
def test_derivative_at_a_wall(name, tolerance):
    grid = lk.Grid((0, np.pi), (4, 20), boundary=("neumann", "dirichlet"), laplacian=name)
    x, y = grid.coords
    slope = jax.jit(derivative, static_argnums=2)(grid, np.cos(x) * np.sin(y), 1)
    assert_close(slope, np.cos(x) * np.cos(y), tolerance)


@pytest.mark.slow
@rough
def test_relaxation_finds_the_root_that_the_fft_finds_for_a_stiff_complex_step():
    problem = random_problem(lk.Grid((0, 1), 40), True, lam=-2, eps=0.5)
    swept, transformed = (
        lk.solve(problem, lk.DiscreteGradient(2, lk.Newton(preconditioner=kind)), dt=0.2, steps=5)
        for kind in ("sweeps", "fft")
    )
    assert_close(swept.u, transformed.u, 1e-13)


def test_materialized_fields_are_unchanged_and_computed_once():
    def additions(keep):
        def used_twice(x):
            y = keep(x * (x + 0.125))
            return y * x, maxima(y, -y)

        return jax.jit(used_twice).lower(x).compile().as_text().count(" add(")

    x = np.array([0.0, -3.0, 1e-300, np.inf, np.nan])
    np.testing.assert_array_equal(jax.jit(compiling.materialize)(x), x)
    assert (additions(compiling.materialize), additions(lambda y: y)) == (1, 2)


def programs(monkeypatch, module, name):
    """The list that will hold XLA's optimised program for each call of a `tuned_jit`."""
    texts, tuned = [], getattr(module, name)

    def call(points, *arguments, **static):
        texts.append(tuned(points).lower(*arguments, **static).compile().as_text())
        return tuned(points)(*arguments, **static)

    monkeypatch.setattr(module, name, lambda points: functools.partial(call, points))
    return texts


@pytest.mark.slow
def test_a_large_run_is_the_small_one_repeated_and_leaves_its_start_alone():
    def run(copies, steps):
        initial = lk.InitialData(lambda x: np.exp(-((x % 16 - 8) ** 2) / 2))
        problem = lk.Problem(lump().equation, lk.Grid((0, 16 * copies), 64 * copies), initial)
        return lk.solve(problem, lk.Leapfrog(), dt=0.1, steps=steps)

    unmoved = run(compiling.SMALL // 32, 0)
    first, again = (lk.resume(unmoved, steps=20).u[-1] for _ in range(2))
    assert np.array_equal(first, again)
    assert_close(np.asarray(first)[-64:], run(1, 20).u[-1], 1e-13)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::logkg_jax.AccuracyWarning")
@pytest.mark.parametrize(
    ("amplitude", "options"),
    [
        (
            1,
            {
                "saveat": lk.SaveAt(ts=[0, 0.25, 0.25, 1]),
                "record": {"top": lk.Record(top, every=7)},
            },
        ),
        (1, {"stop_when": lambda problem, state: state.t > 0.555}),
        (1e140, {"saveat": lk.SaveAt(every=20)}),
    ],
    ids=["between steps", "stopped", "failed"],
)
def test_blocks_taken_one_at_a_time_as_on_a_large_grid_change_nothing(
    monkeypatch, amplitude, options
):
    def run():
        problem = lump(lam=-1, amplitude=amplitude)
        return lk.solve(problem, lk.CNFD(), dt=0.01, steps=300, throw=False, **options)

    together = run()
    monkeypatch.setattr(chunks, "_MAX_BLOCKS", 1)
    apart = run()
    assert bool(apart.ok) == (amplitude == 1)
    for ours, theirs in zip(*map(jax.tree.leaves, (apart, together)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-13)


@pytest.mark.slow
def test_a_large_batch_is_shared_among_threads(monkeypatch):
    texts, count = programs(monkeypatch, batch, "integrate_batch"), compiling.SMALL // 512
    over, options = (
        {"lam": np.linspace(-1, -0.5, count)},
        {"devices": jax.devices()[:1], "engine": "xla"},
    )
    runs = lk.sweep(
        lump(cells=1024), lk.CNFD(), over=over, dt=0.01, steps=3, batch_size=count, **options
    )
    assert (runs["energy_drift"] < 1e-15).all()
    assert "xla_cpu_small_call" not in texts[0]
    assert "outer_dimension_partitions" in texts[0]


@pytest.mark.slow
def test_linear_solves_leave_no_steady_drift_in_single_precision():
    problem = lk.Problem(lk.LogKG(-0.5, 1e-8), lk.Grid((-16, 16), 128), lk.exact.QBall(0.8))
    sol = lk.solve(problem, lk.DiscreteGradient(4), dt=0.05, steps=10**4, dtype=np.float32)
    assert abs(sol.charge[1] / sol.charge[0] - 1) < 2e-5


def test_a_solution_has_the_scheme_as_given():
    assert lk.solve(lump(), lk.CNFD(), dt=0.1, steps=2).scheme == lk.CNFD()
