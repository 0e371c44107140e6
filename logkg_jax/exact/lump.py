"""The Gaussian lumps of λ < 0, at rest or in motion."""

import abc
import math
from typing import Any

import equinox as eqx
import numpy as np

from logkg_jax.base.arguments import per_axis
from logkg_jax.base.arrays import Numeric, Scalar, is_traced, namespace
from logkg_jax.exact.boost import lorentz_factor
from logkg_jax.exact.state import ExactState
from logkg_jax.model.equation import LogKG
from logkg_jax.space.grid import Grid

_ROUND_OFF = 1e-7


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
        offsets = grid.offsets(self._centre(grid, t))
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
        if is_traced(self.center, grid):
            return self
        centre = per_axis("center", self.center, grid.ndim)
        for x, (a, b), wall in zip(centre, grid.bounds, grid.walls, strict=True):
            if not wall.wraps and not a <= x <= b:
                raise ValueError(
                    f"center must lie between the walls {a:g} and {b:g}, but was {x:g}."
                )
        return self

    def tails(self, equation: LogKG, grid: Grid, t: Scalar) -> list[tuple[str, Numeric]]:
        xp, squares = namespace(self, equation, grid, t), []
        axes = zip(
            self._centre(grid, t), self._velocity(grid), grid.bounds, grid.walls, strict=True
        )
        for x, v, (a, b), wall in axes:
            room = (b - a) / 2 if wall.wraps else xp.maximum(xp.minimum(x - a, b - x), 0)
            if not wall.wraps and wall.free == slice(None):
                # A lump that rests on a mirror is half of a whole one.
                on_mirror = xp.minimum(abs(x - a), abs(x - b)) <= _ROUND_OFF * (b - a)
                room = xp.where(on_mirror & (v == 0), b - a, room)
            squares.append(room**2 / (1 - v**2))
        share = xp.exp(-self._depth(equation) * xp.min(xp.asarray(squares)) / 2)
        return [(type(self).__name__, share)]

    def _log_height(self, equation: LogKG, grid: Grid) -> Numeric:
        depth = self._depth(equation)
        return grid.ndim + equation.m2 / depth + self._log_unit(depth)

    def _centre(self, grid: Grid, t: Scalar) -> list[Numeric]:
        centre = per_axis("center", self.center, grid.ndim)
        return [x + v * t for x, v in zip(centre, self._velocity(grid), strict=True)]

    def _velocity(self, grid: Grid) -> list[Numeric]:
        velocity = np.zeros(()) if self.velocity is None else self.velocity
        return per_axis("velocity", velocity, grid.ndim)
