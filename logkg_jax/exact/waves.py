"""The exact travelling waves: the paper's Gausson, plane waves and kinks."""

import math
from typing import Any

import numpy as np

from logkg_jax.base.arguments import (
    must_be,
    numbers,
    one_or_nan,
    per_axis,
    positive_number,
    real_number,
)
from logkg_jax.base.arrays import Numeric, Scalar, is_traced, namespace
from logkg_jax.base.modes import entry_point
from logkg_jax.base.precision import ulp
from logkg_jax.exact.state import (
    ExactState,
    checked_velocity,
    integral,
    invert_integral,
    log_remainder,
    lorentz_factor,
)
from logkg_jax.model.equation import Equation
from logkg_jax.model.initial import Front
from logkg_jax.model.logkg import LogKG
from logkg_jax.space.grid import Grid
from logkg_jax.space.radial import RadialGrid, require_box

# Beyond this distance a kink's profile K is ±1 to round-off.
_FAR = 30.0
# To invert the distance as a function of K.
_NEWTON_STEPS = 5

_IS_FLAT = "it is a plane front, and no function of the radius. Use a Grid."


class TravellingGausson(ExactState):
    """u = A exp(−λ (k·x − ct)² / (2 (c² − |k|²))), with A² = exp(1 − m²/λ).

    It is localised, and so allowed, when λ (c² − |k|²) > 0. It does not wrap round a periodic axis.

    Args:
        c: The frequency; the wave moves at the speed c/|k|.
        k: The wave vector: one number per axis, or a single one along the first axis.
        center: Where the crest is at t = 0, given in the same way.
    """

    c: Numeric
    k: Numeric
    center: Numeric

    def __init__(self, c: Scalar, k: Any, *, center: Any = 0.0) -> None:
        self.c = real_number("c", c)
        self.k = numbers("k", k, real=True)
        self.center = numbers("center", center, real=True)

    def _evaluate(self, equation: LogKG, grid: Grid, t: Numeric) -> tuple[Numeric, Numeric]:
        require_box(grid, "A TravellingGausson", _IS_FLAT)
        k, center = per_axis("k", self.k, grid.ndim), per_axis("center", self.center, grid.ndim)
        sharpness = self._sharpness(equation)
        phase = sum(k_i * (x - x0) for k_i, x, x0 in zip(k, grid.coords, center, strict=True))
        phase = phase - self.c * t
        exponent = (1 - equation.m2 / equation.lam - sharpness * phase**2) / 2
        u = namespace(exponent).exp(exponent)
        return u, self.c * sharpness * phase * u

    @entry_point
    def energy(self, equation: LogKG, grid: Grid) -> Scalar:
        """E on the whole line. In more dimensions it is infinite, which is an error."""
        self._require_logarithm(equation)
        require_box(grid, "A TravellingGausson", _IS_FLAT)
        if grid.ndim > 1:
            raise ValueError(
                "A TravellingGausson is a plane front: its energy is finite only in 1D."
            )
        width = (math.pi * self._sharpness(equation) * (self.k**2).sum()) ** 0.5
        return width * namespace(equation).exp(1 - equation.m2 / equation.lam)

    def tails(self, equation: Equation, grid: Grid, t: Scalar) -> list[tuple[str, Numeric]]:
        equation = self._require_logarithm(equation)
        xp = namespace(self, equation, grid, t)
        k, center = per_axis("k", self.k, grid.ndim), per_axis("center", self.center, grid.ndim)
        # The phase k·x − ct in the middle of the box, and how far each axis takes it from there.
        axes = zip(k, center, grid.bounds, strict=True)
        middle = sum(k_i * ((a + b) / 2 - x0) for k_i, x0, (a, b) in axes) - self.c * t
        reach = abs(xp.asarray(k)) * xp.asarray(grid.lengths) / 2
        nearest = xp.maximum(2 * reach - reach.sum() - abs(middle), 0)
        shares = xp.where(reach > 0, xp.exp(-self._sharpness(equation) * nearest**2 / 2), 0)
        return [("TravellingGausson", shares.max())]

    def _sharpness(self, equation: LogKG) -> Numeric:
        self._require_logarithm(equation)
        lam, interval = equation.lam, self.c**2 - (self.k**2).sum()
        found = {"lam": lam, "c² − |k|²": interval}
        return self._exists(lam * interval > 0, "lam * (c² − |k|²) > 0", **found) * lam / interval


