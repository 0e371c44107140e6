"""How the package behaves in its process: imports, settings, compilations, progress and Ctrl-C."""

import ast
import contextlib
import gc
import importlib
import subprocess
import sys
import time
import weakref
from pathlib import Path

import jax
import numpy as np
import pytest

import logkg_jax as lk
from cases import compilations, lump, press_ctrl_c, rough, run_python
from logkg_jax.base import progress
from logkg_jax.stepping import chunks, run


@pytest.mark.slow
def test_import_changes_no_setting_and_starts_no_backend():
    printed = run_python("""
        import sys, jax
        before = dict(jax.config.values)
        from logkg_jax import *
        assert {name: jax.config.values[name] for name in before} == before
        heavy = {"h5py", "matplotlib", "openpyxl", "optax", "pandas", "tqdm", "xarray"}
        assert "logkg_jax.solving.solve" in sys.modules
        assert not heavy & set(sys.modules), heavy & set(sys.modules)
        jax.config.update("jax_num_cpu_devices", 3)
        print(jax.device_count())
    """)
    assert printed == "3\n"


def test_type_checkers_see_the_names_that_are_imported_on_first_use():
    tree = ast.parse(Path(lk.__file__).read_text("utf-8"))
    declared = {
        alias.asname: getattr(importlib.import_module(node.module), alias.name)
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("logkg_jax")
        for alias in node.names
    }
    assert declared == {name: getattr(lk, name) for name in lk.__all__}
    assert {*declared, "__version__"} == set(dir(lk))
    assert not hasattr(lk, "solver")


@pytest.mark.slow
def test_float64_off_is_an_error_that_shows_the_fix_and_rounds_nothing():
    printed = run_python("""
        import jax, jax.numpy as jnp, numpy as np
        import logkg_jax as lk

        grid = lk.Grid((-8, 8), 60)
        problem = lk.Problem(lk.LogKG(-0.1, 0.1), grid, lk.InitialData(lambda x: jnp.exp(-x**2)))
        data, clock = lk.Observations([1], [0], [[1]]), {"dt": 0.1, "steps": 1}
        for call in (
            lambda: lk.solve(problem, lk.Leapfrog(), **clock),
            lambda: lk.sweep(problem, lk.Leapfrog(), over={"lam": [0]}, **clock),
            lambda: lk.solve_batch(problem, lk.Leapfrog(), over={"lam": [0]}, **clock),
            lambda: lk.fit(problem, lk.Leapfrog(), data, guess={"lam": 0}, dt=0.1),
        ):
            try:
                call()
            except ValueError as error:
                print(error)
        assert lk.solve(problem, lk.Leapfrog(), dt=0.1, steps=1, dtype=jnp.float32).ok
        jax.config.update("jax_enable_x64", True)
        sol = lk.solve(problem, lk.Leapfrog(), dt=0.1, steps=1)
        assert abs(sol.u[0] - np.exp(-grid.coords[0] ** 2)).max() < 1e-15
    """)
    assert printed.count('jax.config.update("jax_enable_x64", True)') == 4


@pytest.mark.slow
@rough
def test_new_numbers_grids_and_lambdas_compile_and_keep_nothing():
    def call(i):
        initial = lk.InitialData(lambda x: np.exp(-i * x**2))
        problem = lk.Problem(lk.LogKG(-0.1 * i, 0.01 * i), lk.Grid((-8, 8 + i), 31), initial)
        record = {"middle": lk.Record(lambda problem, state: state.u[15])}
        saveat = lk.SaveAt(every=i)
        lk.solve(problem, lk.CNFD(), dt=0.1 / i, steps=10 + i, saveat=saveat, record=record)
        return weakref.ref(initial.u0), weakref.ref(record["middle"].fn)

    with compilations() as first:
        call(1)
    gc.collect()
    arrays = len(jax.live_arrays())
    with compilations() as later:
        functions = [each for i in range(2, 21) for each in call(i)]
    gc.collect()
    assert first
    assert later == []
    assert len(jax.live_arrays()) <= arrays
    assert [each() for each in functions if each()] == []


def test_progress_goes_to_standard_error_on_request(capsys):
    lk.solve(lump(), lk.CNFD(), dt=0.1, steps=7)
    assert capsys.readouterr() == ("", "")
    lk.solve(lump(), lk.CNFD(), dt=0.1, steps=7, progress=True)
    assert "7/7" in capsys.readouterr().err


