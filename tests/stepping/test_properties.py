"""Invariants and symmetries of runs with random boxes, constants, steps and data.

A new shape, wall or scheme costs a compilation, and a new number does not. So all the properties
share a few structures, and Hypothesis draws the numbers. For many more of both, run
`PROPERTIES=thorough pytest tests/test_properties.py`.
"""

import dataclasses
import os
import random
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy.special import xlogy

import logkg_jax as lk
from cases import random_field
from filed import assert_same

# The fields are rough, and the steps as long as the schemes allow.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::logkg_jax.AccuracyWarning")]

P, D, N = "periodic", "dirichlet", "neumann"
EVERY_STEP = lk.SaveAt(every=1)
LARGEST_SYMBOL = {"fd2": 4, "fd4": 16 / 3, "spectral": np.pi**2}


class Structure(NamedTuple):
    """All that a compilation depends on. A `stiff` run has steps of many cells."""

    scheme: Any
    cells: tuple[int, ...]
    boundary: tuple[str, ...]
    laplacian: str
    dtype: str
    stiff: bool = False

    def __str__(self):
        axes = "-".join(f"{n}{wall[0]}" for n, wall in zip(self.cells, self.boundary, strict=True))
        return f"{self.scheme!r}-{axes}-{self.laplacian}-{self.dtype}" + "-stiff" * self.stiff


