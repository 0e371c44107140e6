"""Sweeps and batches, on one device and on four."""

import contextlib
import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_close, compilations, lump, press_ctrl_c, rough

import logkg_jax as lk

OVER = {"eps": [0.1, 1e-6], "dt": [0.5, 0.1, 0.05], "cells": [8, 24, 48]}
OPTIONS = {
    "t_final": 1,
    "saveat": lk.SaveAt(every=3),
    "record": {
        "probes": lk.Record(lk.Probes([0.3, 7.9]), ts=[0.77, 0.1]),
        "norm": lk.Record(lambda problem, state: problem.grid.integrate(abs(state.u) ** 2)),
    },
}
IMPLICIT = lk.CNFD(start="implicit")


def spinning():
    return lump().replace(v0=lambda x: 0.8j * np.exp(-(x**2) / 2))


def everything(sol):
    return {
        "sums": jnp.stack([sol.u.mean(), sol.v[1].max(), sol.state.u.sum(), sol.t.mean()]),
        "invariants": jnp.stack([sol.energy[-1], sol.charge[-1]]),
        "probes": sol.records["probes"].values,
        "norm": sol.records["norm"].values.mean(),
        "count": sol.stats["steps"] + len(sol.t),
        "spacing": sol.problem.grid.spacing[0] * sol.problem.equation.eps,
    }


def one_device():
    return jax.devices()[:1]


def peak(sol):
    return {"peak": abs(sol.u[-1]).max()}


def small_sweep(problem=None, **options):
    settings = {"t_final": 1, "dt": 0.1, "measure": peak, "devices": one_device(), **options}
    return lk.sweep(lump() if problem is None else problem, lk.SIEFD(), **settings)


@pytest.mark.parametrize("strategy", ["grouped", "tiled"])
@pytest.mark.parametrize(("devices", "batch_size"), [(1, None), (4, 4)])
@rough
def test_each_member_equals_its_own_solve(strategy, devices, batch_size):
    with compilations() as compiled:
        runs = lk.sweep(
            spinning(),
            IMPLICIT,
            over=OVER,
            measure=everything,
            strategy=strategy,
            devices=jax.devices()[:devices],
            batch_size=batch_size,
            **OPTIONS,
        )
    assert compiled.count("jit(march_cohort)") == {"tiled": 1, "grouped": 3}[strategy]
    assert runs["ok"].dims == ("eps", "dt", "cells")
    assert runs["ok"].all()
    assert runs["energy_drift"].max() < 1e-14
    for eps, dt, cells in np.ndindex(2, 3, 3):
        member = runs.isel(eps=eps, dt=dt, cells=cells)
        problem = spinning().replace(eps=member.eps.item(), cells=member.cells.item())
        alone = lk.solve(problem, IMPLICIT, dt=member.dt.item(), **OPTIONS)
        for name, value in jax.jit(everything)(alone).items():
            assert_close(member[name], value, 1e-12)


def test_tiles_stay_identical_where_longer_waves_would_grow():
    # This condensate breaks up in a box of length 7, but is stable in its own, of length 1.
    initial = lk.InitialData(lambda x, y: 1 + 1e-3 * np.cos(2 * np.pi * x + 1) + 0 * y, 1j)
    problem = lk.Problem(lk.LogKG(-1, 0), lk.Grid((0, 1), (5, 3)), initial)
    scheme = lk.CNFD(lk.Newton(preconditioner="fft"), start="implicit")
    over, options = {"cells": [(5, 3), (35, 3)]}, {"t_final": 200, "dt": 0.1, "strategy": "tiled"}
    runs = lk.sweep(problem, scheme, over=over, measure=peak, devices=one_device(), **options)
    assert runs["peak"].sel(cells="(5, 3)").item() == pytest.approx(1, abs=0.01)


def test_a_function_with_any_python_in_it_and_tuple_keys():
    def problem(height, wall):
        grid = lk.Grid((-8, 8), 64, boundary=wall)
        initial = lk.InitialData(lambda x: float(height) * np.exp(-(x**2)))
        return lk.Problem(lk.LogKG(-0.5, 0.05), grid, initial)

    over = {
        "wall": ["periodic", "dirichlet"],
        ("height", "lam", "t_final"): [(1, -1, 1), (2, 0, 0.5)],
    }
    runs = small_sweep(problem, over=over, t_final=None)
    assert runs["peak"].dims == ("wall", "height_lam_t_final")
    assert runs.to_dataframe()["height"].tolist() == [1, 2, 1, 2]
    alone = lk.solve(problem(2, "dirichlet").replace(lam=0), lk.SIEFD(), t_final=0.5, dt=0.1)
    assert_close(runs["peak"].sel(wall="dirichlet", height=2), peak(alone)["peak"], 1e-13)


