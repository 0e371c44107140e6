"""A resumed run is the run that was asked for, and a failed attempt costs it nothing."""

import dataclasses
import os
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import logkg_jax as lk
from cases import assert_close, lump
from filed import SCHEME, assert_same, ended_after, options, solve, unbroken
from logkg_jax.files import paths
from logkg_jax.files.reading import read
from logkg_jax.files.writing import write

pytestmark = [
    pytest.mark.usefixtures("no_trial", "short_chunks"),
    pytest.mark.filterwarnings("ignore::logkg_jax.UnfinishedWarning"),
]


def interrupted(call, *arguments, after=12, **keywords):
    with ended_after(after), pytest.raises(lk.Interrupted):
        call(*arguments, **keywords)
    return lk.last_unfinished()


def drive(height=0.5, rate=np.pi, center=0.0, nan_after=9.0, jump_at=9.0):
    """Sources of one form, which compile once. With this rate they vanish at t = 0 and 1."""

    def source(t, x):
        wave = (height + (t > jump_at)) * jnp.sin(rate * t) * jnp.exp(-((x - center) ** 2))
        return jnp.where(t > nan_after, np.nan, wave)

    return source


def driven(t_final, source=None, scheme=SCHEME, **keywords):
    problem = lump().replace(source=source or drive())
    return lk.solve(problem, scheme, t_final=t_final, dt=0.05, **keywords)


def probe(x, **when):
    return {"p": lk.Record(lk.Probes([x]), **when)}


def probed(t_final, record, **keywords):
    return lk.solve(lump(), SCHEME, t_final=t_final, dt=0.1, record=record, **keywords)


def without_samples(path):
    """As the first release wrote it."""
    document = read(path)
    del document.settings["samples"]
    write(document, path)


@pytest.mark.parametrize("way", ["in memory", "with output", "loaded", "saved and loaded"])
def test_an_interrupted_run_is_unfinished_and_goes_on_as_planned(path, way):
    expected, has_output = solve(**options(limit=1.95)), way in ("with output", "loaded")
    so_far = interrupted(solve, **options(limit=1.95), **({"output": path} if has_output else {}))
    if way == "saved and loaded":
        so_far.save(path)
    again = options(limit=1.95) if "loaded" in way else {}
    if again:
        so_far = lk.load(path)
        assert "unfinished: at t = 1.2 of 2.3" in lk.describe(path)
        with pytest.raises(ValueError, match="had a stop_when"):
            lk.resume(so_far, record=again["record"])
    assert (so_far.ok, so_far.status.cause) == (False, lk.Cause.UNFINISHED)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(so_far))
    assert_close(so_far.energy_drift, solve(t_final=1.2).energy_drift, 1e-12)
    assert "unfinished, energy drift" in repr(so_far)

    whole = lk.concatenate(so_far, lk.resume(so_far, **again))
    assert (whole.ok, whole.stopped) == (True, True)
    assert_same(np.delete(whole.u, 3, axis=0), expected.u)
    assert_same(whole.records, expected.records)
    if again:
        assert_same(lk.resume(path, **again).state, expected.state)


def test_the_drift_of_an_unfinished_run_includes_its_last_state(path):
    interrupted(solve, output=path, saveat=None)
    expected = solve(t_final=1.2, saveat=None).energy_drift
    assert expected > 0
    assert_close(lk.load(path).energy_drift, expected, 1e-12)


@pytest.mark.parametrize("is_loaded", [False, True])
def test_an_unfinished_run_keeps_its_listed_times(path, is_loaded):
    asked = {"saveat": lk.SaveAt(ts=[0.3, 1.2, 2.0]), **options(ts=[0.0, 1.3, 2.2])}
    so_far = interrupted(solve, **asked, output=path)
    rest = lk.resume(lk.load(path), **asked) if is_loaded else lk.resume(so_far)
    whole, expected = lk.concatenate(so_far, rest), solve(**asked)
    assert_same((whole.t, whole.u, whole.records), (expected.t, expected.u, expected.records))


@pytest.mark.slow
def test_a_resumed_run_keeps_its_records_as_they_were():
    settings = {"node": 32}
    record = {"u": lk.Record(lambda _, state: state.u[settings["node"]], every=2)}
    expected, first = probed(2.0, record), probed(1.0, record)
    settings["node"] = 40
    second = lk.resume(first, t_final=1.4)
    whole = lk.concatenate(first, second, lk.resume(second, t_final=2.0))
    assert_same(whole.records["u"].values, expected.records["u"].values)
    assert len(second.t) == 2
    assert lk.resume(first, steps=1, record={}).records == {}


