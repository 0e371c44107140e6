"""Affleck–Dine fragmentation: in an expanding box a condensate breaks into Q-balls. Count them.

python examples/affleck_dine.py [picture.png]
"""

import sys

import jax
import numpy as np
from matplotlib.figure import Figure

import logkg_jax as lk
from logkg_jax import diagnostics as dg

jax.config.update("jax_enable_x64", True)

THRESHOLD = 0.05
BINS = 2.0 ** np.arange(2, 11)


def main(
    path: str = "affleck_dine.png", side: float = 96, cells: int = 256, t_final: float = 400
) -> dict:
    # V = ρ (1 + K ln ρ) + gρ³, with K = −0.1.
    equation = lk.LogKG(lam=-0.1, eps=1e-8, m2=0.9) + lk.KleinGordon("g * rho^3", g=0.01)
    noise = lk.VacuumNoise(m2=1.0, modes=round(side / 4), hbar=1e-4, seed=1, complex=True)
    problem = lk.Problem(
        equation,
        lk.Grid((0, side), (cells, cells), laplacian="fd4"),
        lk.InitialData(1.0, 1j) + noise,
        expansion=lk.Expansion.power_law(p=2 / 3, hubble=0.01),
    )

    figure = Figure(figsize=(13, 3.9), layout="constrained")
    field, census, ranks = figure.subplots(1, 3)
    found = {}
    # The noise is the same function on both grids.
    for n, style in [(cells, "o"), (2 * cells, ".")]:
        sol = lk.solve(problem.replace(cells=n), lk.Leapfrog(), t_final=t_final, dt=0.05)
        table = dg.lumps(sol.problem, sol.state, density=dg.charge_density, threshold=THRESHOLD)
        counts, _ = np.histogram(table.charge, BINS)
        census.stairs(counts, BINS, label=f"{n}² cells", lw=4 if n == cells else 1.5)
        ranks.plot(table.charge, table.index + 1, style, label=f"{n}² cells")
        found[n] = {
            "counts": counts.tolist(),
            "largest": table.charge[:5].round(1).tolist(),
            "share in lumps": round(float(table.charge.sum() / sol.charge[-1]), 3),
        }

    lk.plot(sol, field="charge", t=t_final, ax=field)
    census.set(xscale="log", xlabel="charge", ylabel="Q-balls")
    ranks.set(xlabel="charge", ylabel="Q-balls with at least that charge", yscale="log")
    census.legend()
    ranks.legend()
    figure.savefig(path, dpi=110)
    return found


if __name__ == "__main__":
    print(main(*sys.argv[1:2]))
