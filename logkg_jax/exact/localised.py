"""A state about a centre, which may move: where it is on a grid, and how much room it has."""

from typing import Any, Self

import equinox as eqx
import numpy as np

from logkg_jax.base.arguments import one_or_nan, per_axis
from logkg_jax.base.arrays import Numeric, Scalar, is_traced, namespace
from logkg_jax.model.equation import Equation
from logkg_jax.model.initial import InitialState
from logkg_jax.space.grid import Grid
from logkg_jax.space.radial import RadialGrid

# A centre within this share of the axis from a wall is on it.
_ROUND_OFF = 1e-7


class Localised(InitialState):
    """On a periodic axis it wraps round. On a radial grid it must rest at the origin."""

    center: eqx.AbstractVar[Numeric]
    velocity: eqx.AbstractVar[Numeric | None]

    def prepared(self, equation: Equation, grid: Grid) -> Self:
        if is_traced(self.center, grid) or isinstance(grid, RadialGrid):
            return self
        centre = per_axis("center", self.center, grid.ndim)
        for x, (a, b), wall in zip(centre, grid.bounds, grid.walls, strict=True):
            if not wall.wraps and not a <= x <= b:
                raise ValueError(
                    f"center must lie between the walls {a:g} and {b:g}, but was {x:g}."
                )
        return self

    @property
    def _name(self) -> str:
        return type(self).__name__

    def _room_squared(self, grid: Grid, t: Scalar, *, is_even: bool = True) -> Any:
        """The squared distance from its centre to the edge of the box, in its rest frame."""
        if isinstance(grid, RadialGrid):
            return grid.radius**2
        xp, squares = namespace(self, grid, t), []
        axes = zip(
            self._centre(grid, t), self._velocity(grid), grid.bounds, grid.walls, strict=True
        )
        for x, v, (a, b), wall in axes:
            room = (b - a) / 2 if wall.wraps else xp.maximum(xp.minimum(x - a, b - x), 0)
            if is_even and not wall.wraps and wall.free == slice(None):
                # A lump that rests on a mirror is half of a whole one.
                on_mirror = xp.minimum(abs(x - a), abs(x - b)) <= _ROUND_OFF * (b - a)
                room = xp.where(on_mirror & (v == 0), b - a, room)
            squares.append(room**2 / (1 - v**2))
        return xp.min(xp.asarray(squares))

    def _suits(self, grid: Grid) -> Scalar:
        """1, unless the grid is radial and the state is not."""
        if not isinstance(grid, RadialGrid):
            return 1.0

        def is_zero(name: str, vector: Numeric, fault: str) -> Scalar:
            return one_or_nan(
                (vector == 0).all(),
                lambda: (
                    f"{fault} {self._name} cannot be used on a radial grid: {name} must "
                    f"be 0, but was {vector.tolist()}. Use a Grid."
                ),
            )

        at_rest = 1.0 if self.velocity is None else is_zero("velocity", self.velocity, "A moving")
        return at_rest * is_zero("center", self.center, "An off-centre")

    def _centre(self, grid: Grid, t: Scalar) -> list[Numeric]:
        if isinstance(grid, RadialGrid):
            return [np.zeros(())]
        centre = per_axis("center", self.center, grid.ndim)
        return [x + v * t for x, v in zip(centre, self._velocity(grid), strict=True)]

    def _velocity(self, grid: Grid) -> list[Numeric]:
        velocity = np.zeros(()) if self.velocity is None else self.velocity
        return per_axis("velocity", velocity, grid.ndim)
