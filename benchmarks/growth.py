"""How time and memory grow with the grid and with the steps, and what importing costs."""

import functools
import math
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import logkg_jax as lk
from measure import in_new_process, race, spread

LUMP = """
initial = lk.InitialData(lambda *x: np.exp(-sum(each**2 for each in x) / 2))
problem = lk.Problem(lk.LogKG(-0.5, 1e-3), lk.Grid((-16, 16), {cells}), initial)
lk.solve(problem, lk.{scheme}(), dt=0.01, steps={steps})
"""
IMPORT = """
import time, jax, equinox
began = time.perf_counter()
import logkg_jax
logkg_jax.solve, logkg_jax.sweep, logkg_jax.fit
print(time.perf_counter() - began)
"""


def main() -> None:
    print("ns per point and step, at dt = h/2, for 10⁴, 10⁵, 10⁶ and 10⁷ points on a line")
    for scheme in (lk.Leapfrog(), lk.SIEFD(), lk.CNFD()):
        print(f"  {scheme!r:12}", *(f"{cost(scheme, 10**n):7.1f}" for n in (4, 5, 6, 7)))
    print("The same for CNFD() on 10⁴ points, over 10², 10³ and 10⁴ steps")
    print(f"  {'':12}", *(f"{cost(lk.CNFD(), 10**4, steps=10**n):7.1f}" for n in (2, 3, 4)))
    print("The same for a spectral Leapfrog(), at dt = h/4")
    for cells in (2**10, 2**14, 10007, 2**20, 10**6, 1000003):
        print(f"  {cells:8} cells {cost(lk.Leapfrog(), cells, laplacian='spectral'):7.1f}")

    def peak(scheme: str, cells: object, steps: int) -> float:
        return in_new_process(LUMP.format(scheme=scheme, cells=cells, steps=steps))["megabytes"]

    for scheme in ("SIEFD", "CNFD"):
        extra = peak(scheme, (256,) * 3, 4) - peak(scheme, (64,) * 3, 4)
        print(f"{scheme} on 256³ holds {extra * 2**20 / (8 * (256**3 - 64**3)):.1f} arrays at most")
    few, many = (peak("CNFD", 512, steps) for steps in (10**3, 10**6))
    print(f"Peak memory at 10⁶ steps, over 10³: {many / few:.2f}")
    cached_command()
    imports = [float(subprocess.check_output([sys.executable, "-c", IMPORT])) for _ in range(5)]
    print(f"Importing solve, sweep and fit adds {spread(imports)} s to JAX and equinox")


def cached_command() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def logkg(*arguments: str) -> float:
            began, command = time.perf_counter(), [sys.executable, "-m", "logkg_jax", *arguments]
            environment = {**os.environ, "XDG_CACHE_HOME": folder}
            subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
            return time.perf_counter() - began

        logkg("init")
        first, *later = (logkg("run", "run.toml", "--no-output") for _ in range(4))
    print(f"logkg run takes {first:.1f} s, and with its cache {spread(later)} s")


def cost(scheme: object, cells: int, steps: int | None = None, laplacian: str = "fd2") -> float:
    """The box grows with the cells, at a fixed spacing, so every size takes the same iterations."""
    length, ratio = cells / 64, 0.5 if laplacian == "fd2" else 0.25
    wave = lk.InitialData(lambda x: np.cos(2 * np.pi * round(length / 8) * x / length) / 2 + 1)
    grid = lk.Grid((0, length), cells, laplacian=laplacian)
    problem = lk.Problem(lk.LogKG(0.5, 1e-3), grid, wave)
    steps = steps or max(30, math.ceil(3e7 / cells))
    run = functools.partial(lk.solve, problem, scheme, dt=ratio / 64, progress=False)
    run(steps=1)
    # What a run of one step takes is its set-up, which is not repeated at each step.
    runs = {count: functools.partial(run, steps=count) for count in (1, 1 + steps)}
    short, long = map(min, race(runs, rounds=1 if cells > 2e6 else 2, warm=True).values())
    return (long - short) / cells / steps * 1e9
