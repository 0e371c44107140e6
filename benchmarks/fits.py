"""Fits: the cost of several shots, and how often a field's errors cover the truth."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import logkg_jax as lk
from logkg_jax.fitting.misfit import vjp
from logkg_jax.fitting.setup import Setup
from measure import print_race, race

EQUATION = lk.LogKG(lam=-0.1, eps=0.3)


def traces(problem: lk.Problem, t: np.ndarray, x: Any, dt: float) -> np.ndarray:
    record = {"probes": lk.Record(lk.Probes(x), ts=t)}
    sol = lk.solve(problem, lk.Leapfrog(), t_final=t[-1], dt=dt, record=record, progress=False)
    return np.asarray(sol.records["probes"].values)


def shot(place: float, cells: int, m2: Any = 1.0, laplacian: str = "fd2") -> lk.Problem:
    """A short pulse, let go from rest."""
    pulse = lk.InitialData(lambda x: jnp.exp(-2 * (x - place) ** 2))
    return lk.Problem(EQUATION.replace(m2=m2), lk.Grid((-8, 8), cells, laplacian=laplacian), pulse)


def shots(cells: int = 1024) -> None:
    """One iteration of L-BFGS is one call of this program."""
    t, x, dt = np.linspace(0, 8, 81), np.arange(-7.0, 8), 8 / cells
    print(f"CNFD, {cells} cells and steps, the misfit and its gradient by a medium")
    runs = {}
    for count in (1, 8):
        problems = [shot(place, cells) for place in np.linspace(-4, 4, count)]
        data = [lk.Observations(t, x, traces(each, t, x, dt), 0.01) for each in problems]
        setup = Setup(problems, lk.CNFD(), data, {"m2": np.full(cells, 1.1)}, dt)
        misfit = setup.misfit()
        cotangent = np.zeros(misfit.data_rows + 2 * cells)
        runs[f"shots: {count}"] = functools.partial(vjp, misfit, setup.start, 1.0, cotangent)
    print_race(race(runs))


class FieldFit(NamedTuple):
    """The problems for a number of cells, the probes, and the unknown with its flat guess."""

    problems: Callable[[int], list[lk.Problem]]
    x: Any
    name: str
    flat: float
    cells: int = 96
    t: Any = np.linspace(0, 8, 41)

    def truth(self) -> np.ndarray:
        problem = self.problems(self.cells)[0]
        u0, v0 = problem.initial_fields()
        fields = {"u0": u0, "v0": v0, "damping": problem.damping, **problem.equation.media}
        return np.asarray(fields[self.name])

    def fits(self, draws: int) -> Iterator[lk.FitResult]:
        """With default settings, and noise of 1% of the data's size. Every other draw has no σ."""
        t, truth = self.t, self.truth()
        clean = np.stack([traces(x, t, self.x, 0.004) for x in self.problems(6 * self.cells)])
        sigma, guess = 0.01 * np.sqrt(np.mean(clean**2)), np.full(truth.shape, self.flat)
        problems = self.problems(self.cells)
        for seed in range(draws):
            noisy = clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)
            data = [lk.Observations(t, self.x, u, None if seed % 2 else sigma) for u in noisy]
            options = {"guess": {self.name: guess}, "dt": 0.02, "progress": False}
            yield lk.fit(problems, lk.Leapfrog(), data, **options)

    def scores(self, draws: int) -> np.ndarray:
        """For each draw, the error over the guess's, and the share of nodes within two errors."""
        truth, found = self.truth(), []
        for result in self.fits(draws):
            error = abs(result.values[self.name] - truth)
            covered = np.mean(error <= 2 * result.stderr[self.name])
            found.append((np.linalg.norm(error) / np.linalg.norm(truth - self.flat), covered))
        return np.array(found)


def bump_in_the_mass(cells: int) -> list[lk.Problem]:
    medium = lambda x: 1 + 0.5 * jnp.exp(-((x - 0.5) ** 2) / 2)  # noqa: E731
    return [shot(place, cells, medium, "fd4") for place in (-4.5, -1.5, 1.5, 4.5)]


def two_lumps(cells: int) -> list[lk.Problem]:
    lumps = lambda x: jnp.exp(-((x - 1) ** 2)) + 0.5 * jnp.exp(-((x + 2) ** 2))  # noqa: E731
    return [shot(0, cells, laplacian="fd4").replace(u0=lumps)]


def kick_between_walls(cells: int) -> list[lk.Problem]:
    grid = lk.Grid((-8, 8), cells, boundary="dirichlet")
    return [lk.Problem(EQUATION, grid, lk.InitialData(0.0, lambda x: x * jnp.exp(-(x**2) / 2)))]


def lossy_patch(cells: int) -> list[lk.Problem]:
    patch = lambda x: 0.05 + 0.4 * jnp.exp(-((x - 1) ** 2) / 2)  # noqa: E731
    return [shot(place, cells, laplacian="fd4").replace(damping=patch) for place in (-3.0, 4.0)]


def ripple(cells: int) -> list[lk.Problem]:
    grid = lk.Grid((-8, 8), cells, boundary="neumann", laplacian="fd4")
    return [lk.Problem(EQUATION, grid, lk.InitialData(lambda x: jnp.cos(x) * jnp.exp(-(x**2) / 8)))]


FIELD_FITS = {
    "m2 from four shots": FieldFit(bump_in_the_mass, np.arange(-7.0, 8, 2), "m2", 1.0),
    "u0 from afar": FieldFit(
        two_lumps, [-6.0, -5.0, 4.0, 5.0], "u0", 0.0, t=np.linspace(0, 10, 41)
    ),
    "v0 between walls": FieldFit(kick_between_walls, [-5.0, -2.0, 1.0, 4.0, 7.0], "v0", 0.0),
    "damping from two shots": FieldFit(lossy_patch, np.arange(-7.0, 8, 2), "damping", 0.05),
    "u0 from snapshots": FieldFit(ripple, np.linspace(-8, 8, 97), "u0", 0.0, t=np.arange(2.0, 5)),
}


def coverage(draws: int | str = 20) -> None:
    print(f"{draws} draws. The error is in l², over that of the flat guess.")
    for name, case in FIELD_FITS.items():
        errors, covered = case.scores(int(draws)).T
        print(
            f"  {name:24} error {np.median(errors):.1%}, at most {errors.max():.1%}.  Two standard "
            f"errors cover {covered.mean():.0%} of the nodes, at least {covered.min():.0%}"
        )


PARTS = {"shots": shots, "coverage": coverage}
