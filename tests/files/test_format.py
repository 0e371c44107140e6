"""Files of format 1, which every release must open. Never write them again."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import logkg_jax as lk
from cases import assert_close
from filed import options, unbroken
from logkg_jax.files.api import describe, load, read_notes, save
from logkg_jax.files.problems import scheme_settings

FIXTURES = Path(__file__).parents[1] / "format_1"
pytestmark = pytest.mark.usefixtures("no_trial")


def holds(found, wanted):
    """Whether the settings `found` have all that is `wanted`. A later release may add to them."""
    if isinstance(wanted, dict):
        return all(key in found and holds(found[key], each) for key, each in wanted.items())
    if isinstance(wanted, list):
        return len(found) == len(wanted) and all(map(holds, found, wanted))
    return found == wanted


@pytest.mark.parametrize("name", sorted(path.name for path in FIXTURES.glob("*.nc")))
def test_nothing_is_lost_or_changed_by_loading(tmp_path, name):
    save(load(FIXTURES / name), tmp_path / name)
    old, new = (xr.load_dataset(folder / name) for folder in (FIXTURES, tmp_path))
    for key, variable in old.variables.items():
        assert (new[key].dims, new[key].dtype) == (variable.dims, variable.dtype)
        if name == "problem.nc" and key in ("u0", "v0"):  # These are computed from the states.
            assert_close(new[key], variable, 1e-13)
        else:
            np.testing.assert_array_equal(new[key], variable, key)
    before, after = (json.loads(each.attrs["settings"]) for each in (old, new))
    # These describe the file or the call that wrote it, not the result.
    for key in ("variables", "plan", "call", "exact"):
        before.pop(key, None)
    assert holds(after, before)


# u and v at one node after 7 steps of an unbroken run. The files have the first 4.
LATER = {
    "cnfd": (0.25116497613636973, 0.7656864450104066),
    "siefd": (
        -0.518217906001739 - 0.07628260848563247j,
        0.053466615977435704 - 0.1812783276482921j,
    ),
    "discrete_gradient": (0.957849383354187, -1.0963234901428223),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LATER)
def test_each_schemes_state_and_each_exact_state_keeps_its_meaning(name):
    run = load(FIXTURES / f"{name}.nc")
    tolerance = 100 * np.finfo(run.u.dtype).eps
    assert_close(run.problem.initial_fields(), (run.u[0], run.v[0]), tolerance)
    state, step = run.state, jax.jit(lambda state: run.scheme.step(run.problem, state, run.dt))
    for _ in range(3):
        state = step(state)
    assert (state.step, state.status.cause) == (7, lk.Cause.OK)
    assert_close([np.ravel(state.u)[6], np.ravel(state.v)[6]], LATER[name], tolerance)


def test_norms_and_failures_keep_their_names():
    size = (run := load(FIXTURES / "cnfd.nc")).records["size"]
    assert size.t.tolist() == [0, 0.25]
    assert size.values.linf[0] == np.abs(run.u[0]).max() == 0.75
    failed = load(FIXTURES / "failed.nc")
    assert (failed.status.cause, failed.status.step) == (lk.Cause.RUNAWAY, 364)
    stored = "ok invalid_input unstable unconverged not_unique overflow underflow runaway"
    assert {*stored.split()} <= {cause.name.lower() for cause in lk.Cause}


def test_a_run():
    run = load(FIXTURES / "run.nc")
    assert run.t.tolist() == [0, 0.5, 1]
    assert (run.u[-1, 32], run.energy[0]) == (0.1327947951812158, 3.9841084250276353)
    assert run.records["peak"].values["parts"][1][0][-1] == 1j
    assert (run.scheme, run.problem.equation.eps, run.stats["steps"]) == (lk.Leapfrog(), 0.05, 10)
    assert list(read_notes(FIXTURES / "run.nc")) == ["about"]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "end"), [("run.nc", {"t_final": 2.3}), ("cut_off.nc", {})])
def test_runs_are_resumed(tmp_path, name, end):
    folder = shutil.copytree(FIXTURES, tmp_path / "copy")
    resumed = lk.resume(folder / name, **end, **options())
    assert_close(resumed.t, unbroken().t, 0)
    assert_close(resumed.u, unbroken().u, 1e-13)


def test_a_sweep():
    runs = load(FIXTURES / "sweep.nc")
    assert runs["top"].sel(lam=-0.25).values.tolist() == [0.2953088129160401, 0.29478060594011285]
    assert runs["phase"][0, 0] == 0.9911957208263078 + 0.13240484513648307j
    assert runs["positive"].dtype == bool
    assert runs["eps"].values.tolist() == [0.05, 0.01]
    assert "4 of 4 members (4 ok)" in describe(FIXTURES / "sweep.nc")


def test_a_fit_and_its_observations():
    fit = load(FIXTURES / "fit.nc")
    assert (fit.values, fit.stderr) == ({"lam": -0.50110722686866}, {"lam": 0.0020577107334039148})
    assert "reduced χ² 0.7759 on 19 values" in describe(FIXTURES / "fit.nc")
    path = FIXTURES / "observations.nc"
    for seen in (fit.observations, load(path), lk.Observations.read(path)):
        assert seen.u[0].tolist() == [0.990209289937805, 0.614091424139942]
        assert np.isnan(seen.u[3, 1])
        assert np.all(seen.sigma == 0.001)


def test_a_fitted_field():
    fit = load(FIXTURES / "fit_field.nc")
    assert fit.values["u0"][4] == pytest.approx(0.999999592, abs=1e-9)
    assert fit.stderr["u0"][4] == pytest.approx(0.00665866068, abs=1e-11)
    assert (fit.method, fit.smoothness, fit.converged) == ("lbfgs", {"u0": 1e-3}, True)


def test_a_convergence_table():
    study = load(FIXTURES / "convergence.nc")
    assert study["l2"].tolist() == [1.0780071165379928e-05, 2.562862812534308e-06]
    assert study.variable == "dt"


def test_a_problem():
    problem = load(FIXTURES / "problem.nc")
    (_, ball), (weight, pulson) = problem.initial.terms
    assert (ball.omega, ball.center.tolist(), ball.velocity, ball.phase) == (0.8, [1, 0], 0.1, 0.3)
    assert (weight, pulson.amplitude, problem.damping) == (-0.5j, 0.7, 0.25)
    assert (problem.grid.boundary, problem.grid.laplacian) == (("periodic", "neumann"), "fd4")
    assert "Source(not kept)" in describe(FIXTURES / "problem.nc")


NEWTON = '"newton": {"iterations": null, "linear_iterations": null, "preconditioner": "auto"}'


@pytest.mark.parametrize(
    ("scheme", "arguments"),
    [
        (lk.CNFD(), f'{NEWTON}, "start": "auto"'),
        (lk.SIEFD(), NEWTON),
        (lk.DiscreteGradient(4), f'"order": 4, {NEWTON}'),
        (lk.Leapfrog(), '"order": 2'),
    ],
)
def test_a_scheme_has_the_settings_by_whose_digest_saved_sweeps_know_it(scheme, arguments):
    expected = f'{{"type": "{type(scheme).__name__}", {arguments}}}'
    assert json.dumps(scheme_settings(scheme)) == expected