def test_failed_members_leave_the_others_untouched():
    over = {("lam", "dt"): [(-0.5, 0.1), (np.nan, 0.1), (-1e3, 0.1), (-0.5, 0.5), (-1, 0.05)]}
    runs = small_sweep(over=over, dt=None, devices=jax.devices()[:2])
    assert runs["status"].values.tolist() == ["ok", "invalid_input", "not_unique", "unstable", "ok"]
    assert np.isnan(runs[["peak", "energy_drift"]].to_dataarray()[:, 1:4]).all()
    assert runs["failed_step"][[0, 1, 3]].values.tolist() == [-1, 0, 0]
    alone = lk.solve(lump(lam=-1), lk.SIEFD(), t_final=1, dt=0.05)
    assert_close(runs["peak"][-1], peak(alone)["peak"], 1e-13)
    with pytest.raises(lk.SolverError, match=r"3 of 5 members failed.*'lam': nan"):
        small_sweep(over=over, dt=None, devices=jax.devices()[:2], throw=True)


def test_no_measure_of_a_failed_member_is_plausible():
    over = {("dt", "cells"): np.array([(0.1, 64), (0.5, 64)])}
    runs = small_sweep(over=over, dt=None, measure=lambda sol: jnp.argmax(sol.u[-1]))
    assert np.isnan(runs["measure"]).values.tolist() == [False, True]


def test_a_member_that_cannot_be_built_is_reported():
    with pytest.warns(UserWarning, match="1 of the 2 members .* eps must be zero or positive"):
        runs = small_sweep(lump, over={"eps": [-1, 0.1]})
    assert runs["status"].values.tolist() == ["invalid_input", "ok"]
    assert np.isnan(runs["peak"]).values.tolist() == [True, False]


def test_ctrl_c_keeps_the_finished_members(monkeypatch, capsys):
    @contextlib.contextmanager
    def pressing_ctrl_c(*_):
        yield lambda done: done == 4 and press_ctrl_c()

    options = {"over": {"lam": np.linspace(-1, 0, 7)}, "batch_size": 2}
    whole = small_sweep(progress=True, **options)
    assert "7/7" in capsys.readouterr().err
    module = importlib.import_module("logkg_jax.studies.sweeping.sweep")
    monkeypatch.setattr(module, "progress_bar", pressing_ctrl_c)
    with pytest.raises(lk.Interrupted, match="4 of 7") as caught:
        small_sweep(**options)
    partial = caught.value.solution
    assert partial.isel(lam=slice(4)).equals(whole.isel(lam=slice(4)))
    assert (partial["status"][4:] == "pending").all()
    assert np.isnan(partial["peak"][4:]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": {"epsilon": [1]}}, "name in over .* Did you mean 'eps'"),
        ({"over": {"eps": []}}, r"over\['eps'\] must have at least one value"),
        ({"over": {("lam", "eps"): [(1, 2), (3,)]}}, r"must be 2 values, but was \(3,\)"),
        ({"over": {"lam": [1], ("lam", "eps"): [(1, 2)]}}, "'lam' is repeated"),
        ({"over": {"dt": [0.1, 0.3]}, "dt": None}, "dt must divide t_final"),
        ({"over": {"dt": [0.1]}}, "dt must be given once"),
        (
            {"over": {"cells": [8, 16]}, "measure": lambda s: {"end": s.u[-1]}},
            "'end' must have one",
        ),
        ({"over": {"lam": [1]}, "measure": lambda s: {"lam": 1}}, "'lam' needs another name"),
        ({"over": {"cells": [8, 12]}, "strategy": "tiled"}, "must each divide the largest"),
        ({"over": {"lam": [1]}, "devices": []}, "devices must be"),
    ],
)
def test_refused_before_any_work(options, message):
    with compilations() as compiled, pytest.raises(ValueError, match=message):
        small_sweep(**options)
    assert not any("cohort" in name for name in compiled)


@pytest.mark.parametrize("devices", [1, 2])
def test_an_ensemble_can_be_differentiated(devices):
    def total(lams, height):
        problem = lump().replace(u0=height * lump().initial.u0)
        over = {"lam": lams, "dt": np.linspace(0.05, 0.1, 5)}
        batch = lk.solve_batch(
            problem, lk.CNFD(), over=over, steps=6, devices=jax.devices()[:devices]
        )
        return jnp.sum(batch.u[:, -1] ** 2)

    def plain(lams, height):
        problems = [lump().replace(lam=lam, u0=height * lump().initial.u0) for lam in lams]
        runs = [
            lk.solve(p, lk.CNFD(), dt=dt, steps=6)
            for p, dt in zip(problems, np.linspace(0.05, 0.1, 5), strict=True)
        ]
        return sum(np.sum(np.asarray(run.u)[-1] ** 2) for run in runs)

    lams, change = np.linspace(-1, 0, 5), 1e-5 * np.arange(1, 6)
    value, (by_lams, by_height) = jax.jit(jax.value_and_grad(total, (0, 1)))(lams, 1.0)
    assert_close(value, plain(lams, 1), 1e-13)
    assert_close(by_lams @ change, (plain(lams + change, 1) - plain(lams - change, 1)) / 2, 1e-7)
    assert_close(by_height, (plain(lams, 1 + 1e-5) - plain(lams, 1 - 1e-5)) / 2e-5, 1e-7)