def random_structure(seed):
    pick = random.Random(seed).choice
    newton, order, ndim = pick([lk.Newton()] * 3 + [lk.Newton(8)]), pick([2, 4, 6]), pick([1, 2, 3])
    stiff = seed % 8 in (0, 2)
    schemes = [
        lk.CNFD(newton, "implicit" if stiff else pick(["taylor", "implicit"])),
        lk.SIEFD(newton),
        lk.DiscreteGradient(order, newton),
        lk.Leapfrog(order),
    ]
    return Structure(
        schemes[seed % 4],
        tuple(pick(range(3, 3 + 36 // ndim**2)) for _ in range(ndim)),
        tuple(pick([P, D, N]) for _ in range(ndim)),
        pick([*LARGEST_SYMBOL]),
        pick(["float64", "complex128"] * 2 + ["float32", "complex64"]),
        stiff,
    )


STRUCTURES = [
    Structure(lk.CNFD(), (6, 5), (P, N), "fd2", "complex128"),
    Structure(lk.CNFD(start="implicit"), (14,), (D,), "fd2", "float64", stiff=True),
    Structure(lk.SIEFD(), (4, 3, 5), (D, P, N), "fd2", "float64"),
    Structure(lk.SIEFD(), (13,), (P,), "fd4", "complex64"),
    Structure(lk.DiscreteGradient(), (5, 7), (D, P), "spectral", "complex128"),
    Structure(lk.DiscreteGradient(4), (9,), (N,), "fd4", "float64"),
    Structure(lk.Leapfrog(), (12,), (P,), "spectral", "float64"),
    Structure(lk.Leapfrog(6), (3, 6), (N, D), "fd4", "complex128"),
]
EXAMPLES = 8
if os.environ.get("PROPERTIES") == "thorough":
    STRUCTURES += map(random_structure, range(24))
    EXAMPLES = 25


@dataclasses.dataclass(frozen=True)
class Run:
    structure: Structure
    bounds: np.ndarray
    lam: float
    eps: float
    m2: float
    u0: np.ndarray = dataclasses.field(repr=False)
    v0: np.ndarray = dataclasses.field(repr=False)
    dt: float
    steps: int

    @property
    def ulp(self):
        return float(np.finfo(self.structure.dtype).eps)

    @property
    def strict(self):
        """On white noise Leapfrog's energy is far off, which spoils none of these properties."""
        return self.structure.scheme != lk.Leapfrog()

    def solve(self, **changes):
        run, shape = dataclasses.replace(self, **changes), self.structure
        grid = lk.Grid(run.bounds, shape.cells, boundary=shape.boundary, laplacian=shape.laplacian)
        equation, initial = lk.LogKG(run.lam, run.eps, run.m2), lk.InitialData(run.u0, run.v0)
        return lk.solve(
            lk.Problem(equation, grid, initial),
            shape.scheme,
            dt=run.dt,
            steps=run.steps,
            saveat=EVERY_STEP,
            dtype=np.finfo(shape.dtype).dtype,
            strict=self.strict,
        )

    def resume(self, sol, **options):
        return lk.resume(sol, strict=self.strict, **options)

    def assert_frames(self, found, expected):
        """Two pairs (u, v) agree to round-off, with v counted by how far it moves u in a step."""
        (found_u, found_v), (u, v) = found, expected
        limit = 1000 * self.ulp * max(abs(u).max(), self.dt * abs(v).max())
        assert abs(found_u - u).max() <= limit
        assert self.dt * abs(found_v - v).max() <= limit

    def assert_commutes(self, symmetry, **changes):
        """Transforming the data, with these other `changes`, transforms the frames."""
        image = self.solve(u0=symmetry(self.u0), v0=symmetry(self.v0), **changes)
        self.assert_frames(frames(image), map(symmetry, frames(self.solve())))


def frames(sol):
    return np.asarray(sol.u), np.asarray(sol.v)


def between(low, high):
    # A grid of values, as floats would mostly be the ends and numbers next to zero.
    return st.integers(0, 1000).map(lambda n: low + (high - low) * n / 1000)


def powers_of_ten(low, high):
    return between(low, high).map(lambda power: 10.0**power)


def units(run):
    return powers_of_ten(*(-40, 40) if run.ulp < 1e-10 else (-4, 4))


@st.composite
def runs(draw, structure):
    lam, m2 = draw(between(-2, 2)), draw(between(-2, 2))
    eps, amplitude = draw(powers_of_ten(-12, 0.5) | st.just(0.0)), draw(powers_of_ten(-2, 1))
    # A bound on |V″|, down to the smallest field whose square is a float.
    curvature = 1 + abs(m2) + abs(lam) * (7 - 2 * np.log(np.clip(eps, 1e-155, 1)))
    dt = draw(powers_of_ten(-1.5, 0)) / curvature**0.5
    # τ²ρ is at most 2.5 for the others, and beyond the reach of stencil sweeps for a stiff run.
    ratios = [
        draw(powers_of_ten(*(2, 3) if structure.stiff else (-2, 0.4))) for _ in structure.cells
    ]
    symbol = LARGEST_SYMBOL[structure.laplacian] * len(ratios)
    lengths = np.array(structure.cells) * dt * np.sqrt(symbol / np.array(ratios))
    lower = np.array([draw(between(-2, 1)) for _ in lengths]) * lengths

    grid = lk.Grid((0, 1), structure.cells, boundary=structure.boundary)
    seed, is_complex = draw(st.integers(0, 2**32)), "complex" in structure.dtype
    u0, v0, holes = (random_field(grid, is_complex, (seed, part)) for part in range(3))
    kept = abs(holes) >= draw(st.sampled_from([0, 0, 0.7]))
    speed = draw(st.sampled_from([1, 0, 5]))
    u0, v0 = amplitude * kept * u0, amplitude * speed * kept * v0
    bounds = np.stack([lower, lower + lengths], axis=1)
    return Run(structure, bounds, lam, eps, m2, u0, v0, dt, draw(st.integers(2, 12)))


def for_each_structure(test):
    seeded = settings(
        derandomize=True,
        database=None,
        deadline=None,
        max_examples=EXAMPLES,
        # Shrinking would take minutes, and a simpler random field is no easier to read.
        phases=[Phase.generate],
        suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
    )
    return pytest.mark.parametrize("structure", STRUCTURES, ids=str)(
        seeded(given(data=st.data())(test))
    )


def invariants(run, sol):
    """The terms of the scheme's energy, and its charge, from the frames and with NumPy alone.

    A field is continued across its walls to a periodic one, on which Δ_h multiplies each wave.
    """
    shape, axes = run.structure, tuple(range(-len(run.structure.cells), 0))
    u, v, symbol, volume = np.asarray(sol.u, complex), np.asarray(sol.v, complex), 0, 1
    for axis, cells, wall, (a, b) in zip(axes, *shape[1:3], run.bounds, strict=True):
        if wall != P:
            mirror = np.r_[0 : cells + 1, cells - 1 : 0 : -1]
            sign = np.where((np.arange(2 * cells) > cells) & (wall == D), -1, 1)
            u, v = (np.take(f, mirror, axis) * sign.reshape(-1, *[1] * ~axis) for f in (u, v))
        angle = 2 * np.pi * np.fft.fftfreq(u.shape[axis]).reshape(-1, *[1] * ~axis)
        fd2 = 4 * np.sin(angle / 2) ** 2
        symbols = {"fd2": fd2, "fd4": fd2 + fd2**2 / 12, "spectral": angle**2}
        symbol, volume = (
            symbol + symbols[shape.laplacian] * (cells / (b - a)) ** 2,
            volume * (b - a),
        )

    def inner(f, g):
        return volume * (f.conj() * g).mean(axes)

    def bend(f):
        return np.fft.ifftn(symbol * np.fft.fftn(f, axes=axes), axes=axes)

    def potential(f):
        rho, square = abs(f) ** 2, run.eps**2
        regulariser = square * np.log1p(rho / square) if square else 0
        terms = [run.m2 * rho, run.lam * (xlogy(rho, square + rho) + regulariser), -run.lam * rho]
        return volume * np.mean(terms, axes)

    if isinstance(shape.scheme, lk.DiscreteGradient | lk.Leapfrog):
        return np.real([inner(v, v), inner(u, bend(u)), *potential(u)]), 2 * inner(u, v).imag
    now, after, carrier = u[:-1], u[1:], u[:-1]
    slope = (after - now) / run.dt
    gradient = (inner(now, bend(now)) + inner(after, bend(after))) / 2
    if isinstance(shape.scheme, lk.SIEFD):
        gradient, carrier = inner(after, bend(now)), now - run.dt**2 / 2 * bend(now)
    terms = [inner(slope, slope), gradient, *(potential(now) + potential(after)) / 2]
    return np.real(terms), 2 * inner(carrier, slope).imag


@for_each_structure
def test_energy_and_charge_are_conserved(structure, data):
    run = data.draw(runs(structure))
    sol = run.solve()
    terms, charge = invariants(run, sol)
    energy, count = terms.sum(axis=0), len(charge)
    limit = 1000 * run.ulp * abs(terms).sum(axis=0).max()
    assert abs(np.asarray(sol.energy)[:count] - energy).max() <= limit
    if not isinstance(structure.scheme, lk.Leapfrog):
        assert np.ptp(energy) <= limit
        assert sol.energy_drift <= 100 * run.ulp

    limit = 100 * run.ulp * np.ptp(run.bounds, axis=1).prod() * np.abs(sol.u).max() ** 2 / run.dt
    assert abs(np.asarray(sol.charge)[:count] - charge).max() <= limit
    assert np.ptp(charge) <= limit


@for_each_structure
def test_a_reversed_run_retraces_its_steps(structure, data):
    run = data.draw(runs(structure))
    forth = run.solve()
    turned = eqx.tree_at(lambda sol: sol.state.v, forth, -np.asarray(forth.state.v))
    back = run.resume(turned, steps=run.steps, saveat=EVERY_STEP)
    (u, v), (back_u, back_v) = frames(forth), frames(back)
    # The paper's first step is not one of its scheme's, so v⁰ does not come back.
    first = int(isinstance(structure.scheme, lk.CNFD | lk.SIEFD))
    run.assert_frames((back_u[::-1], -back_v[::-1][first:]), (u, v[first:]))


@for_each_structure
def test_translation(structure, data):
    run = data.draw(runs(structure))
    cells = [data.draw(st.integers(1, 20)) * (wall == P) for wall in structure.boundary]
    offset = np.ptp(run.bounds, axis=1, keepdims=True) * data.draw(between(-3, 3))
    run.assert_commutes(
        lambda f: np.roll(f, cells, range(-len(cells), 0)), bounds=run.bounds + offset
    )


@for_each_structure
def test_reflection(structure, data):
    run = data.draw(runs(structure))
    axes = data.draw(st.sets(st.integers(-len(structure.cells), -1), min_size=1))
    run.assert_commutes(lambda f: np.flip(f, tuple(axes)))


@for_each_structure
def test_phase_and_conjugation(structure, data):
    run = data.draw(runs(structure))
    factor = np.exp(1j * data.draw(between(0.1, 6))) if "complex" in structure.dtype else -1
    conjugate = data.draw(st.booleans())
    run.assert_commutes(lambda f: factor * (f.conj() if conjugate else f))


@for_each_structure
def test_scaling_of_the_field(structure, data):
    run = data.draw(runs(structure))
    scale = data.draw(units(run))
    m2 = run.m2 - run.lam * np.log(scale**2)
    run.assert_commutes(lambda f: scale * f, eps=scale * run.eps, m2=m2)


@for_each_structure
def test_scaling_of_space_and_time(structure, data):
    run = data.draw(runs(structure))
    unit = data.draw(units(run)) ** 0.5
    constants = {"lam": run.lam / unit**2, "m2": run.m2 / unit**2}
    u, v = frames(
        run.solve(bounds=run.bounds * unit, dt=run.dt * unit, v0=run.v0 / unit, **constants)
    )
    run.assert_frames((u, v * unit), frames(run.solve()))


@for_each_structure
def test_a_split_run_is_the_unbroken_one(structure, data):
    run = data.draw(runs(structure))
    cuts = sorted(data.draw(st.lists(st.integers(0, run.steps), min_size=1, max_size=3)))
    parts = [run.solve(steps=cuts[0])]
    for steps in np.diff([*cuts, run.steps]).tolist():
        parts.append(run.resume(parts[-1], steps=steps, saveat=EVERY_STEP))
    joined, whole = lk.concatenate(*parts), run.solve()
    for name in ("t", "u", "v", "energy", "charge", "state", "stats", "energy_drift"):
        assert_same(getattr(joined, name), getattr(whole, name))


@pytest.mark.usefixtures("no_trial")
@for_each_structure
def test_a_run_comes_back_from_its_file_and_goes_on(tmp_path, structure, data):
    run = data.draw(runs(structure))
    first = run.solve(steps=data.draw(st.integers(0, run.steps)))
    first.save(tmp_path / "run.nc")
    loaded = lk.load(tmp_path / "run.nc")
    assert_same(loaded, first)
    assert_same(run.resume(loaded, t_final=run.steps * run.dt).state, run.solve().state)
