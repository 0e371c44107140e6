"""A potential that the user writes, beside the tuned logarithm."""

import functools
import math

import jax.numpy as jnp

import logkg_jax as lk
from measure import print_race, race
from problems import check_energy, half_the_limit, lump, schemes

CELLS, STEPS = (128, 128, 128), 200


def compare(*names: str) -> None:
    logarithm = lump(CELLS)
    gauge = lk.KleinGordon(lambda rho, mu2: mu2 * jnp.log1p(rho), mu2=1.0)
    problems = {"LogKG": logarithm, "gauge": logarithm.replace(equation=gauge)}
    options = {"dt": half_the_limit(logarithm.grid), "steps": STEPS, "progress": False}
    for scheme in schemes(names):
        runs = {
            name: functools.partial(lk.solve, problem, scheme, engine="fused", **options)
            for name, problem in problems.items()
        }
        for run in runs.values():
            check_energy(run())
        print(f"{scheme!r}, {CELLS} cells, {STEPS} steps")
        print_race(race(runs, rounds=3, warm=True), math.prod(CELLS) * STEPS)


PARTS = {"3d": compare}
