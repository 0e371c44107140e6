"""`logkg check`. On a machine with a GPU, `pytest -m gpu` runs its cases there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import logkg_jax as lk
from logkg_jax.cli.check import cases, command, throughput
from logkg_jax.cli.check.cases import Case

CASES = {case.name: case for case in cases.cases(2)}
ONES = np.ones(3)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    "platform",
    [pytest.param("cpu", marks=pytest.mark.slow), pytest.param("gpu", marks=pytest.mark.gpu)],
)
def test_each_case_agrees(platform, name):
    devices = jax.local_devices(backend=platform)
    case = {each.name: each for each in cases.cases(len(devices))}.get(name)
    if case is None:
        pytest.skip("it needs several devices")
    comparison = command.compare(case, devices, command.reference_cpu())
    assert comparison.ok, comparison


@pytest.mark.gpu
def test_the_throughput_of_a_gpu():
    assert all(rate > 0 for _, rate in throughput.throughputs(jax.local_devices()))


@pytest.fixture
def only(monkeypatch):
    """Give the command other cases, and no runs to time."""
    monkeypatch.setattr(command, "throughputs", lambda devices: [("a run", 2.5e9)])
    return lambda *chosen: monkeypatch.setattr(command, "cases", lambda count: chosen)


def test_a_slight_fault_in_a_run_is_found(logkg, only, monkeypatch):
    only(CASES["Leapfrog, fd2, 1D"])
    out, _ = logkg("check")
    assert "All 1 checks passed" in out
    assert "2,500" in out
    assert ("checks only the CPU" in out) == (jax.default_backend() == "cpu")

    solve = lk.solve
    monkeypatch.setattr(lk, "solve", lambda p, *a, **k: solve(p.replace(m2=1 + 1e-9), *a, **k))
    out, err = logkg("check", code=3)
    assert "FAILED" in out
    assert "2,500" not in out
    assert "1 of the 1 checks failed: Leapfrog, fd2, 1D." in err


def test_nan_and_errors_fail_and_the_rest_still_run(logkg, only):
    def lacks_a_library(devices, engine):
        raise jax.errors.JaxRuntimeError("INTERNAL: no FFT plan")

    only(
        Case("nan", lambda *_: np.array([1, np.nan, 1]), lambda: ONES),
        Case("error", lacks_a_library, lambda: ONES),
        Case("good", lambda *_: ONES, lambda: ONES),
    )
    facts, err = logkg("check --json", code=3)
    assert not facts["ok"]
    assert [each["ok"] for each in facts["checks"]] == [False, False, True]
    assert "error: INTERNAL: no FFT plan" in err


def test_a_device_must_agree_with_the_cpu_too():
    device, other, *_ = jax.devices("cpu")[1:]

    def by_device(devices, engine):
        (used,) = jnp.zeros(()).devices()
        return ONES + 1e-9 * (used == device)

    case = Case("", by_device, lambda: ONES, from_numpy=1e-7)
    assert command.compare(case, [device], None).ok
    comparison = command.compare(case, [device], other)
    assert not comparison.ok
    assert comparison.from_cpu == pytest.approx(1e-9)


def test_the_default_engine_must_agree_with_xla(logkg, only):
    only(Case("off", lambda _, engine: ONES + 1e-9 * (engine != "xla"), lambda: ONES, 1e-11, 1e-7))
    (found,) = logkg("check --json", code=3)[0]["checks"]
    assert found["from_cpu"] == pytest.approx(1e-9)


@pytest.mark.slow
def test_the_throughput_counts_points_and_steps(monkeypatch):
    # By this clock compiling takes 9 s, a start 1 s, and 512 steps 1 s.
    clock = iter([0, 10.125, 0, 1.125, 0, 1.5, 0, 3] * 2)
    monkeypatch.setattr(throughput, "perf_counter", lambda: next(clock))
    monkeypatch.setattr(throughput, "_SCHEMES", [lk.Leapfrog()])
    monkeypatch.setattr(throughput, "_ON_CPU", (3, 16))
    rates = dict(throughput.throughputs(jax.devices("cpu")[:1]))
    assert rates == {"Leapfrog, 3 x 512": 3 * 512 * 512, "Leapfrog, 16^3": 16**3 * 512}
