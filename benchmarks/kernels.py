"""Where the time of Newton(iterations=k) goes: each of XLA's kernels, from JAX's profiler."""

import collections
import functools
import tempfile
import time
from pathlib import Path

import jax

from problems import LINES, Line


def profile(line: Line) -> None:
    line = line._replace(steps=min(line.steps, 320))
    run, work = line.solver(line.fixed_count(), engine="xla"), line.cells * line.steps
    run()
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            began = time.perf_counter()
            jax.block_until_ready(run())
            nanoseconds = (time.perf_counter() - began) * 1e9
        calls = kernel_times(next(Path(folder).rglob("*.xplane.pb")))
    inside = sum(map(sum, calls.values()))
    print(f"{line}, Newton(iterations={line.iterations})")
    print(f"{nanoseconds / work:.1f} ns per point and step, {inside / work:.1f} of them in kernels")
    for name, times in sorted(calls.items(), key=lambda item: -sum(item[1])):
        if sum(times) > 0.01 * inside:
            print(f"  {name:36}{sum(times) / work:6.2f} ns in {len(times) / line.steps:4.1f} calls")


def kernel_times(trace: Path) -> dict[str, list[float]]:
    """The nanoseconds of each call, by kind. Control flow holds others, so is left out."""
    calls = collections.defaultdict(list)
    for plane in jax.profiler.ProfileData.from_file(str(trace)).planes:
        for event in (event for line in plane.lines for event in line.events):
            is_control = event.name.startswith(("while", "cond", "call"))
            if "hlo_op" in dict(event.stats) and not is_control:
                calls[event.name.split(".")[0]].append(event.duration_ns)
    return calls


PARTS = {name: functools.partial(profile, line) for name, line in LINES.items()}
