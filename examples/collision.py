"""Two Q-balls that meet a quarter turn out of phase trade charge. Sweep over their speed.

python examples/collision.py [picture.png]
"""

import math
import sys

import jax
import numpy as np
from matplotlib.figure import Figure

import logkg_jax as lk
from logkg_jax.diagnostics import Inside, charge, charge_density
from logkg_jax.exact import QBall

jax.config.update("jax_enable_x64", True)


def share_on_the_left(problem: lk.Problem, state: lk.State) -> jax.Array:
    return Inside(charge_density, (None, 0))(problem, state) / charge(problem, state)


def main(path: str = "collision.png", cells: int = 1024, dt: float = 0.05) -> dict:
    grid = lk.Grid(bounds=(-128, 128), cells=cells, laplacian="spectral")

    def collision(v: float) -> lk.Problem:
        pair = QBall(1, center=-15, velocity=v) + QBall(
            1, center=15, velocity=-v, phase=math.pi / 2
        )
        return lk.Problem(lk.LogKG(lam=-0.1, eps=1e-8), grid, pair)

    speeds = [0.1, 0.2]
    runs = lk.sweep(
        collision,
        lk.Leapfrog(order=4),
        over={("v", "t_final"): [(v, 30 / v) for v in speeds]},
        dt=dt,
        measure=lambda sol: {"share": share_on_the_left(sol.problem, sol.state), "u": sol.u},
    )

    figure = Figure(figsize=(9, 3.5), layout="constrained")
    for v, axes in zip(speeds, figure.subplots(1, 2, sharey=True), strict=True):
        run = runs.sel(v=v).squeeze()
        for label, u in zip(["t = 0", f"t = {30 / v:g}"], run["u"].values, strict=True):
            axes.plot(grid.coords[0], np.abs(u), label=label)
        title = f"v = {v}: {float(run['share']):.1%} of the charge ends in x < 0"
        axes.set(title=title, xlabel="x", ylabel="|u|", xlim=(-60, 60))
        axes.legend()
    figure.savefig(path, dpi=110)
    return dict(zip(speeds, runs["share"].values.tolist(), strict=True))


if __name__ == "__main__":
    print(main(*sys.argv[1:2]))
