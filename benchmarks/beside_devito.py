"""Large 2D and 3D grids beside a leapfrog that Devito compiles to C with OpenMP."""

import functools
import math
import os
import statistics
from collections.abc import Callable

import devito
import numpy as np

import logkg_jax as lk
from measure import print_race, race

LAM, EPS = -0.5, 1e-3


def main() -> None:
    devito.configuration["language"], devito.configuration["log-level"] = "openmp", "ERROR"
    compare((1024, 1024))
    compare((128, 128, 128))


def compare(cells: tuple[int, ...]) -> None:
    """The lump stays far from the edges, so Devito's fixed walls act as our periodic ones."""
    grid = lk.Grid((-16, 16), cells)
    lump = lk.InitialData(lambda *x: np.exp(-sum(each**2 for each in x) / 2))
    problem = lk.Problem(lk.LogKG(LAM, EPS), grid, lump)
    dt = float(grid.spacing[0]) / math.sqrt(grid.ndim) / 2

    in_devito = devito_leapfrog(problem, dt)
    trials = race({n: functools.partial(in_devito, 50, n) for n in {1, os.cpu_count()}}, rounds=3)
    threads = min(trials, key=lambda n: statistics.median(trials[n]))
    # The implicit schemes differ from leapfrog by their own error in time, and take fewer steps.
    cases = [(lk.Leapfrog(), 100, 1e-11), (lk.SIEFD(), 30, 5 * dt**2), (lk.CNFD(), 30, 5 * dt**2)]
    for scheme, steps, tolerance in cases:
        theirs = functools.partial(in_devito, steps, threads)
        ours = functools.partial(lk.solve, problem, scheme, dt=dt, steps=steps, progress=False)
        np.testing.assert_allclose(ours().state.u, theirs(), rtol=0, atol=tolerance)
        print(f"{cells} cells, {steps} steps at half the stability limit")
        runs = {f"Devito, {threads} threads": theirs, repr(scheme): ours}
        print_race(race(runs, rounds=3, warm=True), math.prod(cells) * steps)


def devito_leapfrog(problem: lk.Problem, dt: float) -> Callable[[int, int], np.ndarray]:
    shape, h = problem.grid.shape, float(problem.grid.spacing[0])
    grid = devito.Grid(shape, extent=tuple(h * (n - 1) for n in shape), dtype=np.float64)
    u = devito.TimeFunction(name="u", grid=grid, time_order=2, space_order=2)
    force = u.laplace - (1 + LAM * devito.log(EPS**2 + u**2)) * u
    update = devito.Eq(u.forward, 2 * u - u.backward + dt**2 * force)
    operator = devito.Operator(update, subs=grid.spacing_map, opt="advanced")

    # With u⁻¹ = u⁰ a step moves the field twice as far as Taylor's first step does.
    first = problem.initial.u0
    u.data[:] = first
    operator.apply(time_m=1, time_M=1)
    second = (first + np.array(u.data[2])) / 2
    tuned = operator.arguments(time_m=1, time_M=100, autotune=("aggressive", "preemptive"))
    blocks = {name: size for name, size in tuned.items() if "_blk" in name}

    def run(steps: int, threads: int) -> np.ndarray:
        u.data[0], u.data[1] = first, second
        operator.apply(time_m=1, time_M=steps - 1, nthreads=threads, **blocks)
        return np.asarray(u.data[steps % 3])

    return run
