"""Timing and memory, measured so that a noisy machine still gives fair ratios."""

import json
import os
import statistics
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()

_PROLOGUE = """
import json, pathlib, time
began = time.perf_counter()
import jax
jax.config.update("jax_enable_x64", True)
import jax.numpy as jnp, numpy as np
import logkg_jax as lk
{setup}
imported = time.perf_counter()
"""
_EPILOGUE = """
now = time.perf_counter()
# getrusage would report the parent's peak.
peak = int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
print(json.dumps({"seconds": now - imported, "with_import": now - began, "megabytes": peak / 1024}))
"""


def race(
    runs: dict[Any, Callable[[], Any]], rounds: int = 7, *, warm: bool = False
) -> dict[Any, list[float]]:
    """Each run's seconds, after a warm-up unless `warm`. They take turns, to share the noise."""
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(rounds + (not warm)):
        for name, run in runs.items():
            began = time.perf_counter()
            jax.block_until_ready(run())
            seconds[name].append(time.perf_counter() - began)
    return {name: times[-rounds:] for name, times in seconds.items()}


def print_race(seconds: dict[str, list[float]], point_steps: int | None = None) -> None:
    """The median time of each run, and round by round its ratio to the first."""
    first = next(iter(seconds.values()))
    for name, times in seconds.items():
        median = statistics.median(times)
        cost = (
            f"{median / point_steps * 1e9:8.1f} ns per point and step"
            if point_steps
            else f"{median:8.3f} s"
        )
        print(f"  {name:42}{cost}   ratio {ratio(times, first)}")


def ratio(ours: list[float], theirs: list[float]) -> str:
    """The ratios round by round, and that of the best times, which a passing load cannot move."""
    ratios = [one / other for one, other in zip(ours, theirs, strict=True)]
    return f"{spread(ratios)}, of the best {min(ours) / min(theirs):.2f}"


def spread(values: list[float]) -> str:
    """The median, with the range."""
    return f"{statistics.median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def with_caches_in(folder: str) -> dict[str, str]:
    """The environment for a process that has the package's default caches in `folder`, only."""
    settings = ("JAX_COMPILATION_CACHE", "JAX_PERSISTENT_CACHE", "JAX_ENABLE_COMPILATION_CACHE")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(settings)}
    return kept | {"XDG_CACHE_HOME": folder, "LOGKG_CACHE_DIR": str(Path(folder, "kernels"))}


def in_new_process(code: str, setup: str = "lk.solve") -> dict[str, float]:
    """The `seconds` that `code` takes, also `with_import`, and its peak `megabytes` on Linux."""
    program = _PROLOGUE.format(setup=setup) + textwrap.dedent(code) + _EPILOGUE
    printed = subprocess.run(
        [sys.executable, "-c", program],
        stdout=subprocess.PIPE,
        check=True,
        cwd=Path(__file__).parent,
        # A program found in that cache would spare one process the time and memory of compiling.
        env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
    )
    return json.loads(printed.stdout.splitlines()[-1])