@pytest.mark.slow
def test_a_run_that_is_resumed_inside_jit_keeps_its_records():
    def last_reading(x):
        first = lk.solve(lump(), SCHEME, steps=10, dt=0.1, record=probe(x))
        return lk.resume(first, steps=10).records["p"].values[-1]

    assert_close(jax.jit(last_reading)(0.5), probed(2.0, probe(0.5)).records["p"].values[-1], 1e-13)


@pytest.mark.slow
def test_records_whose_functions_are_lost_must_be_given_or_given_up(path):
    (first := probed(1.0, probe(0.5))).save(path)
    for copy in (lk.load(path), pickle.loads(pickle.dumps(first)), jax.tree.map(jnp.copy, first)):
        with pytest.raises(ValueError, match=r"Give them again as record.*record=\{\}"):
            lk.resume(copy, steps=5)
        given = lk.resume(copy, steps=5, record=probe(0.5))
        assert_same(given.records, lk.resume(first, steps=5).records)
        assert lk.resume(copy, steps=5, record={}).ok


def test_what_a_run_remembers_is_no_part_of_its_pytree(path):
    unbroken().save(path, notes={"sample": "7"})
    assert_same(lk.load(path), dataclasses.replace(unbroken()))
    copy = pickle.loads(pickle.dumps(interrupted(probed, 2.0, {})))
    assert lk.resume(copy).t.tolist() == [pytest.approx(1.2), 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    "other", [drive(height=0.5001), drive(rate=2 * np.pi), drive(center=0.25), drive(jump_at=0.9)]
)
def test_another_source_is_refused_though_it_agrees_at_every_frame(path, other):
    driven(1.0, output=path)
    before = path.read_bytes()
    for run in (path, lk.load(path)):
        with pytest.raises(ValueError, match="source must be the one that the run had"):
            lk.resume(run, t_final=2.0, source=other)
    assert (path.read_bytes(), os.listdir(path.parent)) == (before, ["run.nc"])


@pytest.mark.slow
def test_a_source_is_changed_as_the_message_says(path):
    old, new = drive(), drive(height=2.0)
    interrupted(driven, 2.0, output=path, after=10, checkpoint_every=0)
    with pytest.raises(ValueError, match=r"jnp.where\(t <= 0.5, old\(t, \*x\), new\(t, \*x\)\)"):
        lk.resume(path, source=new)
    both = lambda t, *x: jnp.where(t <= 0.5, old(t, *x), new(t, *x))  # noqa: E731
    assert_close(lk.resume(path, source=both).u, driven(2.0, both).u, 1e-14)
    with pytest.warns(lk.AccuracyWarning, match="source must be the one"):
        assert lk.resume(path, steps=1, source=old, strict=False).ok


@pytest.mark.slow
@pytest.mark.parametrize(
    "scheme", [SCHEME, lk.CNFD(), lk.SIEFD(), lk.DiscreteGradient(order=4)], ids=repr
)
def test_without_samples_the_last_step_tells_the_source(path, scheme):
    driven(0.7, drive(jump_at=0.7), scheme).save(path)
    without_samples(path)
    with pytest.raises(ValueError, match="source must be the one that the run had"):
        lk.resume(path, steps=2, source=drive(height=0.5001, jump_at=0.7))
    resumed = lk.resume(path, steps=2, source=drive(jump_at=0.7))
    assert_same(resumed.state, driven(0.8, drive(jump_at=0.7), scheme).state)


@pytest.mark.slow
def test_without_samples_the_source_of_a_float32_run_is_told_too(path):
    driven(0.7, dtype=jnp.float32).save(path)
    without_samples(path)
    with pytest.raises(ValueError, match="source must be the one that the run had"):
        lk.resume(path, steps=1, source=drive(height=0.51))
    assert lk.resume(path, steps=1, source=drive()).ok


@pytest.mark.slow
@pytest.mark.parametrize("has_samples", [True, False])
def test_another_probe_is_refused(path, has_samples):
    probed(1.0, probe(0.5), output=path)
    if not has_samples:
        without_samples(path)
    for run in (path, lk.load(path)):
        with pytest.raises(ValueError, match=r"record\['p'\] must give what it gave before"):
            lk.resume(run, t_final=2.0, record=probe(0.501))
    assert "q" in lk.resume(lk.load(path), steps=1, record={"q": probe(0.501)["p"]}).records
    resumed = lk.resume(path, t_final=2.0, record=probe(0.5))
    assert_same(resumed.records, probed(2.0, probe(0.5)).records)


