"""The wave of constant modulus."""

import math
from typing import Any

from logkg_jax.base.arguments import numbers, one_or_nan, per_axis, positive_number, real_number
from logkg_jax.base.arrays import Numeric, Scalar, namespace
from logkg_jax.base.precision import ulp
from logkg_jax.exact.quadrature import log_remainder
from logkg_jax.exact.state import ExactState
from logkg_jax.model.equation import LogKG
from logkg_jax.space.grid import Grid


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
        k, omega = per_axis("k", self.k, grid.ndim), self.frequency(equation)
        angle = sum(k_i * x for k_i, x in zip(k, grid.coords, strict=True)) - omega * t + self.phase
        fits = math.prod(_fits(k_i, grid, axis) for axis, k_i in enumerate(k))
        u = fits * self.amplitude * namespace(angle).exp(1j * angle)
        return u, -1j * omega * u

    def frequency(self, equation: LogKG) -> Numeric:
        """ω, which is zero or positive."""
        square = (self.k**2).sum() + equation.slope_at(self.amplitude)
        exists = self._exists(square >= 0, "|k|² + m2 + lam ln(eps² + A²) ≥ 0", that=square)
        return (square * exists) ** 0.5

    def period(self, equation: LogKG) -> Scalar:
        """2π/ω."""
        return 2 * math.pi / self.frequency(equation)

    def energy(self, equation: LogKG, grid: Grid) -> Scalar:
        """The energy in the box."""
        rho, total = self.amplitude**2, equation.eps**2 + self.amplitude**2
        below_slope = rho / total * log_remainder(equation.eps**2 / total, rho / total)
        density = rho * (2 * self.frequency(equation) ** 2 - equation.lam * below_slope)
        return density * math.prod(grid.lengths)

    def charge(self, equation: LogKG, grid: Grid) -> Scalar:
        """The charge in the box."""
        return -2 * self.frequency(equation) * self.amplitude**2 * math.prod(grid.lengths)


def _fits(k: Scalar, grid: Grid, axis: int) -> Scalar:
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
