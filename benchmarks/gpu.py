"""Runs that fill a GPU: one large grid beside a copy of its state, and a large sweep.

A step's time is the difference of two runs over that of their steps, so it leaves out the start.
On a CPU the grid and the sweep are smaller.
"""

import functools
import math
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import logkg_jax as lk
from measure import race, spread
from problems import EPS, LAM, check_energy, half_the_limit, lump, schemes

SHORT = 128
MEMBER_CELLS = 512


def is_cpu() -> bool:
    return jax.default_backend() == "cpu"


def seconds_per_step(run: Callable[[int], Any], steps: int, rounds: int) -> list[float]:
    run(SHORT)
    runs = {count: functools.partial(run, count) for count in (SHORT, SHORT + steps)}
    short, long = race(runs, rounds, warm=True).values()
    print(f"  {SHORT} steps, with the start and the results: {spread(short)} s")
    return [(b - a) / steps for a, b in zip(short, long, strict=True)]


def seconds_per_copy(shape: tuple[int, ...]) -> float:
    """The least that a step's bytes need: it reads and writes u, v and the acceleration."""
    fields = list(jax.random.normal(jax.random.key(0), (3, *shape)))
    copy = jax.jit(lambda fields: [f + 1 for f in fields])
    return min(race({"copy": lambda: copy(fields)})["copy"])


def cube(*names: str) -> None:
    cells = (128 if is_cpu() else 512,) * 3
    problem, copy = lump(cells), seconds_per_copy(cells)
    print(f"A copy of three fields of {cells} takes {copy * 1e3:.2f} ms")

    def run(scheme: Any, steps: int) -> None:
        dt = half_the_limit(problem.grid)
        check_energy(lk.solve(problem, scheme, dt=dt, steps=steps, progress=False))

    for scheme in schemes(names):
        print(f"{scheme!r}, {cells} cells")
        seconds = seconds_per_step(functools.partial(run, scheme), 8 * SHORT, rounds=1)
        print(f"  a step: {seconds[0] * 1e3:.2f} ms, or {seconds[0] / copy:.1f} copies")


def sweep(*names: str) -> None:
    members, problem = 256 if is_cpu() else 4096, lump(MEMBER_CELLS)

    def run(scheme: Any, steps: int) -> None:
        lk.sweep(
            problem,
            scheme,
            over={"lam": LAM + np.linspace(-0.1, 0.1, members)},
            measure=lambda sol: jnp.max(sol.u[-1]),
            dt=half_the_limit(problem.grid),
            steps=steps,
            devices=jax.devices()[:1],
            throw=True,
            progress=False,
        )

    for scheme in schemes(names):
        print(f"{scheme!r}, {members} members of {MEMBER_CELLS} cells, eps = {EPS}")
        seconds = seconds_per_step(functools.partial(run, scheme), 16 * SHORT, rounds=3)
        points = members * math.prod(problem.grid.shape)
        costs = [each / points * 1e12 for each in seconds]
        print(f"  a step: {statistics.median(seconds) * 1e6:.0f} µs; a point: {spread(costs)} ps")


PARTS = {"cube": cube, "sweep": sweep}
