"""A uniform, rotating condensate is unstable to long waves, and breaks into lumps.

python examples/fragmentation.py [picture.png]
"""

import math
import sys

import jax
from matplotlib.figure import Figure

import logkg_jax as lk
from logkg_jax.diagnostics import Mode, growth_rate, intensity

jax.config.update("jax_enable_x64", True)


def main(path: str = "fragmentation.png", t_final: float = 320, dt: float = 0.1) -> dict:
    grid = lk.Grid(bounds=(-20 * math.pi, 20 * math.pi), cells=(64, 64), laplacian="spectral")
    initial = lk.InitialData(u0=1, v0=1j) + lk.Noise(1e-6, seed=0, complex=True)
    problem = lk.Problem(lk.LogKG(lam=-0.1, eps=1e-8), grid, initial)
    record = {"mode": lk.Record(Mode((0.3, 0.1), intensity))}
    sol = lk.solve(problem, lk.Leapfrog(order=4), t_final=t_final, dt=dt, record=record)
    mode = sol.records["mode"]
    rate = float(growth_rate(mode, window=(100, 200)))

    figure = Figure(figsize=(9, 3.7), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(mode.t, abs(mode.values))
    left.axvspan(100, 200, alpha=0.15, label=f"rate {rate:.4f}")
    left.set(xlabel="t", ylabel="mode k = (0.3, 0.1) of |u|²")
    left.legend()
    x, y = (line.ravel() for line in grid.coords)
    figure.colorbar(right.pcolormesh(x, y, abs(sol.u[-1]).T, cmap="magma"), label="|u|")
    right.set(title=f"t = {t_final:g}", xlabel="x", ylabel="y", aspect="equal")
    figure.savefig(path, dpi=110)
    return {"rate": rate}


if __name__ == "__main__":
    print(main(*sys.argv[1:2]))
