"""Large 2D and 3D grids beside a leapfrog that Devito compiles to C with OpenMP."""

import functools
import math
from collections.abc import Callable

import devito
import numpy as np

import logkg_jax as lk
from measure import CORES, print_race, race
from problems import EPS, LAM, check_energy, half_the_limit, lump, schemes

# Over fewer steps, Devito's fixed cost per call would flatter us.
STEPS = 200


def compare(cells: tuple[int, ...], *names: str) -> None:
    devito.configuration["language"], devito.configuration["log-level"] = "openmp", "ERROR"
    problem = lump(cells)
    dt = half_the_limit(problem.grid)

    in_devito = devito_leapfrog(problem, dt)
    trials = race({n: functools.partial(in_devito, 50, n) for n in {1, CORES}}, rounds=3)
    threads = min(trials, key=lambda n: min(trials[n]))
    runs = {f"Devito, {threads} threads": functools.partial(in_devito, STEPS, threads)}

    # Devito's walls are fixed and ours periodic, but nothing returns from them to the middle.
    middle = tuple(slice(n // 4, -n // 4) for n in cells)
    for scheme in schemes(names):
        run = functools.partial(lk.solve, problem, scheme, dt=dt, progress=False)
        for steps in (30, STEPS):
            ours, theirs = run(steps=steps), in_devito(steps, threads)
            # The implicit schemes differ from leapfrog by their own error in time, which adds up.
            tolerance = 1e-11 if isinstance(scheme, lk.Leapfrog) else steps * dt**2 / 6
            np.testing.assert_allclose(ours.state.u[middle], theirs[middle], rtol=0, atol=tolerance)
        check_energy(ours)
        runs[f"{scheme!r} on {ours.engine}"] = functools.partial(run, steps=STEPS)
    print(f"{cells} cells, {STEPS} steps at half the stability limit")
    print_race(race(runs, rounds=3, warm=True), math.prod(cells) * STEPS)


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


PARTS = {
    "2d": functools.partial(compare, (1024, 1024)),
    "3d": functools.partial(compare, (128, 128, 128)),
}
