"""The exact lumps, which are Gaussian: Gaussons, Q-balls and pulsons."""

import abc
import math
from typing import Any

from logkg_jax.base.arguments import numbers, one_or_nan, positive_number, real_number
from logkg_jax.base.arrays import Numeric, Scalar, is_traced, namespace
from logkg_jax.base.modes import entry_point
from logkg_jax.exact.localised import Localised
from logkg_jax.exact.state import (
    ExactState,
    checked_velocity,
    integral,
    invert_integral,
    log_remainder,
    lorentz_factor,
)
from logkg_jax.model.equation import Equation
from logkg_jax.model.logkg import LogKG
from logkg_jax.space.grid import Grid

# To invert a pulson's time as a function of its angle.
_NEWTON_STEPS = 14
# b₀ cosh θ is beyond any field that a run can hold.
_LARGEST_ANGLE = 340.0


class Lump(Localised, ExactState):
    """In its rest frame, b(t) times the Gausson u_s = exp((d − m²/λ)/2 + λ|x|²/2)."""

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

    @entry_point
    def energy(self, equation: LogKG, grid: Grid) -> Scalar:
        """E in all of space, in the grid's dimension. A boost multiplies it by γ."""
        per_norm = self._oscillation_energy(self._depth(equation))
        at_rest = per_norm * self._gausson_norm(equation, grid)
        return lorentz_factor(self.velocity) * at_rest

    def _depth(self, equation: LogKG) -> Numeric:
        """ℓ = −λ."""
        self._require_logarithm(equation)
        return -equation.lam * self._exists(equation.lam < 0, "lam < 0", lam=equation.lam)

    def _gausson_norm(self, equation: LogKG, grid: Grid) -> Numeric:
        """∫u_s², times the square of b's unit."""
        exponent = self._log_height(equation, grid)
        volume = (math.pi / self._depth(equation)) ** (grid.dim / 2)
        return namespace(exponent).exp(exponent) * volume

    def tails(self, equation: Equation, grid: Grid, t: Scalar) -> list[tuple[str, Numeric]]:
        exponent = -self._depth(self._require_logarithm(equation)) * self._room_squared(grid, t) / 2
        return [(self._name, namespace(exponent).exp(exponent))]

    def _log_height(self, equation: LogKG, grid: Grid) -> Numeric:
        depth = self._depth(equation)
        return self._suits(grid) * grid.dim + equation.m2 / depth + self._log_unit(depth)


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

    @entry_point
    def charge(self, equation: LogKG, grid: Grid) -> Scalar:
        """Q = 2ω∫|u|² in its rest frame, which a boost leaves alone."""
        return 2 * self.omega * self._gausson_norm(equation, grid)

    @entry_point
    def period(self, equation: LogKG) -> Scalar:
        """The time of one turn of the phase, in the Q-ball's rest frame."""
        self._require_logarithm(equation)
        return 2 * math.pi / namespace(self).abs(self.omega)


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

    @entry_point
    def period(self, equation: LogKG) -> Scalar:
        """The period of b, in the pulson's rest frame."""
        self._require_logarithm(equation)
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
