"""Sweeps: beside one large run and beside solve_batch, and very many members."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import logkg_jax as lk
from measure import in_new_process, print_race, race, spread

MANY = """
initial = lk.InitialData(lambda x: np.exp(-x**2 / 2))
problem = lk.Problem(lk.LogKG(-0.5, 1e-3), lk.Grid((-8, 8), 128), initial)
over = {{"lam": np.linspace(-1, -0.1, {members} // 100), "eps": np.geomspace(1e-6, 0.1, 100)}}
runs = lk.sweep(problem, lk.CNFD(), over=over, dt=0.02, steps=50, progress=False,
                measure=lambda sol: {{"peak": abs(sol.u[-1]).max()}})
assert runs["ok"].all()
"""


def very_many() -> None:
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


def short_members() -> None:
    for scheme in (lk.Leapfrog(), lk.CNFD()):
        beside_solve_batch(scheme, members=512, cells=128, steps=20)


def beside_solve_batch(scheme: Any, members: int, cells: int, steps: int) -> None:
    """Short members, so that any work per member shows. All three give the first and last frame."""

    def lump(height: Any) -> lk.Problem:
        initial = lk.InitialData(lambda x: height * jnp.exp(-(x**2) / 2))
        return lk.Problem(lk.LogKG(-0.5, 1e-3), lk.Grid((-8, 8), cells), initial)

    def compare(title: str, problem: Any, name: str, values: np.ndarray) -> None:
        options = {"steps": steps, "devices": jax.devices()[:1], "dt": 0.05}
        options.pop(name, None)

        def batch(values: Any) -> lk.Solution:
            return lk.solve_batch(problem, scheme, over={name: values}, **options)

        compiled = jax.jit(batch)
        runs = {
            "solve_batch": lambda: batch(values),
            "sweep": lambda: lk.sweep(problem, scheme, over={name: values}, **options),
            "jit(solve_batch)": lambda: compiled(values),
        }
        seconds = race(runs, rounds=9)
        print(f"{scheme}, {members} members of {cells} cells and {steps} steps, over {title}")
        print_race(seconds)
        ratios = np.divide(seconds["sweep"], seconds["jit(solve_batch)"])
        print(f"  sweep over jit(solve_batch): {spread(list(ratios))}")

    heights = np.linspace(0.5, 1.5, members)
    compare("lam", lump(1), "lam", -heights)
    compare("u0", lump(1), "u0", np.outer(heights, lump(1).initial.u0))
    compare("a function's keyword", lump, "height", heights)
    compare("dt", lump(1), "dt", heights / 30)


PARTS = {
    "one-run": functools.partial(batch_beside_one_run, members=256, cells=512, steps=500),
    "solve-batch": short_members,
    "many": very_many,
}
