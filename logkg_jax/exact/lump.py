"""The Gaussian lumps of λ < 0, at rest or in motion."""

import abc
import math
from typing import Any

import equinox as eqx

from logkg_jax.base.arguments import per_axis
from logkg_jax.base.arrays import Numeric, Scalar, is_traced, namespace
from logkg_jax.base.cautions import caution
from logkg_jax.exact.boost import lorentz_factor
from logkg_jax.exact.state import ExactState
from logkg_jax.model.equation import LogKG
from logkg_jax.model.sampling import WALL_TAIL
from logkg_jax.space.grid import Grid


class Lump(ExactState):
    """In its rest frame, b(t) times the Gausson u_s = exp((d − m²/λ)/2 + λ|x|²/2).

    On a periodic axis a lump wraps round.
    """

    center: eqx.AbstractVar[Numeric]
    velocity: eqx.AbstractVar[Numeric | None]

    @abc.abstractmethod
    def _oscillation(self, depth: Numeric, t: Numeric) -> tuple[Any, Any]:
        """b and its derivative, in units of `_log_unit`'s size, where `depth` is ℓ = −λ."""

    def _log_unit(self, depth: Numeric) -> Scalar:
        """ln|b|², if that is constant. For a small ℓ, b alone would underflow and u_s overflow."""
        return 0.0

    @abc.abstractmethod
    def _oscillation_energy(self, depth: Numeric) -> Numeric:
        """|b′|² + ℓ|b|² (1 − ln|b|²), in those units."""

    def _evaluate(self, equation: LogKG, grid: Grid, t: Numeric) -> tuple[Numeric, Numeric]:
        depth, gamma = self._depth(equation), lorentz_factor(self.velocity)
        offsets = self._offsets(grid, t)
        square: Any = sum(x**2 for x in offsets)
        ahead: Any = 0.0
        own_time = t
        if self.velocity is not None:
            ahead = gamma * sum(v * x for v, x in zip(self.velocity.ravel(), offsets, strict=False))
            square, own_time = square + ahead**2, t / gamma - ahead
        exponent = (self._log_height(equation, grid) - depth * square) / 2
        xp = namespace(self, exponent, t)
        gausson = xp.exp(exponent)
        # Far ahead of a moving runaway, b overflows where the Gausson has long vanished.
        b, b_dot = (xp.where(gausson == 0, 0, x) for x in self._oscillation(depth, own_time))
        return b * gausson, gamma * (b_dot + depth * ahead * b) * gausson

    def energy(self, equation: LogKG, grid: Grid) -> Scalar:
        """E in all of space, in the grid's dimension. A boost multiplies it by γ."""
        per_norm = self._oscillation_energy(self._depth(equation))
        at_rest = per_norm * self._gausson_norm(equation, grid)
        return lorentz_factor(self.velocity) * at_rest

    def _depth(self, equation: LogKG) -> Numeric:
        """ℓ = −λ."""
        return -equation.lam * self._exists(equation.lam < 0, "lam < 0", lam=equation.lam)

    def _gausson_norm(self, equation: LogKG, grid: Grid) -> Numeric:
        """∫u_s², times the square of b's unit."""
        exponent = self._log_height(equation, grid)
        volume = (math.pi / self._depth(equation)) ** (grid.ndim / 2)
        return namespace(exponent).exp(exponent) * volume

    def prepared(self, equation: LogKG, grid: Grid) -> "Lump":
        if not is_traced(self, equation.lam, grid):
            self._caution_if_cramped(self._depth(equation), grid)
        return self

    def _log_height(self, equation: LogKG, grid: Grid) -> Numeric:
        depth = self._depth(equation)
        return grid.ndim + equation.m2 / depth + self._log_unit(depth)

    def _offsets(self, grid: Grid, t: Numeric) -> list[Numeric]:
        """The nodes' places from the lump's centre at the time `t`, or from its nearest image."""
        centre = per_axis("center", self.center, grid.ndim)
        if self.velocity is not None:
            velocity = per_axis("velocity", self.velocity, grid.ndim)
            centre = [x + v * t for x, v in zip(centre, velocity, strict=True)]
        return grid.offsets(centre)

    def _caution_if_cramped(self, depth: Numeric, grid: Grid) -> None:
        centre = per_axis("center", self.center, grid.ndim)
        for x, (a, b), wall in zip(centre, grid.bounds, grid.walls, strict=True):
            if not wall.wraps and not a <= x <= b:
                raise ValueError(
                    f"center must lie between the walls {a:g} and {b:g}, but was {x:g}."
                )
            # A lump that is centred on a mirror is half of a whole one.
            room = (b - a) / 2 if wall.wraps else min(gap for gap in (x - a, b - x) if gap > 0)
            tail = math.exp(-depth * room**2 / 2)
            if tail > WALL_TAIL and wall.free == slice(None):
                caution(
                    f"The {type(self).__name__} still has {tail:.2g} of its height at the edge of "
                    "the box, so it is a solution only to about that accuracy. Widen the box."
                )
