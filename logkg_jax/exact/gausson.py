"""The static lump."""

from typing import Any

from logkg_jax.base.arguments import numbers
from logkg_jax.base.arrays import Numeric
from logkg_jax.exact.boost import checked_velocity
from logkg_jax.exact.lump import Lump


class Gausson(Lump):
    """u_s = exp((d − m²/λ)/2 + λ|x|²/2), for λ < 0. It is unstable, at the rate (−2λ)^½.

    Args:
        center: Where it is at t = 0: one number per axis, or a single one along the first axis.
        velocity: Its Lorentz boost, given in the same way. The speed must be below 1.
    """

    center: Numeric
    velocity: Numeric | None

    def __init__(self, *, center: Any = 0.0, velocity: Any = 0.0) -> None:
        self.center = numbers("center", center, real=True)
        self.velocity = checked_velocity(velocity)

    def _oscillation(self, depth: Numeric, t: Numeric) -> tuple[float, float]:
        return 1.0, 0.0

    def _oscillation_energy(self, depth: Numeric) -> Numeric:
        return depth
