"""Sweeps: a batch beside one large run, a cold start, and very many members."""

import statistics

import jax
import numpy as np

import logkg_jax as lk
from measure import in_new_process, print_race, race

TABLE_3 = """
from logkg_jax.studies.paper import results
results.recompute(results.published(3))
"""
MANY = """
initial = lk.InitialData(lambda x: np.exp(-x**2 / 2))
problem = lk.Problem(lk.LogKG(-0.5, 1e-3), lk.Grid((-8, 8), 128), initial)
over = {{"lam": np.linspace(-1, -0.1, {members} // 100), "eps": np.geomspace(1e-6, 0.1, 100)}}
runs = lk.sweep(problem, lk.CNFD(), over=over, dt=0.02, steps=50, progress=False,
                measure=lambda sol: {{"peak": abs(sol.u[-1]).max()}})
assert runs["ok"].all()
"""


def main() -> None:
    batch_beside_one_run(members=256, cells=512, steps=500)

    starts = [in_new_process(TABLE_3)["with_import"] for _ in range(3)]
    print(f"Table 3 in a new process, imports included: {statistics.median(starts):.1f} s", end=" ")
    print(f"({min(starts):.1f} to {max(starts):.1f})")

    for members in (25000, 100000):
        used = in_new_process(MANY.format(members=members))
        print(
            f"{members} members of 128 cells: {used['seconds']:.1f} s, {used['megabytes']:.0f} MB"
        )


def batch_beside_one_run(members: int, cells: int, steps: int) -> None:
    """The large run is the small one repeated, so both take the same iterations."""

    def lumps(count: int) -> lk.Problem:
        initial = lk.InitialData(lambda x: np.exp(-((x % 32 - 16) ** 2) / 2))
        return lk.Problem(lk.LogKG(-0.5, 1e-3), lk.Grid((0, 32 * count), cells * count), initial)

    large, small, options = (
        lumps(members),
        lumps(1),
        {"dt": 0.01, "steps": steps, "progress": False},
    )
    over, devices = {"lam": np.linspace(-0.6, -0.4, members)}, jax.devices()[:1]
    runs = {
        f"one run of {members * cells} cells": lambda: lk.solve(large, lk.CNFD(), **options).u,
        f"{members} members of {cells} cells": lambda: lk.sweep(
            small, lk.CNFD(), over=over, measure=lambda sol: sol.u.max(), devices=devices, **options
        ),
    }
    print(f"CNFD, {steps} steps on one device")
    print_race(race(runs, rounds=5), members * cells * steps)
