"""Cycled 4D-Var: follow a whole field from eight noisy probes, window by window.

Between windows the true field gets a push that the model does not know, so a forecast alone would
stray ever further.

python examples/four_d_var.py [picture.png]
"""

import sys
from collections.abc import Iterator

import jax
import numpy as np
from matplotlib.figure import Figure

import logkg_jax as lk

jax.config.update("jax_enable_x64", True)

WINDOWS, LENGTH, DT = 5, 3.0, 0.05
PROBES, TIMES = np.arange(-7.0, 8, 2), np.linspace(0.1, LENGTH, 30)
# The probes' noise, and how wrong a forecast may be.
NOISE, SPREAD = 0.01, 0.2
equation, scheme = lk.LogKG(lam=-0.5, eps=0.2), lk.SIEFD()
grid = lk.Grid(bounds=(-8, 8), cells=64, laplacian="fd4")


def lump(grid: lk.Grid, center: float) -> np.ndarray:
    return np.exp(-(grid.offsets([center])[0] ** 2) / 2)


def run(grid: lk.Grid, fields: dict, dt: float) -> lk.Solution:
    """One window. The equation does not depend on t, so each counts its time from 0."""
    problem = lk.Problem(equation, grid, lk.InitialData(**fields))
    record = {"probes": lk.Record(lk.Probes(PROBES), ts=TIMES)}
    return lk.solve(problem, scheme, t_final=LENGTH, dt=dt, record=record)


def nature() -> Iterator[tuple[dict, lk.Observations]]:
    """The truth at each window's start, and the window's data, from a four times finer run."""
    fine, random = grid.replace(cells=256), np.random.default_rng(0)
    u, v = lump(fine, 0.5) + 0.5 * lump(fine, -3.5), np.zeros(fine.shape)
    for _ in range(WINDOWS):
        sol = run(fine, {"u0": u, "v0": v}, DT / 4)
        exact = sol.records["probes"].values
        readings = exact + random.normal(0, NOISE, exact.shape)
        yield {"u0": u[::4], "v0": v[::4]}, lk.Observations(TIMES, PROBES, readings, sigma=NOISE)
        u, v = sol.u[-1], sol.v[-1] + 0.4 * lump(fine, random.uniform(-8, 8))


def main(path: str = "four_d_var.png") -> dict:
    figure, (x,) = Figure(figsize=(11, 5.5), layout="constrained"), grid.coords
    *panels, last = figure.subplots(2, 3).flat
    # The first forecast has one lump in the wrong place, and lacks the other.
    forecast = {"u0": 0.8 * lump(grid, 0.0), "v0": np.zeros(grid.shape)}
    errors: dict[str, list[float]] = {"forecast": [], "analysis": []}
    for window, (truth, observations) in enumerate(nature()):
        problem = lk.Problem(equation, grid, lk.InitialData(**forecast))
        prior = {name: (mean, SPREAD) for name, mean in forecast.items()}
        analysis = lk.fit(problem, scheme, observations, guess=forecast, prior=prior, dt=DT).values

        ax, shown = panels[window], "v0" if window else "u0"
        ax.plot(x, truth[shown], "k", lw=4, alpha=0.25, label="truth")
        for name, fields in {"forecast": forecast, "analysis": analysis}.items():
            squares = sum((fields[key] - truth[key]) ** 2 for key in truth)
            errors[name].append(float(np.sqrt(squares.mean())))
            ax.plot(x, fields[shown], label=name)
        ax.set(xlabel="x", ylabel=shown[0], title=f"t = {window * LENGTH:g}")

        ahead = run(grid, analysis, DT)
        forecast = {"u0": ahead.u[-1], "v0": ahead.v[-1]}

    panels[0].legend()
    for name, own in errors.items():
        last.plot(LENGTH * np.arange(WINDOWS), own, "o-", label=name)
    last.set(xlabel="t", ylabel="rms error of u and v", ylim=(0, None))
    last.legend()
    figure.savefig(path, dpi=110)
    return errors


if __name__ == "__main__":
    print(main(*sys.argv[1:2]))
