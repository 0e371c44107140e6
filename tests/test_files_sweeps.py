"""Sweeps that keep their members as they go."""

import importlib
import os

import jax
import numpy as np
import pytest
import xarray as xr
from cases import lump
from filed import SCHEME, ended_after, no_trial  # noqa: F401

import logkg_jax as lk
from logkg_jax.files import sweep_output
from logkg_jax.files.api import describe, load, read_notes, save
from logkg_jax.studies.sweeping import cohort

pytestmark = pytest.mark.usefixtures("no_trial")


def measure(scale):
    return lambda sol: {"mean": scale * sol.u[-1].mean(), "count": sol.stats["steps"] + 2**60}


def sweep(problem=None, scheme=SCHEME, **changes):
    over = {"lam": [-0.5, np.nan, -0.3, -0.2]}
    arguments = {"over": over, "measure": measure(1j), "t_final": 0.2, "dt": 0.1, **changes}
    return lk.sweep(problem or lump(), scheme, batch_size=1, devices=jax.devices()[:1], **arguments)


def test_a_sweep_skips_its_finished_members(tmp_path, monkeypatch):
    path = tmp_path / "run.nc"
    expected, module = sweep(), importlib.import_module("logkg_jax.studies.sweeping.sweep")
    with ended_after(2, module=module), pytest.raises(lk.Interrupted):
        sweep(output=path, notes={"a": "b"})
    assert load(path)["status"].values.tolist() == ["ok", "invalid_input", "pending", "pending"]
    assert "unfinished: 2 of 4 members" in describe(path)

    ran, run = [], cohort.Runner.run
    monkeypatch.setattr(cohort.Runner, "run", lambda *args: ran.extend(args[1]) or run(*args))
    for result in (sweep(output=path), sweep(output=path), load(path)):
        xr.testing.assert_identical(result, expected)
    assert ran == [2, 3]
    assert read_notes(path) == {"a": "b"}
    assert os.listdir(path.parent) == ["run.nc"]

    for part, changes in {
        "values": {"over": {"lam": [-0.5]}},
        "scheme": {"scheme": lk.Leapfrog(order=4)},
        "times": {"t_final": 0.3},
        "problem": {"problem": lump(amplitude=0.9)},
        "measure": {"measure": measure(2j)},
    }.items():
        with pytest.raises(
            FileExistsError, match=f"run.nc is from a sweep that differs in its {part}"
        ):
            sweep(output=path, **changes)

    # Another release cannot compare functions, but still knows numbers and fields.
    monkeypatch.setattr(sweep_output, "release", lambda: "later")
    with pytest.warns(UserWarning, match="cannot be compared"):
        xr.testing.assert_identical(sweep(output=path, measure=measure(2j)), expected)
    with pytest.raises(FileExistsError, match="differs in its problem"):
        sweep(lump(amplitude=1 + 1e-9), output=path)
    save(lump(), path)
    with pytest.raises(FileExistsError, match="not the output of a sweep"):
        sweep(output=path)
