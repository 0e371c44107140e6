"""Comparing each case's answers, and the report."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from logkg_jax.base.errors import SolverError
from logkg_jax.cli.check.cases import Case, cases
from logkg_jax.cli.check.throughput import throughputs
from logkg_jax.cli.console import Exit, print_json, tell
from logkg_jax.cli.options import Arguments

# A wrong result, or a device or library that cannot do the work.
_FAILURES = (SolverError, jax.errors.JaxRuntimeError)


class Comparison(NamedTuple):
    """A case's relative differences from the two other answers, or the error that it met."""

    name: str
    ok: bool
    from_numpy: float | None = None
    from_cpu: float | None = None
    error: str | None = None


def check(arguments: Arguments) -> Exit:
    """Print each comparison as it is made. If all agree, measure the throughput."""

    def say(line: str) -> None:
        if not arguments.json:
            print(line.rstrip(), flush=True)

    try:
        devices = jax.local_devices()
    except (RuntimeError, AssertionError) as error:
        # JAX asserts if it is set to use only a GPU, and finds none.
        tell(f"JAX could not start its devices. {error}", "error")
        return Exit.RUN_FAILED
    cpu, kinds = reference_cpu(), Counter(device.device_kind for device in devices)
    say(f"JAX {jax.__version__} on {', '.join(f'{n} x {kind}' for kind, n in kinds.items())}")
    if devices[0].platform == "cpu":
        say("JAX is using no GPU, so this checks only the CPU: its fused engine, and XLA.")

    say("\n" + _row("Relative difference from", "NumPy", "" if cpu is None else "CPU, XLA"))
    comparisons = []
    for case in cases(len(devices)):
        comparisons.append(each := compare(case, devices, cpu))
        numbers = ("" if x is None else f"{x:.1e}" for x in (each.from_numpy, each.from_cpu))
        say(_row(f"  {each.name}", *numbers) + ("ok" if each.ok else "FAILED"))
        if each.error:
            tell(f"{each.name}: {each.error}", "error")
    failed = [each.name for each in comparisons if not each.ok]

    rates = {}
    if not failed:
        say("\nMillions of points times steps per second, in float64 at dt = h/2")
        for name, rate in throughputs(devices):
            rates[name] = rate
            say(_row(f"  {name}", f"{rate / 1e6:,.0f}"))
        say(f"\nAll {len(comparisons)} checks passed.")
    if arguments.json:
        facts = {"kind": "check", "ok": not failed, "jax": jax.__version__, "devices": kinds}
        print_json(facts | {"checks": [x._asdict() for x in comparisons], "throughput": rates})
    if failed:
        tell(
            f"{len(failed)} of the {len(comparisons)} checks failed: {'; '.join(failed)}.", "error"
        )
    return Exit.RUN_FAILED if failed else Exit.OK


def reference_cpu() -> Any | None:
    """The CPU on which XLA gives an answer to compare with, unless JAX is set to leave it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def compare(case: Case, devices: Sequence[Any], cpu: Any | None) -> Comparison:
    """The answer on `devices` against NumPy's, and against that of XLA on `cpu`."""
    try:
        answer = _answer(case, devices, "auto")
        from_cpu = None if cpu is None else _difference(answer, _answer(case, [cpu], "xla"))
    except _FAILURES as error:
        return Comparison(case.name, ok=False, error=str(error))
    from_numpy = _difference(answer, case.expect())
    ok = from_numpy <= case.from_numpy and (from_cpu is None or from_cpu <= case.between_devices)
    return Comparison(case.name, ok, from_numpy, from_cpu)


def _answer(case: Case, devices: Sequence[Any], engine: str) -> np.ndarray:
    with jax.default_device(devices[0]):
        return np.asarray(case.compute(devices, engine))


def _difference(answer: np.ndarray, other: np.ndarray) -> float:
    return float(abs(answer - other).max() / abs(other).max())


def _row(label: str, first: str, second: str = "") -> str:
    return f"{label:34}{first:>8}" + (f"{second:>10}  " if second else "  ")
