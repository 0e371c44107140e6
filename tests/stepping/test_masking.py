"""Failed members that are masked out of a gradient, against differences of the good ones."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import logkg_jax as lk
from cases import as_on_accelerator, assert_close
from logkg_jax.base.masking import maskable

GRID = lk.Grid((-8, 8), 32)
SHARED, SPACING = np.array([-0.5, 1.2]), 1e-5
# A kick at t = 0.5, and m². Two members are good, three fail at the kick, and two at their start.
MEMBERS = np.array([[0.1, 0.3, 1e200, np.inf, np.nan, 0.1, 0.1], [1, 2, 1, 1, 1, -1e3, np.nan]]).T


def problem_of(shared, kick=0.0, m2=1.0):
    def source(t, x):
        return jnp.where(t > 0.5, kick, 0) * jnp.exp(-(x**2))

    u0 = (1 + 0.5j) * jnp.exp(-((GRID.coords[0] / shared[1]) ** 2))
    return lk.Problem(lk.LogKG(shared[0], 0.05, m2), GRID, lk.InitialData(u0), source=source)


def differences(function, point):
    shifts = SPACING * np.eye(len(point))
    return np.array([function(point + x) - function(point - x) for x in shifts]) / (2 * SPACING)


def misfits(sol):
    """One for each member, of the frames, a record and the last state."""
    fields = abs(sol.u[:, -1] - 1) ** 2 + abs(sol.state.v - 1) ** 2
    return (
        fields.sum(1)
        + sol.energy[:, -1]
        + sum(x.values.real.sum((1, 2)) for x in sol.records.values())
    )


def assert_masks(run, members, good=2):
    """`run(shared, members)` is a batch whose first members are `good`."""

    def loss(shared, is_masked):
        sol = run(shared, members)
        own = jnp.where(sol.ok, misfits(sol.masked()), 0)
        return own.sum() + jnp.where(is_masked, 0, sol.u[:, -1, 3].real).sum(), sol.ok

    both, everyone = jax.jit(jax.value_and_grad(loss, has_aux=True)), np.ones(len(members), bool)
    (_, ok), gradient = both(SHARED, everyone)
    assert ok.tolist() == [True] * good + [False] * (len(members) - good)
    assert_close(gradient, differences(lambda x: both(x, everyone)[0][0], SHARED), 1e-7)
    for member in range(good, len(members)):
        (value, _), gradient = both(SHARED, np.arange(len(members)) != member)
        assert np.isnan([value, *gradient]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "engine"),
    [
        (lk.CNFD(), "fused"),
        (lk.DiscreteGradient(order=2), "xla"),
        (lk.Leapfrog(), "fused"),
        (lk.Trigonometric(), "xla"),
        (lk.SIEFD(), "rows"),
    ],
    ids=str,
)
def test_a_masked_failure_adds_nothing_and_an_unmasked_one_nan(scheme, engine):
    def run(shared, own):
        record = {"probe": lk.Record(lk.Probes([0.3]), ts=[0.25, 0.9])}
        options = {
            "dt": 0.1,
            "steps": 10,
            "record": record,
            "engine": engine.replace("rows", "xla"),
        }
        return lk.solve(problem_of(shared, *own), scheme, **options)

    with as_on_accelerator() if engine == "rows" else contextlib.nullcontext():
        assert_masks(jax.vmap(run, (None, 0)), MEMBERS)


@pytest.mark.slow
def test_a_batch_on_several_devices_whose_members_end_in_different_ways():
    def run(shared, members):
        return lk.solve_batch(
            lambda kick: problem_of(shared, kick),
            lk.Leapfrog(),
            over={"kick": members[:, 0], "dt": members[:, 1]},
            t_final=1.0,
            max_steps=12,
            stop_when=lambda _, state: abs(state.u[16]) - 0.6,
            engine="xla",
        )

    assert_masks(run, np.array([[0.1, 0.1], [3, 0.11], [1e200, 0.2], [0.1, 0.01]]))


@pytest.mark.slow
def test_a_run_from_a_restart_that_failed():
    def run(shared, m2):
        problem, scheme = problem_of(shared, m2=m2).replace(source=None), lk.Leapfrog()
        u, v = scheme.propagator(problem, 0.1, 2)(*problem.initial_fields())
        start = scheme.restart(problem, 0.1, u, v, t=0.2)
        return lk.solve(problem, scheme, dt=0.1, steps=3, start=start, engine="xla")

    assert_masks(jax.vmap(run, (None, 0)), np.array([1, 2, 1e6, np.nan]))


@pytest.mark.slow
def test_inside_shard_map():
    def run(shared, own):
        return lk.solve(problem_of(shared, *own), lk.Leapfrog(), dt=0.1, steps=10, engine="xla")

    mesh = jax.make_mesh(
        (2,), ("members",), (jax.sharding.AxisType.Auto,), devices=jax.devices()[:2]
    )
    each = PartitionSpec("members")
    batch = jax.vmap(run, (None, 0))
    assert_masks(
        jax.shard_map(batch, mesh=mesh, in_specs=(PartitionSpec(), each), out_specs=each),
        MEMBERS[:4],
    )


@pytest.mark.slow
def test_the_ways_to_mask_and_the_hessian():
    def batch(shared):
        over, options = {"kick": MEMBERS[:3, 0]}, {"dt": 0.1, "steps": 8, "engine": "xla"}
        family = lambda kick: problem_of(shared, kick)  # noqa: E731
        return lk.solve_batch(
            family, lk.Leapfrog(), over=over, devices=jax.devices()[:1], **options
        )

    def losses(shared):
        sol = batch(shared)
        u = sol.u[:, -1].real
        return jnp.stack(
            [
                jnp.sum(jnp.where(sol.ok[:, None], u, 0) ** 2),
                jnp.sum(jnp.nan_to_num(u) ** 2),
                jnp.sum(u[:2] ** 2),
                jnp.where(sol.ok, sol.energy[:, -1], 0).sum(),
                jnp.nanmean(u),
            ]
        )

    def with_slopes(shared):
        return (jax.jacrev(losses)(shared),) * 2

    both = jax.jit(jax.jacfwd(with_slopes, has_aux=True))
    hessians, slopes = both(SHARED)
    assert_close(slopes.T, differences(jax.jit(losses), SHARED), 1e-7)
    assert_close(hessians.T, differences(lambda x: both(x)[1].T, SHARED), 1e-7)


@jax.jit
@maskable(jnp.isnan)
def root(shared, own):
    """It fails for own < 0, with NaN residuals."""
    return jnp.sqrt(own * shared) * jnp.sin(shared)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_in_every_mode(outer, inner):
    def loss(shared, is_masked):
        values = jax.vmap(root, (None, 0))(shared, jnp.array([4.0, -1.0]))
        return jnp.sum(jnp.where(is_masked & jnp.isnan(values), 0, values) ** 2)

    # The loss is 4 s sin² s.
    assert outer(inner(loss))(0.7, True) == pytest.approx(8 * np.sin(1.4) + 5.6 * np.cos(1.4))
    assert np.isnan(outer(inner(loss))(0.7, False))


def test_a_pullback_stays_linear():
    """GMRES transposes it, and some derive a `jvp` from its slope at zero."""
    slope = np.sin(0.7) / np.sqrt(0.7) + 2 * np.sqrt(0.7) * np.cos(0.7)
    for own, expected in [(4.0, slope), (-1.0, np.nan)]:
        pull = jax.vjp(lambda shared, own=own: root(shared, own), 0.7)[1]
        np.testing.assert_allclose(jax.linear_transpose(pull, 1.0)((1.0,))[0], expected)
        np.testing.assert_allclose(jax.jvp(pull, (0.0,), (1.0,))[1][0], expected)
        np.testing.assert_allclose(jax.vjp(pull, 0.0)[1]((1.0,))[0], expected)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["fused", "xla"])
def test_the_members_of_a_gradient_may_take_different_branches(engine):
    def member(lam, sign):
        def peak(problem, state):
            return jax.lax.cond(sign > 0, jnp.sum, lambda u: jnp.sum(u**2), state.u)

        problem = lk.Problem(lk.LogKG(lam, 0.1), lk.Grid((0, 8), 8), lk.InitialData(1.0))
        options = {"dt": 0.1, "steps": 4, "record": {"peak": lk.Record(peak)}, "engine": engine}
        return lk.solve(problem, lk.Leapfrog(), **options).records["peak"].values[-1]

    def total(lam):
        return jax.vmap(member, (None, 0))(lam, jnp.array([1.0, -1.0])).sum()

    expected = (total(-0.5 + 1e-5) - total(-0.5 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.grad(total)(-0.5), expected, rtol=1e-7)