@pytest.mark.slow
@pytest.mark.parametrize("has_samples", [True, False])
def test_a_record_that_a_ripple_makes_nan_is_still_the_runs_own(path, has_samples):
    def entropy(rounding):
        return {"s": lk.Record(lambda _, state: jnp.log(state.u + 0.1).sum() * (1 + rounding))}

    probed(0.2, entropy(0.0), output=path)
    if not has_samples:
        without_samples(path)
    with pytest.raises(ValueError, match="is another function"):
        lk.resume(path, t_final=0.4, record=entropy(1e-3))
    resumed = lk.resume(path, t_final=0.4, record=entropy(1e-15))
    expected = probed(0.4, entropy(0.0)).records["s"].values
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(resumed.records["s"].values, expected, rtol=1e-14)


def test_another_probe_is_refused_before_it_has_any_entry(path):
    interrupted(probed, 2.0, probe(0.5, ts=[1.9]), output=path)
    with pytest.raises(ValueError, match="is another function"):
        lk.resume(path, record=probe(3.0, ts=[1.9]))


@pytest.mark.slow
@pytest.mark.parametrize("has_samples", [True, False])
def test_the_acceleration_and_the_counts_make_no_false_difference(path, has_samples):
    def fn(_, state):
        return lk.Series(state.acceleration[30], (state.u[30], state.stats["newton_iterations"]))

    record, scheme = {"a": lk.Record(fn)}, lk.DiscreteGradient()
    between = lk.SaveAt(ts=[0.2, 0.25, 0.6])
    lk.solve(lump(), scheme, t_final=1.0, dt=0.1, saveat=between, record=record, output=path)
    if not has_samples:
        without_samples(path)
    assert lk.resume(path, steps=1, record=record, saveat=lk.SaveAt()).ok


@pytest.mark.slow
def test_a_condition_that_would_have_stopped_the_run_is_refused(path):
    interrupted(solve, output=path)
    record, early = options()["record"], lambda _, state: state.t < 0.7
    for run in (path, lk.load(path)):
        with pytest.raises(ValueError, match=r"holds at t = 0, .* & \(state.t > 1.2"):
            lk.resume(run, record=record, stop_when=early)
    later = lambda problem, state: early(problem, state) & (state.t > 1.2)  # noqa: E731
    assert_same(lk.resume(path, record=record, stop_when=later), unbroken())


@pytest.mark.slow
def test_a_stopped_run_goes_on_to_a_new_condition_that_once_held(path):
    solve(output=path, **options(limit=0.95))
    again = {**options(), "stop_when": lambda _, state: abs(state.t - 1) > 0.75}
    interrupted(lk.resume, path, after=4, t_final=2.3, **again)
    assert lk.resume(path, **again).state.step == 18


@pytest.mark.slow
@pytest.mark.parametrize("is_finished", [True, False])
def test_a_failed_attempt_leaves_the_run_as_it_was(path, is_finished):
    often = {"saveat": lk.SaveAt(every=5), "checkpoint_every": 0}
    if is_finished:
        driven(1.0, output=path, **often)
    else:
        interrupted(driven, 1.5, after=20, output=path, **often)
    before, plan = lk.load(path), lk.describe(path)
    typo = drive(jump_at=1.0, nan_after=1.62)
    with pytest.raises(lk.SolverError, match=r"run.nc is as it was.*run.failed.nc"):
        lk.resume(path, t_final=2.0, source=typo, checkpoint_every=0)
    assert_same((lk.load(path), lk.describe(path)), (before, plan))

    failed = driven(2.0, typo, saveat=often["saveat"], throw=False)
    assert np.isfinite(failed.u[:, 0]).sum() == 7
    assert_same(lk.last_unfinished().u, failed.u)
    assert_same(lk.load(path.with_name("run.failed.nc")).u, failed.u)
    assert not lk.resume(path, t_final=2.0, source=typo, throw=False).ok
    mended = lk.resume(path, t_final=2.0, source=drive())
    assert_same(mended, driven(2.0, saveat=often["saveat"]))
    assert sorted(os.listdir(path.parent)) == ["run.failed-2.nc", "run.failed.nc", "run.nc"]
    assert not paths.folder_of(path).exists()