class PlaneWave(ExactState):
    """u = A exp(i(k·x − ωt + phase)), with ω² = |k|² + m² + λ ln(ε² + A²). It is exact for any ε.

    Args:
        amplitude: A.
        k: The wave vector: one number per axis, or a single one along the first axis. Each
            periodic axis must hold whole wavelengths, and along any other k must be zero.
        phase: The phase at x = 0 and t = 0.
    """

    amplitude: Numeric
    k: Numeric
    phase: Numeric

    def __init__(self, amplitude: Scalar, k: Any, *, phase: Scalar = 0.0) -> None:
        self.amplitude = positive_number("amplitude", amplitude)
        self.k = numbers("k", k, real=True)
        self.phase = real_number("phase", phase)

    def _evaluate(self, equation: LogKG, grid: Grid, t: Numeric) -> tuple[Numeric, Numeric]:
        omega = self.frequency(equation)
        k = [np.zeros(())] if isinstance(grid, RadialGrid) else per_axis("k", self.k, grid.ndim)
        angle = sum(k_i * x for k_i, x in zip(k, grid.coords, strict=True)) - omega * t + self.phase
        fits = math.prod(_fits_axis(k_i, grid, axis) for axis, k_i in enumerate(k))
        u = fits * self._suits(grid) * self.amplitude * namespace(angle).exp(1j * angle)
        return u, -1j * omega * u

    @entry_point
    def frequency(self, equation: LogKG) -> Numeric:
        """ω, which is zero or positive."""
        self._require_logarithm(equation)
        square = (self.k**2).sum() + equation.slope_at(self.amplitude)
        exists = self._exists(square >= 0, "|k|² + m2 + lam ln(eps² + A²) ≥ 0", that=square)
        return (square * exists) ** 0.5

    @entry_point
    def period(self, equation: LogKG) -> Scalar:
        """2π/ω."""
        return 2 * math.pi / self.frequency(equation)

    @entry_point
    def energy(self, equation: LogKG, grid: Grid) -> Scalar:
        """The energy in the box."""
        self._require_logarithm(equation)
        rho, total = self.amplitude**2, equation.eps**2 + self.amplitude**2
        below_slope = rho / total * log_remainder(equation.eps**2 / total, rho / total)
        density = rho * (2 * self.frequency(equation) ** 2 - equation.lam * below_slope)
        return density * self._suits(grid) * grid.volume

    @entry_point
    def charge(self, equation: LogKG, grid: Grid) -> Scalar:
        """The charge in the box."""
        return -2 * self.frequency(equation) * self.amplitude**2 * self._suits(grid) * grid.volume

    def _suits(self, grid: Grid) -> Scalar:
        """1, unless the grid is radial and the field is not uniform."""
        if not isinstance(grid, RadialGrid):
            return 1.0
        complaint = "A PlaneWave cannot be used on a radial grid unless k is 0, but k was"
        return one_or_nan((self.k == 0).all(), lambda: f"{complaint} {self.k.tolist()}.")


