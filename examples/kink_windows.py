"""A φ⁴ kink and antikink escape above a critical speed, and in narrow windows below it.

python examples/kink_windows.py [picture.png]
"""

import sys
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import logkg_jax as lk

jax.config.update("jax_enable_x64", True)

SPEEDS = tuple(np.arange(700, 1201) / 4000)

# The field is even, so half of the line will do. A kink never reaches the layer.
grid = lk.Grid((0, 100), 800, boundary="neumann", laplacian="fd4")


def collision(speed: float) -> lk.Problem:
    steepness = (2 * (1 - speed**2)) ** -0.5
    left, right = (jnp.tanh(steepness * (grid.coords[0] + x0)) for x0 in (12, -12))
    initial = lk.InitialData(left - right - 1, -speed * steepness * (2 - left**2 - right**2))
    phi_4 = lk.potentials.polynomial(0.5, -1, 0.5)
    return lk.Problem(phi_4, grid, initial, damping=lk.AbsorbingLayer(20, sides=["x+"]))


def position(problem: lk.Problem, state: lk.State) -> jax.Array:
    """The length over which u is in the upper vacuum, whatever ripples there are."""
    return grid.integrate(jax.nn.sigmoid(10 * state.u))


def measure(sol: lk.Solution) -> dict:
    t, x = sol.records["position"]
    # Beyond x = 6 the two no longer feel each other.
    is_free = (x[-100] > 6) & (x[-1] > x[-100])
    speed = (x[-1] - x[-100]) / (t[-1] - t[-100])
    centre = sol.records["centre"].values[:, 0]
    # At each bounce the centre swings through the lower vacuum, and well beyond it.
    bounces = jnp.sum((centre[:-1] > -1.2) & (centre[1:] <= -1.2))
    return {"exit": jnp.where(is_free, speed, 0), "bounces": jnp.where(is_free, bounces, 0)}


def main(path: str = "kink_windows.png", speeds: Sequence[float] = SPEEDS) -> dict:
    record = {
        "position": lk.Record(position, every=10),
        "centre": lk.Record(lk.Probes([0.0]), every=10),
    }
    options = {"t_final": 320, "dt": 0.04, "record": record, "measure": measure, "throw": True}
    runs = lk.sweep(collision, lk.Leapfrog(), over={"speed": speeds}, **options)
    entry, leaving, bounces = (runs[name].values for name in ("speed", "exit", "bounces"))

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "entry speed", "ylabel": "exit speed"})
    axes.plot(entry, leaving, color="0.7", linewidth=0.8)
    for count, label in enumerate(["captured", "one bounce", "two bounces", "three or more"]):
        chosen = np.minimum(bounces, 3) == count
        axes.plot(entry[chosen], leaving[chosen], ".", label=label)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110)
    outcomes = zip(bounces.astype(int).tolist(), leaving.round(4).tolist(), strict=True)
    found = dict(zip(entry.tolist(), outcomes, strict=True))
    return {
        "critical speed": float(entry[bounces == 1].min()),
        "bounces and exit speed": {v: found[v] for v in (0.18, 0.198, 0.21, 0.227, 0.27)},
    }


if __name__ == "__main__":
    print(main(*sys.argv[1:2]))
