"""The fused engine gives what XLA's does, through every way of starting a run."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import logkg_jax as lk
from cases import assert_close, lump, random_field, rough
from logkg_jax.stepping.engine_choice import choose_engine

pytestmark = [rough, pytest.mark.usefixtures("default_threads")]
SCHEMES = [
    lk.CNFD(),
    lk.SIEFD(),
    lk.Leapfrog(),
    lk.DiscreteGradient(order=2),
    lk.Leapfrog(order=4),
    lk.SIEFD(lk.Newton(iterations=4)),
    lk.DiscreteGradient(order=4),
    lk.Leapfrog(order=6),
]


def drawn(seed, *, large=True):
    """A scheme, and a random problem with a step for it. Half are large enough for tiles."""
    rng = np.random.default_rng(seed)
    ndim, is_complex = 1 + seed % 3, rng.random() < 0.5
    points = 9000 if large and rng.random() < 0.5 else 60
    cells = [max(3, round(points ** (1 / ndim) * rng.uniform(1, 1.4))) for _ in range(ndim)]
    grid = lk.Grid(
        [(0, n * rng.uniform(0.4, 0.6)) for n in cells],
        cells,
        boundary=rng.choice(["periodic", "dirichlet", "neumann"], ndim).tolist(),
        laplacian=str(rng.choice(["fd2", "fd4"])),
    )
    u, v, gamma, f = (random_field(grid, is_complex, seed + i) / 3 for i in range(4))
    source = (None, lambda t, *x: f * jnp.cos(3 * t + x[0]))[int(rng.random() < 0.35)]
    damping = (None, 0.2, abs(gamma))[rng.integers(3)]
    equation = lk.LogKG(lam=-rng.uniform(0.1, 0.5), eps=rng.uniform(0.2, 0.5), m2=1.0)
    problem = lk.Problem(equation, grid, lk.InitialData(u, v), damping=damping, source=source)
    return problem, SCHEMES[seed % len(SCHEMES)], 0.05


def both(run):
    return run("fused"), run("xla")


def slow_from(count, seeds):
    return [pytest.param(n, marks=pytest.mark.slow if n >= count else ()) for n in range(seeds)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("order", "cells", "boundary", "laplacian"),
    [
        (4, (120, 70), "periodic", "fd2"),
        (6, (200, 44), "dirichlet", "fd4"),
        (4, (60, 12, 16), "neumann", "fd2"),
    ],
)
def test_substeps_in_one_wavefront_equal_xlas(order, cells, boundary, laplacian):
    """With no damping and no source, a step of Leapfrog is one pass at any order."""
    grid = lk.Grid([(0, n / 2) for n in cells], cells, boundary=boundary, laplacian=laplacian)
    initial = lk.InitialData(*(random_field(grid, order == 4, seed) for seed in (1, 2)))
    problem = lk.Problem(lk.LogKG(-0.3, 0.3), grid, initial)
    ours, theirs = both(
        lambda engine: lk.solve(problem, lk.Leapfrog(order), dt=0.05, steps=3, engine=engine)
    )
    assert_close([ours.u, ours.v], [theirs.u, theirs.v], 1e-13)


@pytest.mark.parametrize("seed", slow_from(1, 24))
def test_a_random_run_equals_xlas_and_no_bit_depends_on_threads_or_blocks(seed):
    problem, scheme, dt = drawn(seed)
    dtype, tolerance = (np.float32, 1e-4) if seed % 7 == 5 else (np.float64, 1e-12)

    def run(engine, steps=100):
        return lk.solve(problem, scheme, dt=dt, steps=steps, engine=engine, dtype=dtype)

    ours, theirs = both(run)
    assert (ours.engine, theirs.engine) == ("fused", "xla")
    assert_close([ours.u, ours.v], [theirs.u, theirs.v], tolerance)
    sums = ("energy", "charge", "energy_lost", "work_done")
    assert_close(*([getattr(sol, name) for name in sums] for sol in (ours, theirs)), tolerance)
    if not isinstance(scheme, lk.Leapfrog):
        assert ours.energy_drift < (1e-5 if dtype == np.float32 else 1e-14)
        assert abs(ours.stats["newton_iterations"] / theirs.stats["newton_iterations"] - 1) < 0.1

    lk.set_num_threads(3)
    again = lk.resume(run("fused", steps=37), steps=63)
    for name in ("u", "v", *sums):
        np.testing.assert_array_equal(getattr(again, name)[-1], getattr(ours, name)[-1])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_first_and_second_derivatives_equal_xlas(seed):
    problem, scheme, dt = drawn(seed, large=False)
    u0 = problem.initial_fields()[0]

    def derivatives(engine):
        def loss(x):
            own = problem.replace(lam=x[0], u0=x[1] * u0)
            sol = lk.solve(own, scheme, dt=dt, steps=100, engine=engine)
            return jnp.sum((sol.u[-1] ** 2).real ** 2) + sol.energy[-1]

        def slope(x):
            return (jax.grad(loss)(x),) * 2

        return jax.jit(jax.jacfwd(slope, has_aux=True))(jnp.array([-0.3, 1.0]))

    for ours, theirs in zip(*both(derivatives), strict=True):
        assert_close(ours, theirs, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("stops", [False, True])
def test_the_gradient_of_a_batch_is_that_of_its_members(stops):
    problem = lump(cells=32).replace(v0=0.3j * lump(cells=32).initial.u0)
    options = {"stop_when": lambda _, state: abs(state.u[16]) - 0.9} if stops else {}

    def loss(lam, engine):
        own = problem.replace(lam=lam)
        return lk.solve(own, lk.CNFD(), dt=0.1, steps=9, engine=engine, **options).u[-1, 14].real

    lams = jnp.array([-0.5, -0.2])
    members = jax.jit(lambda lam: loss(lam, "xla"))
    differences = [(members(lam + 1e-6) - members(lam - 1e-6)) / 2e-6 for lam in lams]
    for engine in ["fused", "xla"] if stops else ["fused"]:
        batch = jax.vmap(functools.partial(loss, engine=engine))
        assert_close(jax.grad(lambda x, batch=batch: batch(x).sum())(lams), differences, 1e-7)


def test_auto_leaves_a_large_grid_with_short_rows_to_xla():
    def chosen(cells, engine="auto"):
        problem = lk.Problem(lk.LogKG(-0.5, 0.1), lk.Grid((0, 1), cells), lk.InitialData(1.0))
        return choose_engine(engine, problem, lk.SIEFD())

    assert [chosen((9000, 3)), chosen((3, 9000)), chosen((9, 3))] == ["xla", "fused", "fused"]
    assert chosen((9000, 3), "fused") == "fused"


def nan_after(time):
    return lambda t, x: jnp.where(t > time, jnp.nan, 0.0) * x


FAILURES = {
    "runaway": (lump(lam=-1, amplitude=1e140), lk.CNFD(), 0.01),
    "unstable": (lump(lam=4, m2=0).replace(source=lambda t, x: 9 * t + 0 * x), lk.Leapfrog(), 0.22),
    "nan": (lump().replace(source=nan_after(0.42)), lk.Leapfrog(), 0.05),
    "unconverged": (lump(), lk.SIEFD(lk.Newton(iterations=2)), 0.04),
    "not unique": (lump(lam=9, eps=1e-9, cells=16), lk.CNFD(), 0.2),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::logkg_jax.AccuracyWarning")
@pytest.mark.parametrize("name", FAILURES)
def test_a_failure_has_the_same_cause_step_and_last_good_state(name):
    problem, scheme, dt = FAILURES[name]

    def run(engine):
        return lk.solve(problem, scheme, dt=dt, steps=300, engine=engine, throw=False)

    (ours, theirs), traced = both(run), jax.jit(lambda: run("fused"))()
    assert theirs.status.step > 0
    for sol in (ours, traced):
        assert (sol.status.cause, sol.status.step) == (theirs.status.cause, theirs.status.step)
        assert sol.stats["steps"] == theirs.stats["steps"]
    assert_close(ours.state.u, theirs.state.u, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("is_real", [False, True])
def test_a_stop_and_probes_are_as_on_xla(is_real):
    def stop_when(problem, state):
        return state.u[32] - 0.2 if is_real else state.u[32] < 0.2

    options = {"stop_when": stop_when, "record": {"probe": lk.Record(lk.Probes([0.3]))}}
    ours, theirs = both(
        lambda e: lk.solve(lump(), lk.CNFD(), dt=0.05, steps=99, engine=e, **options)
    )
    assert ours.stopped
    assert_close(ours.t, theirs.t, 1e-12)
    assert_close(ours.records["probe"].values, theirs.records["probe"].values, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("cells", [40, 9000])
def test_each_member_of_nested_batches_has_the_bits_of_its_own_run(cells):
    problem, lams = lump(cells=cells), -np.linspace(0.1, 0.6, 6).reshape(2, 3)

    def end(lam):
        return lk.solve(
            problem.replace(lam=lam), lk.SIEFD(), dt=4 / cells, steps=20, start=start
        ).u[-1]

    start = lk.SIEFD().init(problem, 4 / cells)
    batch = jax.jit(jax.vmap(jax.vmap(end)))
    lk.set_num_threads(1)
    alone = np.asarray(batch(lams))
    for threads in (2, 7):
        lk.set_num_threads(threads)
        np.testing.assert_array_equal(batch(lams), alone)
    assert_close(alone[1, 2], end(lams[1, 2]), 1e-14)


@pytest.mark.slow
def test_a_traced_step_that_needs_ffts_is_taken_by_xla():
    problem = lump(cells=4096)

    def run(dt, engine):
        sol = lk.solve(problem, lk.CNFD(), dt=dt, steps=5, engine=engine)
        return sol.u[-1], sol.stats["linear_iterations"]

    traced = jax.jit(lambda dt: run(dt, "auto"))
    for dt in (0.002, 0.2):
        (u, count), (expected, expected_count) = traced(dt), run(dt, "xla")
        assert_close(u, expected, 1e-12)
        assert count == expected_count


def test_a_run_has_a_kernel_only_on_the_fused_engine_and_no_python_callback():
    def program(engine):
        run = jax.jit(lambda p: lk.solve(p, lk.Leapfrog(), dt=0.05, steps=9, engine=engine).u)
        return run.lower(lump()).as_text()

    ours, theirs = both(program)
    assert "custom_call @logkg_" in ours
    assert "callback" not in ours
    assert "custom_call @logkg_" not in theirs
