"""Draw the paper's Example 2 and each scheme's energy drift.

python examples/example_2.py [picture.png]
"""

import sys

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import logkg_jax as lk

jax.config.update("jax_enable_x64", True)

grid = lk.Grid(bounds=(-1, 1), cells=128)
initial = lk.InitialData(u0=lambda x: jnp.cos(jnp.pi * x), v0=lambda x: jnp.sin(jnp.pi * x))
problem = lk.Problem(lk.LogKG(lam=1.0, eps=1e-3), grid, initial)
runs = {
    name: lk.solve(problem, scheme, t_final=10.0, dt=0.01, saveat=lk.SaveAt(every=2))
    for name, scheme in [("CNFD", lk.CNFD()), ("SIEFD", lk.SIEFD())]
}

figure = Figure(figsize=(8, 5), layout="constrained")
wave, drift = figure.subplots(2, sharex=True, height_ratios=[3, 2])
cnfd = runs["CNFD"]
peak = float(abs(cnfd.u).max())
image = wave.pcolormesh(cnfd.t, grid.coords[0], cnfd.u.T, cmap="RdBu_r", vmin=-peak, vmax=peak)
figure.colorbar(image, label="u")
wave.set(ylabel="x", title="Example 2 by CNFD: λ = 1, ε = 0.001, τ = 0.01, h = 1/64")
for name, run in runs.items():
    drift.plot(run.t, (run.energy / run.energy[0] - 1) / 1e-15, linewidth=0.8, label=name)
drift.set(xlabel="t", ylabel="(E − E₀)/E₀, in units of 10⁻¹⁵")
drift.legend(ncols=2, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)

path = sys.argv[1] if len(sys.argv) > 1 else "demo.png"
figure.savefig(path, dpi=110)
print(f"Wrote {path}")
