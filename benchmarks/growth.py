"""How time and memory grow with the grid and with the steps, and what importing costs."""

import functools
import math
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np

import logkg_jax as lk
from measure import in_new_process, race, spread, with_caches_in
from problems import check_energy, half_the_limit, schemes

POINTS, LARGE, SMALL = (10**4, 10**5, 10**6, 10**7), (256,) * 3, (64,) * 3
LUMP = """
from problems import check_energy, lump
check_energy(lk.solve(lump({cells}), lk.{scheme}(), dt=0.01, steps={steps}))
"""
IMPORT = """
import time, jax, equinox
began = time.perf_counter()
import logkg_jax
logkg_jax.solve, logkg_jax.sweep, logkg_jax.fit
print(time.perf_counter() - began)
"""


def with_points(ndim: int, *names: str) -> None:
    print(f"ns per point and step at half the stability limit, for {POINTS} points in {ndim}D")
    problems = [waves((round(points ** (1 / ndim)),) * ndim) for points in POINTS]
    for scheme in schemes(names):
        print_costs(scheme, [(problem, None) for problem in problems])


def with_steps() -> None:
    print("ns per point and step on 10⁴ points, over 10³, 10⁴ and 10⁵ steps")
    print_costs(lk.CNFD(), [(waves((10**4,)), 10**n) for n in (3, 4, 5)])
    few, many = (peak("CNFD", 512, steps) for steps in (10**3, 10**6))
    print(f"Peak memory at 10⁶ steps, over 10³: {many / few:.2f}")


def spectral() -> None:
    for sizes in [(2**10, 2**14, 2**20, 10**6), (10007, 1000003)]:
        print(f"ns per point and step on a spectral grid at dt = h/4, for {sizes} cells")
        print_costs(lk.Leapfrog(), [(waves((n,), "spectral"), None) for n in sizes], rounds=1)


def memory(*names: str) -> None:
    """The run is long enough to go through several chunks, whose fallback counts too."""
    for scheme in names or ("SIEFD", "CNFD"):
        # The first run fills the cache of kernels, so that neither of the others compiles one.
        _, small, large = (peak(scheme, cells, 40) for cells in (SMALL, SMALL, LARGE))
        arrays = (large - small) * 2**20 / (8 * (math.prod(LARGE) - math.prod(SMALL)))
        print(f"{scheme} on {LARGE} cells holds {arrays:.1f} arrays of the field's size at most")


def peak(scheme: str, cells: object, steps: int) -> float:
    return in_new_process(LUMP.format(scheme=scheme, cells=cells, steps=steps))["megabytes"]


def start_up() -> None:
    cached_command()
    imports = [float(subprocess.check_output([sys.executable, "-c", IMPORT])) for _ in range(5)]
    print(f"Importing solve, sweep and fit adds {spread(imports)} s to JAX and equinox")


def cached_command() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def logkg(*arguments: str) -> float:
            began, command = time.perf_counter(), [sys.executable, "-m", "logkg_jax", *arguments]
            environment = with_caches_in(folder)
            subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
            return time.perf_counter() - began

        logkg("init")
        first, *later = (logkg("run", "run.toml", "--no-output") for _ in range(4))
    print(f"logkg run takes {first:.1f} s, and with its cache {spread(later)} s")


def waves(cells: tuple[int, ...], laplacian: str = "fd2") -> lk.Problem:
    """The box grows with the cells, at a fixed spacing, so every size takes the same iterations."""
    length = cells[0] / (64 if len(cells) == 1 else 8)
    wavenumber = 2 * np.pi * max(1, round(length / 8)) / length
    initial = lk.InitialData(lambda *x: np.cos(wavenumber * sum(x)) / 2 + 1)
    return lk.Problem(
        lk.LogKG(0.5, 1e-3), lk.Grid((0, length), cells, laplacian=laplacian), initial
    )


def print_costs(scheme: Any, cases: list[tuple[lk.Problem, int | None]], rounds: int = 2) -> None:
    """The cost of a point and step for each problem and count of steps, without the set-up."""

    def run(problem: lk.Problem, steps: int) -> None:
        dt = half_the_limit(problem.grid) / (2 if problem.grid.laplacian == "spectral" else 1)
        check_energy(lk.solve(problem, scheme, dt=dt, steps=steps, progress=False))

    runs, work = {}, []
    for case, (problem, steps) in enumerate(cases):
        points = math.prod(problem.grid.shape)
        steps = steps or max(30, math.ceil(3e7 / points))
        work.append(points * steps)
        run(problem, 1)
        runs |= {(case, count): functools.partial(run, problem, count) for count in (1, 1 + steps)}
    # What a run of one step takes is its set-up, which is not repeated at each step.
    short, long = np.reshape(
        [min(each) for each in race(runs, rounds, warm=True).values()], (-1, 2)
    ).T
    costs = (long - short) / work * 1e9
    figures = "".join(f"{cost:8.2f}" for cost in costs)
    print(f"  {scheme!r:12}{figures}   most over least {costs.max() / costs.min():.2f}")


PARTS = {
    **{f"{ndim}d": functools.partial(with_points, ndim) for ndim in (1, 2, 3)},
    "steps": with_steps,
    "spectral": spectral,
    "memory": memory,
    "start-up": start_up,
}
