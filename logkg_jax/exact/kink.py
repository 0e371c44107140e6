"""The wall between the two vacua of λ > 0."""

import math

from logkg_jax.base.arguments import must_be, real_number
from logkg_jax.base.arrays import Numeric, Scalar, is_traced, namespace
from logkg_jax.exact.boost import checked_velocity, lorentz_factor
from logkg_jax.exact.quadrature import integral, invert_integral, log_remainder
from logkg_jax.exact.state import ExactState
from logkg_jax.model.equation import LogKG
from logkg_jax.model.initial import Front
from logkg_jax.space.grid import Grid

# Beyond this distance K is ±1 to round-off.
_FAR = 30.0
_NEWTON_STEPS = 5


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
        vacuum, speed = self._vacuum(equation), 0.0 if self.velocity is None else self.velocity
        steepness = lorentz_factor(self.velocity) * equation.lam**0.5
        x = steepness * (grid.coords[0] - self.center - speed * t)
        xp = namespace(x)
        y = invert_integral(_slowness, xp.clip(x, -_FAR, _FAR), _FAR, _NEWTON_STEPS)
        slope = 1 / (xp.cosh(y) ** 2 * _slowness(y))
        return vacuum * xp.tanh(y), -speed * steepness * vacuum * slope

    def energy(self, equation: LogKG, grid: Grid) -> Scalar:
        """The energy above the vacuum's, of the part of the kink that the box holds across."""
        shape_factor = 4 * integral(
            lambda k: (1 - k**2) * log_remainder(k**2, 1 - k**2) ** 0.5, 1.0
        )
        tension = self._vacuum(equation) ** 2 * equation.lam**0.5 * shape_factor
        return lorentz_factor(self.velocity) * tension * math.prod(grid.lengths[1:])

    def prepared(self, equation: LogKG, grid: Grid) -> "Kink":
        if is_traced(self, equation, grid):
            return self
        a, b = grid.bounds[0]
        if not a <= self.center <= b:
            raise ValueError(must_be("a Kink's center", f"between {a:g} and {b:g}", self.center))
        return self

    def tails(self, equation: LogKG, grid: Grid, t: Scalar) -> list[tuple[str, Numeric]]:
        xp = namespace(self, equation, grid, t)
        line = Grid(grid.bounds[0], 3, boundary="neumann")
        u = self._evaluate(equation, line, xp.asarray(t))[0] / self._vacuum(equation)
        return [("Kink", xp.maximum(u[0] + 1, 1 - u[-1]))]

    def fronts(self, equation: LogKG) -> list[Front]:
        return [Front(self.center, self._vacuum(equation))]

    def _vacuum(self, equation: LogKG) -> Numeric:
        lam = equation.lam * self._exists(equation.lam > 0, "lam > 0", lam=equation.lam)
        sign = self.sign * self._exists(abs(self.sign) == 1, "sign = ±1", sign=self.sign)
        return sign * namespace(equation).exp(-equation.m2 / (2 * lam))


def _slowness(y: Numeric) -> Numeric:
    """dx/dy where K = tanh y. It stays between 1 and √2."""
    xp = namespace(y)
    return log_remainder(xp.tanh(y) ** 2, xp.cosh(y) ** -2) ** -0.5
