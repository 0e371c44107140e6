"""The keyword `engine`: it reaches every loop, results say which ran, and resumed work keeps it."""

import importlib
import os
import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import logkg_jax as lk
from cases import lump
from filed import SCHEME, ended_after, interrupt, options, solve, unbroken
from logkg_jax.fitting import forward
from logkg_jax.sweeping.batch import Batch
from swept import small_sweep

FIXTURES = Path(__file__).parents[1] / "format_1"
DATA = lk.Observations([0.5, 1.0], [0.0], [[0.9], [0.5]], 0.1)
LAMS = {"lam": [-0.5, -0.3]}
pytestmark = [
    pytest.mark.usefixtures("no_trial"),
    pytest.mark.skipif(jax.default_backend() != "cpu", reason="the fused engine needs a CPU"),
]


def problem(laplacian="fd2"):
    """No other test has this shape, so its loops are yet to be traced."""
    grid = lk.Grid((-8, 8), 58, laplacian=laplacian)
    return lk.Problem(lump().equation, grid, lk.InitialData(lambda x: np.exp(-(x**2) / 2)))


def cannot_serve(monkeypatch):
    monkeypatch.setattr("logkg_jax.stepping.engine_choice._why_not_fused", lambda *_: "of a GPU")


@pytest.mark.parametrize(("engine", "cause"), [("fuzed", "'fused'"), ("fused", "spectral")])
@pytest.mark.parametrize("name", ["solve", "solve_batch", "sweep", "convergence", "fit"])
def test_a_bad_word_or_an_engine_that_cannot_serve_is_refused(tmp_path, name, engine, cause):
    timing, path = {"t_final": 1, "dt": 0.1}, tmp_path / "run.nc"
    keywords = {
        "solve": {**timing, "output": path},
        "solve_batch": {**timing, "over": LAMS},
        "sweep": {**timing, "over": LAMS, "output": path},
        "convergence": {"t_final": 1, "over": {"dt": [0.1, 0.05]}, "reference": {"dt": 0.01}},
        "fit": {"dt": 0.1, "observations": DATA, "guess": {"lam": -0.5}},
    }[name]
    with pytest.raises(ValueError, match=f"engine.*{cause}"):
        getattr(lk, name)(problem("spectral"), SCHEME, engine=engine, **keywords)
    assert os.listdir(tmp_path) == []


def test_convergence_refuses_before_its_fine_run(monkeypatch):
    monkeypatch.setattr(importlib.import_module("logkg_jax.studies.errors"), "solve", None)
    keywords = {"over": {"dt": [1, 0.5]}, "reference": {"dt": 0.01}, "t_final": 1}
    with pytest.raises(ValueError, match="takes FFTs"):
        lk.convergence(lump(cells=2048), lk.CNFD(), engine="fused", **keywords)


def test_a_solution_keeps_the_name_of_its_engine(tmp_path):
    run, path = unbroken(), tmp_path / "run.nc"
    run.save(path)
    for same in (run, lk.load(path), pickle.loads(pickle.dumps(run)), jax.tree.map(np.array, run)):
        assert same.engine == "fused"
    assert ["engine", "fused"] in [line.split() for line in lk.describe(path).splitlines()]
    attributes = xr.load_dataset(path).attrs
    assert (attributes["engine"], attributes["logkg_format"]) == ("fused", 1)
    assert lk.load(FIXTURES / "run.nc").engine == lk.load(FIXTURES / "fit.nc").engine == "xla"


@pytest.mark.slow
def test_a_resumed_solution_keeps_its_engine_where_that_can_serve(monkeypatch):
    first = solve(engine="xla", t_final=1)
    kept, changed = (lk.resume(first, steps=2, engine=each) for each in ("auto", "fused"))
    assert (first.engine, kept.engine, changed.engine) == ("xla", "xla", "fused")
    assert lk.resume(lk.concatenate(first, changed), steps=2).engine == "fused"
    cannot_serve(monkeypatch)
    assert lk.resume(changed, steps=2).engine == "xla"
    with pytest.raises(ValueError, match="of a GPU"):
        lk.resume(changed, steps=2, engine="fused")


@pytest.mark.slow
@pytest.mark.usefixtures("short_chunks")
def test_a_resumed_file_keeps_its_engine(tmp_path):
    path = tmp_path / "run.nc"
    assert interrupt(path, engine="xla").engine == "xla"
    assert lk.resume(path, **options()).engine == "xla"
    with pytest.raises(ValueError, match="engine must be"):
        lk.resume(path, engine="fast")
    assert lk.resume(path, steps=2, engine="fused", **options()).engine == "fused"
    assert lk.resume(path, steps=2, **options()).engine == lk.load(path).engine == "fused"


@pytest.fixture
def stepped_by(monkeypatch):
    """The engines of the specs with which sweeps and fits enter the loop."""
    engines, spec, engine_of = set(), Batch.spec, forward.engine_of

    def noted(spec):
        engines.add(spec.engine)
        return spec

    monkeypatch.setattr(Batch, "spec", lambda *arguments: noted(spec(*arguments)))
    monkeypatch.setattr(forward, "engine_of", lambda spec: engine_of(noted(spec)))
    return engines


@pytest.mark.slow
def test_each_structure_of_a_sweep_gets_the_engine_that_can_serve_it(stepped_by):
    assert small_sweep(problem(), over=LAMS).attrs["engine"] == "fused"
    assert stepped_by == {"fused"}
    runs = small_sweep(
        problem,
        over={"laplacian": ["fd2", "spectral"]},
        measure=lambda sol: sol.engine == "fused",
    )
    assert (runs["measure"].values.tolist(), runs.attrs["engine"]) == ([True, False], "fused, xla")
    assert stepped_by == {"fused", "xla"}


@pytest.mark.slow
def test_a_sweep_goes_on_with_its_engine(tmp_path, monkeypatch):
    def sweep(name, **changes):
        return small_sweep(over=LAMS, batch_size=1, output=tmp_path / name, **changes)

    for engine in ("xla", "fused"):
        cut_off = ended_after(1, module=importlib.import_module("logkg_jax.sweeping.sweep"))
        with cut_off, pytest.raises(lk.Interrupted):
            sweep(f"{engine}.nc", engine=engine)
        shutil.copy(tmp_path / f"{engine}.nc", tmp_path / f"{engine}_copy.nc")
        assert sweep(f"{engine}.nc").attrs["engine"] == engine
    assert sweep("xla.nc", engine="fused").attrs["engine"] == "xla"
    assert sweep("xla_copy.nc", engine="fused").attrs["engine"] == "fused, xla"
    cannot_serve(monkeypatch)
    assert sweep("fused_copy.nc").attrs["engine"] == "fused, xla"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::logkg_jax.FitWarning")
@pytest.mark.parametrize(("engine", "expected"), [("auto", "fused"), ("xla", "xla")])
def test_all_runs_of_a_fit_have_its_engine(tmp_path, stepped_by, engine, expected):
    keywords = {"guess": {"lam": -0.5}, "dt": 0.1, "strict": False, "engine": engine}
    result = lk.fit(problem(), SCHEME, DATA, **keywords)
    result.save(tmp_path / "fit.nc")
    assert np.isfinite(result.prediction).all()
    assert {result.engine, lk.load(tmp_path / "fit.nc").engine, *stepped_by} == {expected}
