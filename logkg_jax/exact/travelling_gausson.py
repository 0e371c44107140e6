"""The solitary wave of the paper's Example 1."""

import math
from typing import Any

from logkg_jax.base.arguments import numbers, per_axis, real_number
from logkg_jax.base.arrays import Numeric, Scalar, namespace
from logkg_jax.exact.state import ExactState
from logkg_jax.model.equation import LogKG
from logkg_jax.space.grid import Grid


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
        k, center = per_axis("k", self.k, grid.ndim), per_axis("center", self.center, grid.ndim)
        sharpness = self._sharpness(equation)
        phase = sum(k_i * (x - x0) for k_i, x, x0 in zip(k, grid.coords, center, strict=True))
        phase = phase - self.c * t
        exponent = (1 - equation.m2 / equation.lam - sharpness * phase**2) / 2
        u = namespace(exponent).exp(exponent)
        return u, self.c * sharpness * phase * u

    def energy(self, equation: LogKG, grid: Grid) -> Scalar:
        """E on the whole line. In more dimensions it is infinite, which is an error."""
        if grid.ndim > 1:
            raise ValueError(
                "A TravellingGausson is a plane front: its energy is finite only in 1D."
            )
        width = (math.pi * self._sharpness(equation) * (self.k**2).sum()) ** 0.5
        return width * namespace(equation).exp(1 - equation.m2 / equation.lam)

    def tails(self, equation: LogKG, grid: Grid, t: Scalar) -> list[tuple[str, Numeric]]:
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
        lam, interval = equation.lam, self.c**2 - (self.k**2).sum()
        found = {"lam": lam, "c² − |k|²": interval}
        return self._exists(lam * interval > 0, "lam * (c² − |k|²) > 0", **found) * lam / interval