def test_a_long_run_shows_progress_unasked_only_if_it_is_watched(monkeypatch, capsys):
    def shows_a_bar():
        lk.solve(lump(), lk.CNFD(), dt=0.1, steps=7)
        return "/7" in capsys.readouterr().err

    # A script may import this, and is no notebook for that.
    importlib.import_module("ipykernel.kernelapp")
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    assert not shows_a_bar()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert shows_a_bar()


@pytest.mark.parametrize(
    "saveat", [None, lk.SaveAt(every=1000), lk.SaveAt(ts=[900.0, 0.5, 0.25])], ids=range(3)
)
def test_ctrl_c_keeps_the_frames_and_can_be_resumed(monkeypatch, saveat):
    @contextlib.contextmanager
    def pressing_ctrl_c(*_):
        yield lambda done: press_ctrl_c()

    with monkeypatch.context() as patch:
        patch.setattr(run, "progress_bar", pressing_ctrl_c)
        with pytest.raises(lk.Interrupted, match="can be resumed") as caught:
            lk.solve(lump(), lk.CNFD(), t_final=1000, dt=0.001, saveat=saveat)
    partial = caught.value.solution
    assert partial.status.cause is lk.Cause.UNFINISHED
    steps = int(partial.stats["steps"])
    assert 500 < steps < 10**5

    reached = lk.SaveAt(ts=[0.5, 0.25]) if saveat and saveat.ts is not None else saveat
    planned = lk.solve(lump(), lk.CNFD(), steps=steps, dt=0.001, saveat=reached)
    assert np.array_equal(partial.t, planned.t)
    assert np.array_equal(partial.u, planned.u)
    assert partial.energy_drift == planned.energy_drift
    assert np.array_equal(lk.resume(partial, steps=9).u, lk.resume(planned, steps=9).u)


@pytest.mark.parametrize("chunks_done", range(1, 6))
def test_ctrl_c_on_a_large_grid_keeps_the_listed_times_of_its_last_step(monkeypatch, chunks_done):
    presses = iter([lambda: None] * (chunks_done - 1) + [press_ctrl_c])
    bar = contextlib.nullcontext(lambda done: next(presses)())
    monkeypatch.setattr(run, "progress_bar", lambda *_: bar)
    monkeypatch.setattr(chunks, "_MAX_BLOCKS", 1)
    ts = np.arange(9) / 8
    options = {"saveat": lk.SaveAt(ts=ts), "record": {"u": lk.Record(lk.Probes([0.0]), ts=ts)}}
    with pytest.raises(lk.Interrupted) as caught:
        lk.solve(lump(), lk.CNFD(), dt=1 / 8, steps=8, **options)
    sol = caught.value.solution
    assert sol.t.tolist() == sol.records["u"].t.tolist() == ts[ts <= sol.state.t].tolist()
    assert np.array_equal(sol.u[-1], sol.state.u)


@pytest.mark.slow
def test_a_signal_stops_a_fit_in_the_middle_of_a_run():
    printed = run_python("""
        import faulthandler, os, signal
        import jax
        jax.config.update("jax_enable_x64", True)
        import logkg_jax as lk

        def once_the_run_has_compiled(event, duration, fun_name="", **_):
            if event.endswith("backend_compile_duration") and "jit(_value)" in fun_name:
                signal.setitimer(signal.ITIMER_REAL, 1)
                faulthandler.dump_traceback_later(20, exit=True)

        faulthandler.dump_traceback_later(300, exit=True)
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        jax.monitoring.register_event_duration_secs_listener(once_the_run_has_compiled)
        problem = lk.Problem(lk.LogKG(-0.5, 0.1), lk.Grid((-8, 8), 4096), lk.InitialData(0.5))
        hours_ahead = lk.Observations([1e6], [0], [[1]])
        try:
            lk.fit(problem, lk.Leapfrog(), hours_ahead, guess={"lam": -0.4}, dt=1e-3)
        except lk.Interrupted as error:
            print(error, flush=True)
            os._exit(0)
    """)
    assert "before the first run was done" in printed


@pytest.mark.slow
def test_sigterm_during_the_first_compilation_is_a_clean_interrupt(tmp_path):
    flags = "--lam -0.5 --eps 1e-6 --bounds -8,8 --cells 64 --u0 exp(-x^2) --dt 0.01 --t-final 1e6"
    command = [sys.executable, "-m", "logkg_jax", "run", *flags.split(), "--no-cache", "-o", "a.nc"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (tmp_path / "a.nc.unfinished/checkpoint.nc").exists():
            time.sleep(0.2)
        process.terminate()
        assert "Interrupted" in process.communicate()[1]
    assert process.returncode == 130
