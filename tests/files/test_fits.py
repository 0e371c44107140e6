"""Fits with several experiments, `observe`, a prior or a module, in files."""

import dataclasses

import jax
import numpy as np
import pytest
import xarray as xr

import logkg_jax as lk
from made_up_fits import learned, problem_on, result_of, traces, two_experiments

pytestmark = pytest.mark.usefixtures("no_trial")


def reloaded(result, path):
    result.save(path)
    return lk.load(path)


def test_several_experiments_come_back_whole(path):
    result = two_experiments()
    loaded = reloaded(reloaded(result, path), path)
    names = ("values", "stderr", "_bias", "prior", "residuals", "prediction", "observe_names")
    for name in names:
        np.testing.assert_equal(getattr(loaded, name), getattr(result, name))
    for found, expected in zip(loaded.experiments, result.experiments, strict=True):
        np.testing.assert_equal(vars(found.observations), vars(expected.observations))
        np.testing.assert_equal(*(x.problem.equation.parameters for x in (found, expected)))
        assert repr(found.problem.grid) == repr(expected.problem.grid)
    assert loaded.history.equals(result.history)
    assert repr(loaded) == repr(result)
    assert "grid[1]" in lk.describe(path)
    with xr.open_dataset(path, engine="h5netcdf") as file:
        assert file["value_m2"].dims == ("experiment_0_x",)
        assert file["value_u0[1]"].experiment_1_r[-1] == 5


def test_a_list_of_one_experiment_stays_a_list(path):
    assert reloaded(result_of((problem_on(),), (traces(),), {"lam": -0.5}), path).has_experiments


@pytest.mark.parametrize(
    ("changes", "version"),
    [
        ({"amplitudes": (0.1, 2.0)}, 1),
        ({"observe_names": ("f",)}, 2),
        ({"prior": {"lam": (0.0, 1.0)}}, 2),
    ],
)
def test_only_what_an_older_release_would_misread_needs_format_2(path, changes, version):
    loaded = reloaded(result_of(problem_on(), traces(), {"lam": -0.5}, **changes), path)
    assert {name: getattr(loaded, name) for name in changes} == changes
    assert f"{version}, written by" in lk.describe(path)


def test_a_module_is_kept_as_its_arrays(path):
    result = learned()
    result = dataclasses.replace(
        result, prior={"net": (result.values["net"], result.stderr["net"])}
    )
    vars(result)["prediction"] = result.observations.u
    loaded = reloaded(result, path)
    assert loaded.values["net"]["layers"][0]["weight"] == 2
    np.testing.assert_allclose(
        np.hstack([*map(np.ravel, jax.tree.leaves(loaded.prior["net"][1]))]), [0.03, 0.02]
    )
    assert "up to 2, median error 0.02" in repr(loaded)
