"""What all exact states share."""

import abc
from typing import Any

from logkg_jax.base.arguments import instance, one_or_nan, real_number
from logkg_jax.base.arrays import Numeric, Scalar, namespace
from logkg_jax.model.equation import LogKG
from logkg_jax.model.initial import InitialState
from logkg_jax.space.grid import Grid


class ExactState(InitialState):
    """The base of the closed-form solutions for ε = 0. Each follows the λ and m² at hand.

    States can be added to each other and to `InitialData`, and multiplied by numbers. Where a
    state does not exist, concrete values raise an error and traced ones give NaN.
    """

    @abc.abstractmethod
    def _evaluate(self, equation: LogKG, grid: Grid, t: Numeric) -> tuple[Numeric, Numeric]:
        """u and u_t, as arrays that broadcast to the grid's shape."""

    @abc.abstractmethod
    def energy(self, equation: LogKG, grid: Grid) -> Scalar:
        """The exact energy E. A localised state takes only its dimension from `grid`."""

    def charge(self, equation: LogKG, grid: Grid) -> Scalar:
        """The exact charge Q, which is zero for a real state."""
        return 0 * self.energy(equation, grid)

    def at(self, equation: LogKG, grid: Grid, t: Scalar) -> tuple[Numeric, Numeric]:
        """u and u_t on `grid` at the time `t`. Nothing is reflected from a wall."""
        instance("equation", equation, LogKG, "a LogKG")
        instance("grid", grid, Grid, "a Grid")
        u, v = self._evaluate(equation, grid, real_number("t", t))
        xp = namespace(u, v)
        return xp.broadcast_to(u, grid.shape), xp.broadcast_to(v, grid.shape)

    def _exists(self, holds: Any, condition: str, **found: Any) -> Scalar:
        """1 if the `condition` for this state `holds`. Its error shows the numbers `found`."""

        def complaint() -> str:
            values = " and ".join(f"{name} was {value:g}" for name, value in found.items())
            return f"A {type(self).__name__} exists only for {condition}, but {values}."

        return one_or_nan(holds, complaint)
