"""Saving and loading, and files that must be refused."""

import dataclasses
import errno
import os
import resource
import signal
import weakref
from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import logkg_jax as lk
from cases import lump
from filed import assert_same, options, solve, unbroken
from logkg_jax.base import reading
from logkg_jax.files import writing
from logkg_jax.files.api import UnreadableFile, describe, load, read_notes, save

FIXTURES = Path(__file__).parents[1] / "format_1"
sound = pytest.mark.usefixtures("no_trial")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.nc"


def through(path, result, **keywords):
    save(result, path)
    return load(path, **keywords)


@sound
def test_a_run_comes_back_whole_and_opens_in_xarray(path):
    run, notes = unbroken(), {"run_file": "λ = 1\r\n", "empty": ""}
    run.save(path, notes=notes)
    assert_same(loaded := load(path), run)
    assert_same(lk.resume(loaded, steps=5, **options()), lk.resume(run, steps=5, **options()))
    assert read_notes(path) == notes
    with xr.open_dataset(path) as plain:
        xr.testing.assert_equal(plain[list(run.to_xarray())], run.to_xarray())
        assert plain["u"].sel(t=0.5, x=0.0) == run.u[1, 32]
        assert (plain.attrs["logkg_format"], plain.attrs["lam"]) == (1, -0.5)


@sound
def test_a_driven_complex_float32_run_on_two_devices(path):
    grid = lk.Grid((0, 1), (4, 3), devices=jax.devices()[:2])
    source = lambda t, x, y: 1j * t + 0 * x * y  # noqa: E731
    problem = lk.Problem(lk.LogKG(-0.5, 0.1), grid, lk.InitialData(1.0), source=source)
    run = lk.solve(problem, lk.Leapfrog(), dt=0.01, steps=2, dtype=jnp.float32)
    with pytest.raises(ValueError, match="source=f"):
        lk.resume(loaded := through(path, run), steps=2)
    assert loaded.u.dtype == np.complex64
    assert loaded.state.u.sharding == run.state.u.sharding
    assert_same(lk.resume(loaded, steps=2, source=source).u, lk.resume(run, steps=2).u)
    assert_same(lk.resume(path, steps=2, source=source).u[-1], lk.resume(run, steps=2).u[-1])
    with jax.enable_x64(False), pytest.raises(ValueError, match="keeps its time in float64"):
        lk.resume(load(path), steps=2)


@sound
def test_float64_is_not_rounded_when_jax_has_it_off(path):
    save(run := unbroken(), path)
    with jax.enable_x64(False):
        loaded = load(path)
        with pytest.raises(ValueError, match="jax_enable_x64"):
            lk.resume(loaded, steps=1)
    assert_same((loaded.t, loaded.u, loaded.records), (run.t, run.u, run.records))


@sound
def test_frames_on_disk_are_indexed_like_arrays(path, monkeypatch):
    monkeypatch.setattr(writing, "rows_per_block", lambda _: 4)
    stored, u = through(path, unbroken(), lazy=True).u, np.asarray(unbroken().u)
    solve(t_final=0.1).save(path)
    at = np.s_
    for index in [-1, at[1:], at[::-2], at[3:3], at[:, 5], at[..., 2:4], at[2, 3], [5, 0, 1], None]:
        assert_same(stored[index], u[index])
    assert_same((stored[u[:, 32] > 0], abs(stored - 1)), (u[u[:, 32] > 0], abs(u - 1)))
    with pytest.raises(IndexError):
        stored[len(u)]


@sound
def test_records_of_other_classes_become_dicts(path):
    t, one = np.zeros(1), np.ones(1)
    values = {"a/b": lk.Status(one, 2 * one), "a_b": {3: None, 4: lk.Series(one, ())}}
    run = dataclasses.replace(unbroken(), records={"t": lk.Series(t, values)})
    expected = {
        "a/b": {"code": one, "step": 2 * one},
        "a_b": {3: None, 4: {"t": one, "values": ()}},
    }
    assert_same(through(path, run).records["t"].values, expected)


