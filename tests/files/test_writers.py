"""What a writer may replace, how it claims its output, and how files are shared."""

import concurrent.futures
import copy
import errno
import os
import pickle
import shutil
import signal
import sys
from pathlib import Path

import filelock
import numpy as np
import psutil
import pytest
import xarray as xr

import logkg_jax as lk
from cases import lump
from filed import assert_same, ended_after, interrupt, options, solve, unbroken
from logkg_jax.base import devices
from logkg_jax.files import journal

FIXTURES = Path(__file__).parents[1] / "format_1"
pytestmark = [
    pytest.mark.usefixtures("no_trial", "short_chunks"),
    pytest.mark.filterwarnings("ignore::logkg_jax.UnfinishedWarning"),
]


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_save_replaces_its_own_kind_and_an_empty_file(path):
    path.touch()
    for lam in (-0.5, -0.3):
        lump(lam).save(path)
        assert lk.load(path).equation.lam == lam


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: unbroken().save(path), "another kind of result: solution"),
        (lambda path: path.write_text("the only copy"), "not written by logkg_jax"),
        (lambda path: xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf"), "not written by"),
        (lambda path: path.write_bytes((FIXTURES / "sweep.nc").read_bytes()[:-9]), "truncated"),
        (lambda path: shutil.copy(FIXTURES / "command_sweep.nc", path), "can still be continued"),
        (interrupt, "has an unfinished run"),
    ],
)
def test_save_replaces_anything_else_only_when_told(path, make, cause):
    make(path)
    before, dataset = contents(path.parent), xr.Dataset({"top": ("lam", [1.0, 2.0])})
    with pytest.raises(FileExistsError, match=f"{cause}.*overwrite=True"):
        lk.save(dataset, path)
    assert contents(path.parent) == before
    lk.save(dataset, path, overwrite=True)
    xr.testing.assert_identical(lk.load(path), dataset)
    assert os.listdir(path.parent) == ["run.nc"]


def test_only_the_names_of_other_formats_are_refused(tmp_path):
    for name in ("t.tex", "t.md", "t.parquet", "t.ipynb", "t.nc.gz", "t.EPS"):
        with pytest.raises(ValueError, match=r"end the name in \.nc"):
            lump().save(tmp_path / name)
    for name in ("t", "t.h5", "lam-0.5", "t.final"):
        lump().save(tmp_path / name)
        assert_same(lk.load(tmp_path / name), lump())


@pytest.mark.parametrize("name", ["run", "sweep", "fit", "convergence", "observations", "problem"])
def test_a_loaded_result_keeps_its_notes(path, name):
    lk.save(lk.load(FIXTURES / f"{name}.nc"), path, notes={"sample": "7", "by": "A"})
    lk.save(lk.load(path), other := path.with_name("copy.nc"), notes={"by": "B"})
    own = lk.read_notes(FIXTURES / f"{name}.nc")
    assert lk.read_notes(other) == own | {"sample": "7", "by": "B"}


def test_notes_and_saved_times_outlast_copying_and_joining(path):
    run = solve(t_final=1.0, output=path, notes={"sample": "7"})
    run.save(other := path.with_name("copy.nc"))
    assert_same(lk.resume(other, t_final=2.3, **options()).u, unbroken().u)
    lk.concatenate(lk.load(other), lk.resume(lk.load(other), steps=2, **options())).save(path)
    assert lk.read_notes(path) == {"sample": "7"}


def test_only_one_writer_goes_ahead(path):
    refused = []

    def intrude():
        for write in (lambda: solve(output=path, overwrite=True), lambda: lump().save(path)):
            with pytest.raises(BlockingIOError, match="Another process is writing") as caught:
                write()
            refused.append(caught)

    expected = unbroken()
    with ended_after(5, intrude):
        assert_same(solve(output=path), expected)
    assert len(refused) == 2
    assert os.listdir(path.parent) == ["run.nc"]


def test_without_locks_only_save_writes_and_nothing_is_lost(path, monkeypatch):
    def no_locks(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    lump().save(path)
    interrupt(path, overwrite=True)
    before = contents(path.parent)
    with monkeypatch.context() as patch:
        patch.setattr(filelock, "lock_descriptor", no_locks)
        for write in (
            lambda: solve(output=path, overwrite=True),
            lambda: lk.resume(path, **options()),
            lambda: solve(output=path.with_name("new_run.nc")),
        ):
            with pytest.raises(OSError, match=r"run\.nc: its file system cannot lock files"):
                write()
        assert lk.load(path).state.step == 12
        with pytest.raises(FileExistsError, match="unfinished run"):
            lump().save(path)
        saved = path.with_name("saved.nc")
        unbroken().save(saved)
        assert_same(lk.load(saved), unbroken())
        saved.unlink()
    assert contents(path.parent) == before
    assert_same(lk.resume(path, **options()), unbroken())


@pytest.fixture
def as_on_windows(monkeypatch):
    """A file that this process has open can be neither removed nor replaced."""

    def guarded(function):
        def wrapper(*names, **keywords):
            if {*map(str, names)} & {file.path for file in psutil.Process().open_files()}:
                raise PermissionError(errno.EACCES, "The file is in use")
            return function(*names, **keywords)

        return wrapper

    for name in ("replace", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))


