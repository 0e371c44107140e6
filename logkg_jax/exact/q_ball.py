"""The charged lump."""

import math
from typing import Any

from logkg_jax.base.arguments import numbers, real_number
from logkg_jax.base.arrays import Numeric, Scalar, namespace
from logkg_jax.exact.boost import checked_velocity
from logkg_jax.exact.lump import Lump
from logkg_jax.model.equation import LogKG
from logkg_jax.space.grid import Grid


class QBall(Lump):
    """u = A exp(i(ωt + phase) + λ|x|²/2) with A² = exp(d + (ω² − m²)/λ), for λ < 0.

    Args:
        omega: ω. The Q-ball is stable for ω² > −λ/2, and a negative ω gives the anti-Q-ball.
        center: Where it is at t = 0: one number per axis, or a single one along the first axis.
        velocity: Its Lorentz boost, given in the same way. The speed must be below 1.
        phase: The phase at its centre at t = 0.
    """

    omega: Numeric
    center: Numeric
    velocity: Numeric | None
    phase: Numeric

    def __init__(
        self, omega: Scalar, *, center: Any = 0.0, velocity: Any = 0.0, phase: Scalar = 0.0
    ) -> None:
        self.omega = real_number("omega", omega)
        self.center = numbers("center", center, real=True)
        self.velocity = checked_velocity(velocity)
        self.phase = real_number("phase", phase)

    def _oscillation(self, depth: Numeric, t: Numeric) -> tuple[Numeric, Numeric]:
        b = namespace(self, t).exp(1j * (self.omega * t + self.phase))
        return b, 1j * self.omega * b

    def _log_unit(self, depth: Numeric) -> Numeric:
        return -(self.omega**2) / depth

    def _oscillation_energy(self, depth: Numeric) -> Numeric:
        return 2 * self.omega**2 + depth

    def charge(self, equation: LogKG, grid: Grid) -> Scalar:
        """Q = 2ω∫|u|² in its rest frame, which a boost leaves alone."""
        return 2 * self.omega * self._gausson_norm(equation, grid)

    def period(self, equation: LogKG) -> Scalar:
        """The time of one turn of the phase, in the Q-ball's rest frame."""
        return 2 * math.pi / namespace(self).abs(self.omega)