@sound
def test_problems_and_schemes(path):
    exact, grid = lk.exact, lk.Grid((-8, 8), 16, laplacian="spectral")
    states = exact.Gausson(velocity=0.5) + exact.TravellingGausson(1, 2) + lk.Noise(0.1, modes=2)
    for problem in [
        lk.Problem(lk.LogKG(-0.5, 0), grid, 2j * states, damping=lk.AbsorbingLayer()),
        lk.Problem(lk.LogKG(2, 0), grid, exact.Kink(-1, center=-2) + exact.Kink(center=2)),
        lk.Problem(lk.LogKG(0.5, 0), grid, exact.PlaneWave(2, np.pi / 8, phase=1)),
    ]:
        assert_same(through(path, problem), problem)

    class Mine(exact.Gausson):
        def _oscillation(self, depth, t):
            return 0.5, 0.25

    mine = lk.Problem(lk.LogKG(-0.5, 0), grid, Mine())
    assert_same(through(path, mine).initial, lk.InitialData(*mine.initial_fields()))
    path.unlink()
    newton = lk.Newton(3, linear_iterations=2, preconditioner="fft")
    for scheme in [lk.CNFD(newton, "implicit"), lk.SIEFD(newton), lk.DiscreteGradient(4, newton)]:
        assert through(path, dataclasses.replace(unbroken(), scheme=scheme)).scheme == scheme


@sound
def test_datasets(path):
    measures = {"|u|/2": (("k", "wall"), [[1j, 2], [3, np.nan]]), "ok": ("k", [True, False])}
    coordinates = {"k": [1j, 0.5], "wall": ["é", ""], "cells": ("wall", [8, 16], {"units": "1"})}
    dataset = xr.Dataset(measures, coordinates, {"who": None, "sure": True})
    for each in (dataset, dataset.sel(wall="é")):
        xr.testing.assert_identical(through(path, each), each)
        assert load(path).sel(k=1j)["ok"].item() is True


@sound
@pytest.mark.parametrize(("x", "sigma"), [([0, 1], None), ([[0, 1], [2, 3]], [[1], [2], [3]])])
def test_observations(path, x, sigma):
    seen = lk.Observations([0.2, 0.1, 0.2], x, [[1j, 2], [np.nan, 4], [5, 6]], sigma)
    assert_same(through(path, seen), seen)
    if sigma is None:
        assert_same(lk.Observations.read(path), seen)


@sound
def test_fits_and_convergence_tables(path):
    field = {"u0": np.arange(64) * 1j, "lam": 2j}
    fit = dataclasses.replace(
        load(FIXTURES / "fit.nc"), values=field, stderr={**field, "lam": np.inf}, warnings=("<b>",)
    )
    vars(fit)["prediction"] = fit.residuals + 1
    fit.save(path)
    loaded = load(path)
    for name in ("values", "stderr", "residuals", "prediction", "problem", "observations", "stats"):
        assert_same(getattr(loaded, name), getattr(fit, name))
    pd.testing.assert_frame_equal(loaded.history, fit.history)
    pd.testing.assert_frame_equal(loaded.covariance, fit.covariance)
    assert loaded.summary() == fit.summary()
    assert "&lt;b&gt;" in loaded._repr_html_()

    study = lk.Convergence(pd.DataFrame({"cells": [8], "l2": [np.nan], "status": ["ok"]}), "h")
    study.save(path, overwrite=True)
    pd.testing.assert_frame_equal(load(path).table, study.table)


def test_summaries_of_single_traced_and_batched_runs():
    run, shown = unbroken(), []
    assert "t = 0 to 2.3 in 23 steps of 0.1" in repr(run)
    assert "in 13 steps" in solve(**options(limit=1.25))._repr_html_()
    jax.eval_shape(lambda traced: shown.append(repr(traced)), run)
    assert "traced" in shown[0]
    assert "batched: 2 runs, 2 ok" in repr(jax.tree.map(lambda x: np.stack([x, x]), run))


@pytest.mark.parametrize("name", ["a.csv", "a.PNG", "a.npz"])
def test_netcdf_is_not_written_under_another_formats_name(tmp_path, name):
    arguments = {"dt": 0.1, "steps": 1, "output": tmp_path / name}
    for write in (
        lambda: save(lump(), tmp_path / name),
        lambda: lk.solve(lump(), lk.Leapfrog(), **arguments),
        lambda: lk.sweep(lump(), lk.Leapfrog(), over={"lam": [-1]}, **arguments),
    ):
        with pytest.raises(ValueError, match=f"{name}: results are NetCDF"):
            write()
    assert not os.listdir(tmp_path)


