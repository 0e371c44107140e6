"""The real lump that breathes."""

import math
from typing import Any

from logkg_jax.base.arguments import numbers, one_or_nan, positive_number
from logkg_jax.base.arrays import Numeric, Scalar, is_traced, namespace
from logkg_jax.exact.boost import checked_velocity
from logkg_jax.exact.lump import Lump
from logkg_jax.exact.quadrature import integral, invert_integral, log_remainder
from logkg_jax.model.equation import LogKG

_NEWTON_STEPS = 14
# b₀ cosh θ is beyond any field that a run can hold.
_LARGEST_ANGLE = 340.0


class Pulson(Lump):
    """u = b(t) u_s, where u_s is the Gausson and b″ = −λ b ln b², for λ < 0.

    Args:
        amplitude: b₀, from which b starts at rest. Below 1 it oscillates; above, it runs away.
        center: Where it is at t = 0: one number per axis, or a single one along the first axis.
        velocity: Its Lorentz boost, given in the same way. The speed must be below 1.
    """

    amplitude: Numeric
    center: Numeric
    velocity: Numeric | None

    def __init__(self, amplitude: Scalar, *, center: Any = 0.0, velocity: Any = 0.0) -> None:
        self.amplitude = positive_number("amplitude", amplitude)
        self.center = numbers("center", center, real=True)
        self.velocity = checked_velocity(velocity)

    def _oscillation(self, depth: Numeric, t: Numeric) -> tuple[Any, Any]:
        b0 = self.amplitude
        b0 = b0 * self._exists(b0 > 0, "amplitude > 0", amplitude=b0)
        if not is_traced(t) and not t.any():
            return b0, 0.0
        xp, rate = namespace(b0, depth, t), depth**0.5
        swinging = _swinging(xp.where(b0 < 1, b0, 0.5), xp.asarray(rate * t))
        running = _running(xp.where(b0 > 1, b0, 2), xp.where(b0 > 1, rate * t, 0))
        # At b₀ = 1, the linearised motion has the right value and first derivative.
        growth = 2**0.5 * xp.where(b0 == 1, xp.clip(rate * t, -400, 400), 0)
        poised = 1 + (b0 - 1) * xp.cosh(growth), (b0 - 1) * 2**0.5 * xp.sinh(growth)
        b, slope = (
            xp.where(b0 < 1, below, xp.where(b0 > 1, above, between))
            for below, above, between in zip(swinging, running, poised, strict=True)
        )
        return b, rate * slope

    def _oscillation_energy(self, depth: Numeric) -> Numeric:
        return depth * self.amplitude**2 * (1 - 2 * namespace(self).log(self.amplitude))

    def period(self, equation: LogKG) -> Scalar:
        """The period of b, in the pulson's rest frame."""
        b0, complaint = self.amplitude, "A Pulson has a period only for an amplitude below 1"
        b0 = b0 * one_or_nan(b0 < 1, lambda: f"{complaint}, but that was {b0:g}.")
        quarter = integral(lambda x: 1 / _swing_rate(b0, x), math.pi / 2)
        return 4 * quarter / self._depth(equation) ** 0.5


def _swing_rate(b0: Numeric, angle: Numeric) -> Numeric:
    """φ′ where b = b₀ sin φ, from the conserved energy of b″ = b ln b²."""
    xp = namespace(b0, angle)
    deficit = xp.cos(angle) ** 2
    return xp.sqrt(deficit * log_remainder(xp.sin(angle) ** 2, deficit) - 2 * xp.log(b0))


def _run_rate(b0: Numeric, angle: Numeric) -> Numeric:
    """θ′ where b = b₀ cosh θ."""
    xp = namespace(b0, angle)
    excess = xp.sinh(angle) ** 2
    return xp.sqrt(excess * log_remainder(1 + excess, -excess) + 2 * xp.log(b0))


def _swinging(b0: Numeric, t: Numeric) -> tuple[Numeric, Numeric]:
    xp, slowness = namespace(b0, t), lambda angle: 1 / _swing_rate(b0, angle)
    quarter = integral(slowness, math.pi / 2)
    crossings = xp.floor(t / (2 * quarter))
    since_crossing = t - (2 * crossings + 1) * quarter
    angle = invert_integral(slowness, since_crossing, math.pi / 2 * (1 + 1e-5), _NEWTON_STEPS)
    size = b0 * (2 * (crossings % 2) - 1)
    return size * xp.sin(angle), size * xp.cos(angle) * _swing_rate(b0, angle)


def _running(b0: Numeric, t: Numeric) -> tuple[Numeric, Numeric]:
    xp = namespace(b0, t)
    angle = invert_integral(lambda x: 1 / _run_rate(b0, x), t, _LARGEST_ANGLE, _NEWTON_STEPS)
    size = xp.where(xp.abs(angle) < _LARGEST_ANGLE, 1, math.inf) * b0
    return size * xp.cosh(angle), size * xp.sinh(angle) * _run_rate(b0, angle)
