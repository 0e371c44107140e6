"""Where a large run's time goes: each of XLA's kernels, from JAX's profiler."""

import collections
import functools
import math
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import logkg_jax as lk

CELLS, STEPS = (1024, 1024), 100


def main() -> None:
    grid = lk.Grid((-16, 16), CELLS)
    lump = lk.InitialData(lambda x, y: np.exp(-(x**2 + y**2) / 2))
    problem = lk.Problem(lk.LogKG(-0.5, 1e-3), grid, lump)
    dt = float(grid.spacing[0]) / math.sqrt(2) / 2
    for scheme in (lk.Leapfrog(), lk.SIEFD(), lk.CNFD()):
        run = functools.partial(lk.solve, problem, scheme, dt=dt, steps=STEPS, progress=False)
        run()
        with tempfile.TemporaryDirectory() as folder:
            with jax.profiler.trace(folder):
                began = time.perf_counter()
                jax.block_until_ready(run())
                seconds = time.perf_counter() - began
            calls = kernel_times(next(Path(folder).rglob("*.xplane.pb")))
        passes = {name: times for name, times in calls.items() if is_pass(times)}
        inside = [each for times in passes.values() for each in times]
        print(
            f"{scheme!r}, {CELLS} cells: {per_point(seconds * 1e9):.1f} ns per point and step, "
            f"{per_point(sum(inside)):.1f} of them in {len(inside) / STEPS:.1f} passes"
        )
        for name, times in sorted(passes.items(), key=lambda item: -sum(item[1])):
            print(f"  {name:36}{per_point(sum(times)):6.2f} ns in {len(times) / STEPS:4.1f} calls")


def kernel_times(trace: Path) -> dict[str, list[float]]:
    """The nanoseconds of each call. Control flow is left out, as it contains other kernels."""
    calls = collections.defaultdict(list)
    for plane in jax.profiler.ProfileData.from_file(str(trace)).planes:
        for event in (event for line in plane.lines for event in line.events):
            is_control = event.name.startswith(("while", "cond", "call"))
            if "hlo_op" in dict(event.stats) and not is_control:
                calls[event.name].append(event.duration_ns)
    return calls


def is_pass(times: list[float]) -> bool:
    """Whether a kernel runs at every step, and for long enough to have gone over the field."""
    return len(times) >= 0.9 * STEPS and np.median(times) > 0.02 * math.prod(CELLS)


def per_point(nanoseconds: float) -> float:
    return nanoseconds / math.prod(CELLS) / STEPS
