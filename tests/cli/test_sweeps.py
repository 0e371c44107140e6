"""A sweep that is cut short keeps or prints its finished members, and can be resumed."""

import errno
import itertools
import json
import os
import shutil
from pathlib import Path

import pytest
import xarray as xr

import logkg_jax as lk
from cases import press_ctrl_c
from logkg_jax.files.reading import read
from logkg_jax.files.writing import write
from logkg_jax.sweeping.results import SweepResults

FIXTURES = Path(__file__).parents[1] / "format_1"
pytestmark = pytest.mark.usefixtures("no_trial")


@pytest.mark.slow
def test_an_unfinished_run_and_sweep_of_format_1_are_resumed(logkg, monkeypatch):
    shutil.copytree(FIXTURES / "command.nc.unfinished", "command.nc.unfinished")
    facts, _ = logkg("resume command.nc --json")
    assert (facts["t"], facts["frames"], facts["engine"]) == (1, 5, "xla")
    assert facts["measures"]["top"] == pytest.approx([0.09962628209305727], rel=1e-12)

    shutil.copy(FIXTURES / "command_sweep.nc", ".")
    monkeypatch.setattr("logkg_jax.sweeping.output.release", lambda: "later")
    facts, _ = logkg("resume command_sweep.nc --json")
    members = facts["members"]
    assert facts["engine"] == "xla"
    expected = [-0.03636539388757486, 0.01938631017178435, 0.09962628209305727]
    assert [member["top"][0] for member in members] == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
def test_a_resumed_sweep_keeps_its_first_step_and_its_strictness(logkg):
    flags = "--over height=1 --scheme CNFD --set scheme.start=taylor --dt 0.5 --cells 128"
    expected = logkg(f"sweep a.toml {flags} --json")[0]["members"]
    # The first release took that step unasked, and knew no strict.
    document = read(path := Path("a-sweep.nc"))
    settings, call = json.loads(document.notes["run_file"]), document.settings["call"]
    del settings["scheme"]["start"]
    document.notes["run_file"] = json.dumps(settings)
    document.settings["call"] = {key: call[key] for key in ("digests", "sample", "jax", "shown")}
    write(document, path, path.parent)
    assert logkg("resume a-sweep.nc --no-strict --json")[0]["members"] == expected
    assert logkg("resume a-sweep.nc --json")[0]["members"] == expected


@pytest.mark.slow
def test_an_interrupted_sweep_resumes_and_reports_its_failed_member(logkg, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(SweepResults, "enter", lambda *_, **__: press_ctrl_c())
        _, err = logkg("sweep a.toml --over height=0.5,1 --over eps=0.05,-1", 130)
    assert "`logkg resume a-sweep.nc`" in err
    assert logkg("info a-sweep.nc --json")[0]["finished"] is False
    facts, err = logkg("resume a-sweep.nc --json", 3)
    assert "2 of the 4 members failed" in err
    members = {(each["height"], each["eps"]): each for each in facts["members"]}
    assert (members[1, -1]["status"], members[1, -1]["top"]) == ("invalid_input", [None])
    single, _ = logkg("run a.toml --param height=0.5 --json")
    assert members[0.5, 0.05]["top"] == pytest.approx(single["measures"]["top"], rel=1e-12)
    assert logkg("info a-sweep.nc --json")[0]["members"] == facts["members"]


THREE = "sweep a.toml --over height=0.5,0.7,1 --set sweep.batch_size=1"


def cut_writes(monkeypatch, error, *, complete):
    """The first write of a result goes well. Later ones raise `error`, `complete` or not."""
    attempts, replace = itertools.count(), os.replace

    def attempt(source, target, **options):
        is_cut = str(target).endswith(".nc") and next(attempts) > 0
        if complete or not is_cut:
            replace(source, target, **options)
        if is_cut:
            raise error

    monkeypatch.setattr(os, "replace", attempt)


def test_an_interrupted_sweep_counts_the_members_in_its_file(logkg, monkeypatch):
    def saved():
        return int((xr.load_dataset("a-sweep.nc")["status"] != "pending").sum())

    with monkeypatch.context() as patch:
        cut_writes(patch, KeyboardInterrupt, complete=False)
        out, err = logkg(THREE, 130)
    assert (out, saved()) == ("", 0)
    assert "saved: 0 of the 3 members. Continue it with `logkg resume a-sweep.nc`." in err

    with monkeypatch.context() as patch:
        cut_writes(patch, KeyboardInterrupt, complete=True)
        _, err = logkg(f"{THREE} --overwrite", 130)
    assert saved() > 0
    assert f"saved: {saved()} of the 3 members." in err

    # The members in the file are now those of an earlier sweep.
    monkeypatch.setattr(lk, "sweep", lambda **_: press_ctrl_c())
    assert logkg(f"{THREE} --overwrite", 130)[1] == "logkg: Interrupted. No member is saved.\n"


def test_an_interrupted_sweep_with_no_file_prints_its_finished_members(logkg, monkeypatch):
    whole, _ = logkg(f"{THREE} --no-output")

    def sweep(*, over, sweep=lk.sweep, **keywords):
        dataset = sweep(over=over, **keywords)
        dataset["status"] = dataset["status"].where(dataset["height"] < 1, "pending")
        raise lk.Interrupted("Interrupted.", dataset)

    monkeypatch.setattr(lk, "sweep", sweep)
    out, err = logkg(f"{THREE} --no-output", 130)
    assert [row.split() for row in out.splitlines()] == [r.split() for r in whole.splitlines()[:3]]
    assert "No member is saved." in err


def test_a_full_disk_does_not_cost_the_finished_members(logkg, monkeypatch):
    whole = logkg(f"{THREE} --no-output --json")[0]["members"]
    cut_writes(monkeypatch, OSError(errno.ENOSPC, "No space left"), complete=False)
    facts, err = logkg(f"{THREE} --json", 5)
    finished = [member for member in facts["members"] if member["status"] != "pending"]
    assert finished
    assert all(member in whole for member in finished)
    assert facts["output"] is None
    assert "a-sweep.nc: No space left" in err

    # With no member finished, those of the last command must not be printed.
    assert logkg(f"{THREE} -o b.nc", 5)[0] == ""
