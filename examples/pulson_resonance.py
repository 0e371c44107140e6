"""At some amplitudes a pulson's breathing pumps one of its own modes.

python examples/pulson_resonance.py [picture.png]
"""

import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import logkg_jax as lk
from logkg_jax.diagnostics import growth_rate

jax.config.update("jax_enable_x64", True)

grid = lk.Grid(bounds=(-12, 12), cells=128, laplacian="spectral")
(x,) = grid.coords
psi_4 = np.polynomial.Hermite.basis(4)(x) * np.exp(-(x**2) / 2) / math.sqrt(384 * math.pi**0.5)


def mode_size(problem: lk.Problem, state: lk.State) -> jax.Array:
    return jnp.hypot(grid.integrate(psi_4 * state.u), grid.integrate(psi_4 * state.v))


def follow(amplitude: float, t_final: float, dt: float) -> lk.Series:
    initial = lk.exact.Pulson(amplitude) + lk.InitialData(1e-6 * psi_4)
    problem = lk.Problem(lk.LogKG(lam=-1, eps=1e-8), grid, initial)
    record = {"mode": lk.Record(mode_size, every=round(0.1 / dt))}
    sol = lk.solve(problem, lk.Leapfrog(order=4), t_final=t_final, dt=dt, record=record)
    return sol.records["mode"]


def main(path: str = "pulson_resonance.png", t_final: float = 1000, dt: float = 0.01) -> dict:
    resonant, quiet = follow(0.4, 150, dt), follow(0.3, t_final, dt)
    rate = float(growth_rate(resonant, window=(50, 150)))

    figure = Figure(figsize=(7, 3.5), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "t", "ylabel": "size of the mode ψ₄"})
    axes.semilogy(*resonant, linewidth=0.6, label=f"b₀ = 0.4: grows at the rate {rate:.4f}")
    axes.semilogy(*quiet, linewidth=0.6, label="b₀ = 0.3")
    axes.legend()
    figure.savefig(path, dpi=110)
    return {"rate": rate, "largest quiet size": float(quiet.values.max())}


if __name__ == "__main__":
    print(main(*sys.argv[1:2]))
