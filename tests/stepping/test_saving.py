"""Steps, saved times, records and resumed runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import logkg_jax as lk
from cases import SCHEMES, assert_close, lump, name_of, rough


def solve(**options):
    return lk.solve(lump(), lk.CNFD(), **options)


@pytest.mark.parametrize(
    ("t_final", "dt", "steps"), [(0.3, 0.1, 3), (0.07, 0.01, 7), (1, np.float32(0.01), 100)]
)
def test_no_step_is_lost_to_rounding(t_final, dt, steps):
    sol = solve(t_final=t_final, dt=dt)
    assert sol.stats["steps"] == steps
    assert sol.t.tolist() == [0, t_final]
    assert_close(sol.u, solve(t_final=t_final, steps=steps).u, 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [0, 1, 2])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["concrete", "traced"])
def test_shortest_runs(steps, wrap):
    sol = wrap(lambda: solve(dt=0.1, steps=steps, saveat=lk.SaveAt(every=1)))()
    longer = solve(dt=0.1, steps=5, saveat=lk.SaveAt(every=1))
    assert_close(sol.u, longer.u[: steps + 1], 1e-14)
    assert (sol.u[0] == lump().initial.u0).all()
    assert (sol.v[0] == lump().initial.v0).all()


def test_every_includes_both_ends_and_times_come_from_step_numbers():
    sol = solve(dt=0.001, steps=30050, saveat=lk.SaveAt(every=100))
    assert sol.t.tolist() == [*(np.arange(0, 30001, 100) * 0.001), 30050 * 0.001]


def test_listed_times_stay_on_their_steps_through_a_long_run():
    record = {"step": lk.Record(lambda _, state: state.step, ts=np.arange(3001) * 0.1)}
    sol = lk.solve(lump(), lk.Leapfrog(), t_final=300, dt=0.001, record=record)
    assert sol.records["step"].values.tolist() == list(range(0, 300001, 100))


def test_given_times_keep_their_order_and_are_interpolated():
    ts = [0.7, 0.123, 0.0, 0.7, 1.0, 0.9999]
    sol = solve(t_final=1, dt=0.01, saveat=lk.SaveAt(ts=ts))
    fine = solve(t_final=1, dt=1e-4, saveat=lk.SaveAt(every=1))
    rows = np.round(np.array(ts) / 1e-4).astype(int)
    assert sol.t.tolist() == ts
    assert_close(sol.u, fine.u[rows], 1e-4)
    assert_close(sol.v, fine.v[rows], 3e-4)
    assert (sol.u[0] == solve(t_final=0.7, dt=0.01).u[-1]).all()


def test_no_frames_still_gives_the_state_and_the_drift():
    sol = solve(t_final=1, dt=0.1, saveat=lk.SaveAt(ts=[]))
    assert sol.u.shape == (0, 64)
    assert sol.energy_drift == solve(t_final=1, dt=0.1).energy_drift
    assert sol.state.step == 10


def test_drift_is_relative_to_the_size_of_the_energys_terms():
    sol = solve(t_final=5, dt=0.01, saveat=lk.SaveAt(every=1), dtype=jnp.float32)
    change = np.abs(sol.energy - sol.energy[0]).max() / sol.energy[0]
    assert 0.5 * change < sol.energy_drift <= change
    assert lk.solve(lump(amplitude=0), lk.CNFD(), dt=0.1, steps=2).energy_drift == 0


def test_traced_runs_match_concrete_ones():
    record = {"peak": lk.Record(lambda problem, state: state.u.max(), every=3)}
    options = {"steps": 37, "saveat": lk.SaveAt(ts=[0.31, 0.0, 0.2]), "record": record}

    def run(lam, dt):
        return lk.solve(lump().replace(lam=lam), lk.CNFD(), dt=dt, **options)

    lams, dts = np.array([-0.5, -1.0]), np.array([0.01, 0.03])
    batch = jax.jit(jax.vmap(run))(lams, dts)
    for member, alone in enumerate(map(run, lams, dts)):
        assert_close(batch.u[member], alone.u, 1e-14)
        assert_close(batch.records["peak"].t[member], alone.records["peak"].t, 1e-15)
        assert_close(batch.records["peak"].values[member], alone.records["peak"].values, 1e-14)
    assert batch.ok.all()
    assert "batched" in repr(batch)


def test_records_keep_their_own_schedules():
    def both(problem, state):
        return {"mass": problem.grid.integrate(state.u**2), "step": state.step}

    record = {"often": lk.Record(both), "rarely": lk.Record(lambda _, state: state.v, ts=[0.25])}
    sol = solve(t_final=30, dt=0.1, record=record)
    frames = solve(t_final=30, dt=0.1, saveat=lk.SaveAt(every=1))
    assert len(sol.u) == 2
    assert sol.records["often"].values["step"].tolist() == list(range(301))
    assert_close(sol.records["often"].values["mass"], lump().grid.integrate(frames.u**2), 1e-14)
    between = solve(t_final=1, dt=0.1, saveat=lk.SaveAt(ts=[0.25]))
    assert_close(sol.records["rarely"].values, between.v, 1e-14)


@pytest.mark.slow
def test_a_recorder_sees_the_current_values_of_its_variables():
    settings = {}

    def scaled(problem, state):
        return state.u[32] * settings["gain"] + jax.jit(lambda u: u @ settings["weights"])(state.u)

    for gain, weight in [(1.0, 0.0), (2.0, 0.0), (2.0, 1.0)]:
        settings.update(gain=gain, weights=np.full(64, weight))
        sol = solve(dt=0.1, steps=0, record={"it": lk.Record(scaled)})
        assert sol.records["it"].values[0] == pytest.approx(gain + weight * sol.u.sum())


@pytest.mark.parametrize("scheme", SCHEMES, ids=name_of)
def test_a_split_run_is_the_unbroken_one(scheme):
    every = lk.SaveAt(every=10)
    whole = lk.solve(lump(), scheme, t_final=10, dt=0.1, saveat=every)
    first = lk.solve(lump(), scheme, t_final=3.7, dt=0.1, saveat=every)
    second = lk.resume(first, t_final=10, saveat=every)
    assert second.t[0] == 3.7
    assert (second.u[0] == first.u[-1]).all()

    joined = lk.concatenate(first, second)
    assert np.array_equal(np.delete(joined.u, 4, axis=0), whole.u)
    assert np.array_equal(np.delete(joined.t, 4), whole.t)
    assert joined.stats == whole.stats
    assert joined.energy_drift < 1e-14
    assert (lk.resume(joined, steps=5).u[-1] == lk.resume(whole, t_final=10.5).u[-1]).all()


@pytest.mark.slow
def test_resume_works_inside_jit():
    first = solve(t_final=1, dt=0.1)
    traced = jax.jit(lambda sol: lk.resume(sol, steps=10))(first)
    assert_close(traced.u, lk.resume(first, t_final=2).u, 1e-14)


@rough
def test_integers_act_as_floats():
    def run(number):
        initial = lk.InitialData(np.array([0, 1, 2, 1] * 16, number), number(0))
        problem = lk.Problem(lk.LogKG(number(1), number(1)), lk.Grid((0, 640), 64), initial)
        return lk.solve(problem, lk.CNFD(), t_final=number(3), dt=number(1)).u

    assert np.array_equal(run(int), run(float))
