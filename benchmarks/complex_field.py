"""A complex field beside a real one."""

import functools
import math

import numpy as np

import logkg_jax as lk
from measure import print_race, race
from problems import half_the_limit, lump, schemes

CELLS, STEPS, PHASE = (128, 128, 128), 200, np.exp(1j)


def compare(*names: str) -> None:
    """The equation keeps a constant phase, so the complex answer is the real one times it."""
    problems = {"real": lump(CELLS), "complex": lump(CELLS, PHASE)}
    options = {"dt": half_the_limit(problems["real"].grid), "steps": STEPS, "progress": False}
    for scheme in schemes(names):
        runs = {
            name: functools.partial(lk.solve, problem, scheme, **options)
            for name, problem in problems.items()
        }
        real, turned = (run() for run in runs.values())
        np.testing.assert_allclose(turned.state.u, PHASE * real.state.u, rtol=0, atol=1e-11)
        print(f"{scheme!r}, {CELLS} cells, {STEPS} steps, on {real.engine} and {turned.engine}")
        print_race(race(runs, rounds=2, warm=True), math.prod(CELLS) * STEPS)


PARTS = {"3d": compare}
