"""The blocks of a run, which every entry point shares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import logkg_jax as lk
from cases import assert_close, lump
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.schedule import NOT_DUE, SaveSchedule

CLOCK = Clock.from_two(None, 0.1, 300)
MIXED = [
    lk.SaveAt(ts=[0.25, 0.25, 0.1, 30]),
    lk.SaveAt(every=7),
    lk.SaveAt(ts=[0.25, 12.8, 0.25]),
    lk.SaveAt(ts=[]),
]


def visited(schedule, output):
    """The times at which the blocks fill each entry of an output."""
    blocks = schedule.blocks
    (rows,) = np.nonzero(blocks.indices[:, output] != NOT_DUE)
    entries = blocks.indices[rows, output]
    assert sorted(entries) == list(range(schedule.counts[output]))
    return (0.1 * blocks.stop + blocks.offset)[rows[np.argsort(entries)]]


def test_each_entry_is_filled_once_and_at_its_time():
    schedule = SaveSchedule.of(CLOCK, MIXED)
    every_7 = 0.1 * np.r_[0:300:7, 300]
    for output, times in enumerate([[0.25, 0.25, 0.1, 30], every_7, [0.25, 12.8, 0.25], []]):
        np.testing.assert_allclose(visited(schedule, output), times, rtol=1e-14)
    blocks = schedule.blocks
    assert (np.diff(0.1 * blocks.stop + blocks.offset) >= 0).all()
    assert blocks.stop[blocks.checks_energy].tolist() == [0, 1, 2, 2, 128, 256, 300]


def test_what_a_file_has_already_is_left_out():
    whole = SaveSchedule.of(CLOCK, [lk.SaveAt(every=100), lk.SaveAt(ts=[5, 10, 10.05])])
    rest = whole.after(100, [np.array([0.0, 10.0]), np.array([5.0])])
    np.testing.assert_allclose(visited(rest, 0), [20, 30], rtol=1e-14)
    np.testing.assert_allclose(visited(rest, 1), [10, 10.05], rtol=1e-14)


@pytest.mark.parametrize("is_traced", [False, True])
def test_more_records_at_the_same_times_add_no_block(is_traced):
    counts = []

    def count(ts):
        for records in (1, 50):
            times = [lk.SaveAt(), *(lk.SaveAt(every=1), lk.SaveAt(ts=ts)) * records]
            counts.append(len(SaveSchedule.of(CLOCK, times).blocks.stop))

    (jax.make_jaxpr(count) if is_traced else count)(np.array([0.25, 0.35]))
    assert counts == [303, 303]


@pytest.mark.slow
def test_records_that_share_blocks_keep_their_own_values_and_order():
    def run(ts):
        record = {
            "z": lk.Record(lambda _, state: state.t, ts=ts),
            "m": lk.Record(lambda _, state: -state.t, every=4),
            "a": lk.Record(lambda _, state: 2 * state.t, ts=ts),
        }
        saveat = lk.SaveAt(ts=ts)
        sol = lk.solve(lump(), lk.SIEFD(), dt=0.1, steps=9, saveat=saveat, record=record)
        assert list(sol.records) == ["z", "m", "a"]
        return [each.values for each in sol.records.values()]

    ts = jnp.array([0.45, 0.4, 0.45])
    for z, m, a in (run(ts), jax.jit(run)(ts)):
        assert_close(z, ts, 1e-15)
        assert_close(m, [0, -0.4, -0.8, -0.9], 1e-15)
        assert_close(a, 2 * ts, 1e-15)


@pytest.mark.slow
def test_times_between_steps_are_differentiable_outside_jit():
    # There the steps stay concrete, and only the offsets are traced.
    def total(t, dt):
        record = {"t": lk.Record(lambda _, state: state.t**2, ts=t[None])}
        sol = lk.solve(lump(), lk.SIEFD(), dt=dt, steps=6, record=record)
        return sol.records["t"].values[0] + sol.t[-1]

    by_t, by_dt = jax.grad(total, (0, 1))(jnp.array(0.25), 0.1)
    assert (by_t, by_dt) == pytest.approx((0.5, 6), rel=1e-14)