def test_what_cannot_be_saved_leaves_the_old_file(path):
    class Mine(lk.Grid):
        pass

    run = unbroken()
    path.write_bytes(b"old")
    for result, notes, message in [
        (jax.tree.map(lambda x: np.stack([x, x]), run), None, "was a batch"),
        (lk.Problem(lk.LogKG(1, 1), Mine((0, 1), 8), lk.InitialData(1.0)), None, "your own grid"),
        (run.u, None, "result must be a Solution"),
        (xr.Dataset({"a": ("b", [None])}), None, "'a' must hold numbers"),
        (run, {"a": 1}, "notes must be"),
        (run, {"a": "\0"}, "no NUL"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            save(result, path, notes=notes, overwrite=True)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (0, 5_000, 25_000):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            with pytest.raises(OSError, match=r"Cannot write .*result.nc") as caught:
                run.save(path, overwrite=True)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert caught.value.errno == errno.EFBIG
    assert (path.read_bytes(), os.listdir(path.parent)) == (b"old", [path.name])


def test_ctrl_c_in_a_finaliser_still_stops_a_write(path, monkeypatch):
    def pressing_ctrl_c(data):
        weakref.finalize(set(), signal.raise_signal, signal.SIGINT)
        return 1

    monkeypatch.setattr(writing, "rows_per_block", pressing_ctrl_c)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            save(lump(), path)
    finally:
        signal.signal(signal.SIGINT, before)
    assert os.listdir(path.parent) == []


def test_paths_are_checked_and_links_kept(path):
    os.mkfifo(pipe := path.with_name("pipe"))
    for bad, message in [(path / "a", "no folder"), (path.parent, "a folder"), (pipe, "a pipe")]:
        with pytest.raises(OSError, match=message):
            save(lump(), bad)
    (link := path.with_name("link.nc")).symlink_to(path)
    save(lump(), link)
    assert link.is_symlink()
    assert path.is_file()


def test_a_slow_disk_is_not_taken_for_damage(monkeypatch):
    slow = reading._TRIAL + "import time; time.sleep(0.5)"
    monkeypatch.setattr(reading, "_TRIAL", slow)
    monkeypatch.setattr(reading, "_PATIENCE_SECONDS", 0.4)
    assert not reading.is_damaged(FIXTURES / "observations.nc")


def test_truncated_foreign_and_hanging_files_are_refused(path, monkeypatch):
    whole = (FIXTURES / "sweep.nc").read_bytes()
    heap = whole.index(b"GCOL") + 16
    monkeypatch.setattr(reading, "_PATIENCE_SECONDS", 0.2)
    for contents, cause in [
        (b"", "it is empty"),
        (b"t,x,u\n", "it was not written by logkg_jax"),
        (whole[:-1], "it is truncated"),
        (whole[:heap] + bytes(16) + whole[heap + 16 :], "it is truncated or damaged"),
    ]:
        path.write_bytes(contents)
        with pytest.raises(UnreadableFile, match=f"result.nc: {cause}"):
            load(path)


@sound
def test_newer_and_changed_files_are_refused(path):
    whole = (FIXTURES / "run.nc").read_bytes()
    for change, cause in [
        (lambda file: file.attrs.pop("logkg_format"), "not written by logkg_jax"),
        (lambda file: file.attrs.modify("logkg_format", 3), "the newer format 3"),
        (lambda file: file.attrs.modify("note_about", "?"), "settings are damaged"),
        (lambda file: file["state_t"].write_direct(np.zeros(())), "'state_t' is damaged"),
        (lambda file: file["u"].write_direct(np.zeros((3, 64))), "'u' is damaged"),
    ]:
        path.write_bytes(whole)
        with h5py.File(path, "r+") as file:
            change(file)
        with pytest.raises(UnreadableFile, match=cause):
            load(path)
    # A summary does not read the frames.
    assert "frames    3" in describe(path)