@pytest.mark.slow
@pytest.mark.usefixtures("as_on_windows")
def test_no_open_file_is_removed_or_replaced(path):
    kept = [solve(t_final=0.5, output=path)]
    assert os.listdir(path.parent) == ["run.nc"]
    with ended_after(7), pytest.raises(lk.Interrupted) as caught:
        lk.resume(path, t_final=2.3, checkpoint_every=0, **options())
    kept += [caught, lk.load(path), lk.describe(path), lk.resume(path, **options())]
    assert_same(kept[-1].u, unbroken().u)
    assert os.listdir(path.parent) == ["run.nc"]

    on_disk = lk.load(path, lazy=True)
    with pytest.raises(PermissionError, match="delete such results"):
        kept[0].save(path)
    del on_disk
    kept[0].save(path)
    assert os.listdir(path.parent) == ["run.nc"]


def test_threads_read_an_unfinished_run(path):
    interrupt(path, saveat=lk.SaveAt(every=1))
    u, interval = lk.load(path, lazy=True).u, sys.getswitchinterval()
    rows, whole = np.arange(2000) % len(u), solve(saveat=lk.SaveAt(every=1)).u
    sys.setswitchinterval(1e-6)
    try:
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            assert_same(np.array([*pool.map(u.__getitem__, rows)]), np.asarray(whole)[rows])
    finally:
        sys.setswitchinterval(interval)


def test_frames_on_disk_are_pickled_with_their_values(path, monkeypatch):
    unbroken().save(path)
    on_disk = lk.load(path, lazy=True)
    assert copy.deepcopy(on_disk).u is on_disk.u
    pickled = pickle.dumps(on_disk)
    path.unlink()
    found = pickle.loads(pickled)
    assert_same((found.u, found.records), (unbroken().u, unbroken().records))
    on_disk.u.nbytes = 10**18
    with pytest.raises(ValueError, match="the name of its file"):
        pickle.dumps(on_disk)


def test_further_ctrl_cs_spoil_nothing(path, monkeypatch):
    def pressing_first(function):
        def wrapper(*arguments):
            if pressed:
                signal.raise_signal(signal.SIGINT)
                pressed.append(function)
            return function(*arguments)

        return wrapper

    def press():
        pressed.append(None)
        signal.raise_signal(signal.SIGINT)

    pressed, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, ended_after(12, press):
            for owner, name in [(journal, "write"), (os, "fsync"), (journal.Journal, "write")]:
                patch.setattr(owner, name, pressing_first(getattr(owner, name)))
            with pytest.raises(KeyboardInterrupt, match="last_unfinished"):
                solve(output=path)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len({*pressed}) == 4
    assert lk.last_unfinished().state.step == 12
    assert_same(lk.last_unfinished().u, unbroken().u[:3])
    assert_same(lk.resume(path, **options()), unbroken())


@pytest.mark.parametrize(
    ("own", "mount", "limit", "usage", "unlimited"),
    [
        ("0::/slurm/job/step", "", "memory.max", "anon", "max"),
        (
            "3:cpu:/\n2:memory:/slurm/job/step",
            "memory",
            "memory.limit_in_bytes",
            "total_rss",
            2**62,
        ),
    ],
)
def test_a_jobs_memory_limit_counts(tmp_path, monkeypatch, own, mount, limit, usage, unlimited):
    (tmp_path / "own").write_text(own)
    (job := tmp_path / mount / "slurm/job").joinpath("step").mkdir(parents=True)
    for folder, size in [(job / "step", unlimited), (job, 50_000_000), (job.parent, unlimited)]:
        (folder / limit).write_text(f"{size}\n")
        (folder / "memory.stat").write_text(f"file 20000000\n{usage} 30000000\n")
    monkeypatch.setattr(devices, "_CGROUPS", tmp_path)
    monkeypatch.setattr(devices, "_OWN_CGROUPS", tmp_path / "own")
    with pytest.raises(ValueError, match="but 20 MB is available"):
        solve(t_final=10_000.0, saveat=lk.SaveAt(every=1))
