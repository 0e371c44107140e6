"""A Q-ball and an anti-Q-ball that overlap do not annihilate: they swap their charges.

python examples/charge_swapping.py [picture.png]
"""

import sys

import jax
import numpy as np
from matplotlib.figure import Figure

import logkg_jax as lk
from logkg_jax.diagnostics import Inside, charge_density, period
from logkg_jax.exact import QBall

jax.config.update("jax_enable_x64", True)


def main(path: str = "charge_swapping.png", cells: int = 1024, dt: float = 0.05) -> dict:
    grid = lk.Grid(bounds=(-128, 128), cells=cells, laplacian="spectral")
    pair = QBall(1, center=-2) + QBall(-1, center=2)
    problem = lk.Problem(lk.LogKG(lam=-0.1, eps=1e-8), grid, pair)
    record = {
        "left": lk.Record(Inside(charge_density, (None, 0))),
        "density": lk.Record(charge_density, every=round(1 / dt)),
    }
    sol = lk.solve(problem, lk.Leapfrog(order=4), t_final=400, dt=dt, record=record)
    left, density = sol.records["left"], sol.records["density"]

    figure = Figure(figsize=(10, 3), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    top = float(abs(density.values).max())
    image = upper.pcolormesh(
        density.t, grid.coords[0], density.values.T, cmap="RdBu_r", vmin=-top, vmax=top
    )
    figure.colorbar(image, label="charge density", aspect=10, pad=0.01)
    upper.set(ylabel="x", ylim=(-12, 12), title="A Q-ball and an anti-Q-ball swap their charges")
    lower.plot(*left)
    lower.set(xlabel="t", ylabel="Q in x < 0")
    figure.savefig(path, dpi=110)
    return {
        "first charge": float(left.values[0]),
        "sign changes": int(np.count_nonzero(np.diff(np.sign(left.values)))),
        "period": float(period(left, level=0)),
    }


if __name__ == "__main__":
    print(main(*sys.argv[1:2]))
