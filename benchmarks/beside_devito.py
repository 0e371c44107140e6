"""Large 2D and 3D grids beside a leapfrog that Devito compiles to C with OpenMP."""

import functools
import math
import os
import statistics
from collections.abc import Callable

import devito
import numpy as np
from measure import print_race, race

import logkg_jax as lk

LAM, EPS = -0.5, 1e-3


def main() -> None:
    devito.configuration["language"], devito.configuration["log-level"] = "openmp", "ERROR"
    compare((1024, 1024), steps=200)
    compare((128, 128, 128), steps=100)


def compare(cells: tuple[int, ...], steps: int) -> None:
    """The lump stays far from the edges, so Devito's fixed walls act as our periodic ones."""
    grid = lk.Grid((-16, 16), cells)
    lump = lk.InitialData(lambda *x: np.exp(-sum(each**2 for each in x) / 2))
    problem = lk.Problem(lk.LogKG(LAM, EPS), grid, lump)
    dt = float(grid.spacing[0]) / math.sqrt(grid.ndim) / 2

    in_devito = devito_leapfrog(problem, dt, steps)
    threads = {f"Devito, {n} threads": functools.partial(in_devito, n) for n in {1, os.cpu_count()}}
    trials = race(threads, rounds=3)
    best = min(trials, key=lambda name: statistics.median(trials[name]))
    runs = {best: threads[best]}
    # The implicit schemes differ from leapfrog by their own error in time.
    for scheme, tolerance in [
        (lk.Leapfrog(), 1e-11),
        (lk.SIEFD(), 5 * dt**2),
        (lk.CNFD(), 5 * dt**2),
    ]:
        run = functools.partial(lk.solve, problem, scheme, dt=dt, steps=steps, progress=False)
        np.testing.assert_allclose(run().state.u, runs[best](), rtol=0, atol=tolerance)
        runs[repr(scheme)] = run
    print(f"{cells} cells, {steps} steps at half the stability limit")
    print_race(race(runs, rounds=3), math.prod(cells) * steps)


def devito_leapfrog(problem: lk.Problem, dt: float, steps: int) -> Callable[[int], np.ndarray]:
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
    tuned = operator.arguments(time_m=1, time_M=steps, autotune=("aggressive", "preemptive"))
    blocks = {name: size for name, size in tuned.items() if "_blk" in name}

    def run(threads: int) -> np.ndarray:
        u.data[0], u.data[1] = first, second
        operator.apply(time_m=1, time_M=steps - 1, nthreads=threads, **blocks)
        return np.asarray(u.data[steps % 3])

    return run
