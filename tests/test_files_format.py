"""Files of format 1, which every release must open. Never write them again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from cases import assert_close
from filed import no_trial, options, unbroken  # noqa: F401

import logkg_jax as lk
from logkg_jax.files.api import describe, load, read_notes

FIXTURES = Path(__file__).with_name("format_1")
pytestmark = pytest.mark.usefixtures("no_trial")


def test_a_run():
    run = load(FIXTURES / "run.nc")
    assert run.t.tolist() == [0, 0.5, 1]
    assert (run.u[-1, 32], run.energy[0]) == (0.1327947951812158, 3.9841084250276353)
    assert run.records["peak"].values["parts"][1][0][-1] == 1j
    assert (run.scheme, run.problem.equation.eps, run.stats["steps"]) == (lk.Leapfrog(), 0.05, 10)
    assert list(read_notes(FIXTURES / "run.nc")) == ["about"]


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