class Kink(ExactState):
    """u = sign · u* K(√λ x), with u*² = exp(−m²/λ) and K′² = 1 − K² + K² ln K², for λ > 0.

    It lies across the first axis. Alone it needs Neumann walls there; a periodic axis holds pairs,
    `Kink(1, ...) + Kink(-1, ...)`. In `at`, a moving kink does not wrap round.

    Args:
        sign: 1 for a field that rises along the first axis, or −1 for one that falls.
        center: Where on that axis it passes through zero at t = 0.
        velocity: Its Lorentz boost along that axis. The speed must be below 1.
    """

    sign: Numeric
    center: Numeric
    velocity: Numeric | None

    def __init__(self, sign: int = 1, *, center: Scalar = 0.0, velocity: Scalar = 0.0) -> None:
        self.sign = real_number("sign", sign)
        if not is_traced(sign) and abs(self.sign) != 1:
            raise ValueError(must_be("sign", "1 or -1", sign))
        self.center = real_number("center", center)
        self.velocity = checked_velocity(real_number("velocity", velocity))

    def _evaluate(self, equation: LogKG, grid: Grid, t: Numeric) -> tuple[Numeric, Numeric]:
        require_box(grid, "A Kink", _IS_FLAT)
        vacuum, speed = self._vacuum(equation), 0.0 if self.velocity is None else self.velocity
        steepness = lorentz_factor(self.velocity) * equation.lam**0.5
        center = self.center + speed * t
        x = steepness * (grid.coords[0] - center)
        xp = namespace(x)
        y = invert_integral(_slowness, xp.clip(x, -_FAR, _FAR), _FAR, _NEWTON_STEPS)
        slope = 1 / (xp.cosh(y) ** 2 * _slowness(y))
        return vacuum * xp.tanh(y), -speed * steepness * vacuum * slope

    @entry_point
    def energy(self, equation: LogKG, grid: Grid) -> Scalar:
        """The energy above the vacuum's, of the part of the kink that the box holds across."""
        require_box(grid, "A Kink", _IS_FLAT)
        shape_factor = 4 * integral(
            lambda k: (1 - k**2) * log_remainder(k**2, 1 - k**2) ** 0.5, 1.0
        )
        tension = self._vacuum(equation) ** 2 * equation.lam**0.5 * shape_factor
        return lorentz_factor(self.velocity) * tension * math.prod(grid.lengths[1:])

    def prepared(self, equation: Equation, grid: Grid) -> "Kink":
        require_box(grid, "A Kink", _IS_FLAT)
        if is_traced(self, equation, grid):
            return self
        a, b = grid.bounds[0]
        if not a <= self.center <= b:
            raise ValueError(must_be("a Kink's center", f"between {a:g} and {b:g}", self.center))
        return self

    def tails(self, equation: Equation, grid: Grid, t: Scalar) -> list[tuple[str, Numeric]]:
        equation = self._require_logarithm(equation)
        xp = namespace(self, equation, grid, t)
        line = Grid(grid.bounds[0], 3, boundary="neumann")
        u = self._evaluate(equation, line, xp.asarray(t))[0] / self._vacuum(equation)
        return [("Kink", xp.maximum(u[0] + 1, 1 - u[-1]))]

    def fronts(self, equation: Equation) -> list[Front]:
        equation = self._require_logarithm(equation)
        return [Front(self.center, self._vacuum(equation))]

    def _vacuum(self, equation: LogKG) -> Numeric:
        self._require_logarithm(equation)
        lam = equation.lam * self._exists(equation.lam > 0, "lam > 0", lam=equation.lam)
        sign = self.sign * self._exists(abs(self.sign) == 1, "sign = ±1", sign=self.sign)
        return sign * namespace(equation).exp(-equation.m2 / (2 * lam))


def _fits_axis(k: Scalar, grid: Grid, axis: int) -> Scalar:
    """1 if a plane wave with this k solves the equation along `axis`."""
    if not grid.walls[axis].wraps:
        wall = f"A PlaneWave cannot run into the {grid.boundary[axis]} walls of axis {axis}"
        return one_or_nan(k == 0, lambda: f"{wall}: k must be 0 along it, but was {k:g}.")
    fundamental = 2 * math.pi / grid.lengths[axis]
    count = k / fundamental
    whole = namespace(count).round(count)
    return one_or_nan(
        abs(count - whole) <= ulp(count.dtype) ** 0.5,
        lambda: (
            f"A PlaneWave needs whole wavelengths on the periodic axis {axis}, but k = {k:g} makes "
            f"{count:.9g}. The nearest k that fits is {float(whole * fundamental)!r}."
        ),
    )


def _slowness(y: Numeric) -> Numeric:
    """dx/dy where K = tanh y. It stays between 1 and √2."""
    xp = namespace(y)
    return log_remainder(xp.tanh(y) ** 2, xp.cosh(y) ** -2) ** -0.5
