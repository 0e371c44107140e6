"""What all exact states share."""

import abc

from logkg_jax.base.arguments import real_number
from logkg_jax.base.arrays import Numeric, Scalar, namespace
from logkg_jax.model.equation import LogKG
from logkg_jax.model.initial import InitialData, InitialState
from logkg_jax.space.grid import Grid


class ExactState(InitialState):
    """A solution in unbounded space for ε = 0. It takes λ and m² from the equation at hand."""

    @abc.abstractmethod
    def evaluate(
        self, equation: LogKG, coords: tuple[Numeric, ...], t: Numeric
    ) -> tuple[Numeric, Numeric]:
        """u and u_t at the given places.

        Where the state does not exist, concrete values raise an error and traced ones give NaN.
        """

    def at(self, equation: LogKG, grid: Grid, t: Scalar) -> tuple[Numeric, Numeric]:
        """u and u_t on `grid` at the time `t`. The walls play no part: nothing wraps round."""
        u, v = self.evaluate(equation, grid.coords, real_number("t", t))
        xp = namespace(u, v)
        return xp.broadcast_to(u, grid.shape), xp.broadcast_to(v, grid.shape)

    def sample(self, equation: LogKG, grid: Grid) -> InitialData:
        """The state at t = 0, as data that no longer follow the equation."""
        return InitialData(*self.at(equation, grid, 0.0))
