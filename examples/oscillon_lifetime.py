"""How long a real lump lives in three dimensions, against its amplitude: one radial sweep.

python examples/oscillon_lifetime.py [picture.png]
"""

import sys
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import logkg_jax as lk
from logkg_jax.diagnostics import Inside, energy_density

jax.config.update("jax_enable_x64", True)

# They are closest where the lump begins to bind.
AMPLITUDES = tuple(np.r_[500:2900:100, 2900:3000:5, 3000:4001:100] / 1000)


def measure(sol: lk.Solution) -> dict:
    """When nine tenths of the energy have left the core. That is NaN for a survivor."""
    t, core = sol.records["core"]
    share = core / core[0]
    i = jnp.argmax(share < 0.1)
    crossing = t[i] - (t[i] - t[i - 1]) * (0.1 - share[i]) / (share[i - 1] - share[i])
    return {"lifetime": jnp.where(share[i] < 0.1, crossing, jnp.nan), "share": share}


def main(
    path: str = "oscillon_lifetime.png",
    amplitudes: Sequence[float] = AMPLITUDES,
    t_final: float = 2000,
) -> dict:
    def lump(amplitude: float) -> lk.Problem:
        return lk.Problem(
            lk.LogKG(lam=-0.5, eps=1.0),
            lk.RadialGrid(radius=80, cells=800),
            lk.InitialData(lambda r: amplitude * jnp.exp(-(r**2) / 9)),
            damping=lambda r: jnp.maximum(r / 40 - 1, 0) ** 2,
        )

    runs = lk.sweep(
        lump,
        lk.Leapfrog(),
        over={"amplitude": amplitudes},
        t_final=t_final,
        dt=0.05,
        record={"core": lk.Record(Inside(energy_density, radius=15), every=10)},
        measure=measure,
        throw=True,
    )

    figure = Figure(figsize=(10, 3.7), layout="constrained")
    left, right = figure.subplots(1, 2)
    survivors = runs["amplitude"][runs["lifetime"].isnull()]
    left.semilogy(runs["amplitude"], runs["lifetime"], ".-", label="nine tenths have left r < 15")
    left.semilogy(survivors, np.full(len(survivors), t_final), "^", label="still alive")
    left.set(xlabel="amplitude", ylabel="lifetime")
    left.legend()
    t = np.linspace(0, t_final, runs["share"].shape[1])
    mesh = right.pcolormesh(amplitudes, t, runs["share"].T, vmin=0, vmax=1)
    right.set(xlabel="amplitude", ylabel="t", yscale="log", ylim=(10, t_final))
    figure.colorbar(mesh, label="share of the energy in r < 15")
    figure.savefig(path, dpi=110)
    return dict(zip(map(float, amplitudes), runs["lifetime"].values.round(1).tolist(), strict=True))


if __name__ == "__main__":
    print(main(*sys.argv[1:2]))
