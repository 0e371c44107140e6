"""What the exact states share: their base, the Lorentz boost, and quadrature."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from logkg_jax.base.arguments import check_type, must_be, numbers, one_or_nan, real_number
from logkg_jax.base.arrays import Numeric, Scalar, is_traced, namespace
from logkg_jax.base.modes import entry_point
from logkg_jax.model.equation import Equation
from logkg_jax.model.initial import InitialState
from logkg_jax.model.logkg import LogKG
from logkg_jax.space.grid import Grid

_Integrand = Callable[[Numeric], Numeric]

# The tanh-sinh rule on (0, 1), which is not troubled by a logarithm at either end.
_SPACING = 1 / 16
_ABSCISSAE = np.arange(-51, 52) * _SPACING
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_ABSCISSAE)))
_WEIGHTS = (
    _SPACING * np.pi / 4 * np.cosh(_ABSCISSAE) / np.cosh(np.pi / 2 * np.sinh(_ABSCISSAE)) ** 2
)

# `log_remainder` is a series in 1 − r up to this size.
_SERIES_RADIUS = 0.15
_SERIES = [1 / ((k + 1) * (k + 2)) for k in reversed(range(18))]


class ExactState(InitialState):
    """The base of the closed-form solutions for ε = 0. Each follows the λ and m² at hand.

    They need an equation whose `is_logarithm` is true. For any other, `sample` one with a `LogKG`.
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

    @entry_point
    def at(self, equation: Equation, grid: Grid, t: Scalar) -> tuple[Numeric, Numeric]:
        """u and u_t on `grid` at the time `t`. Nothing is reflected from a wall."""
        equation = self._require_logarithm(equation)
        check_type("grid", grid, Grid, "a Grid")
        u, v = self._evaluate(equation, grid, real_number("t", t))
        xp = namespace(u, v)
        return xp.broadcast_to(u, grid.shape), xp.broadcast_to(v, grid.shape)

    def _require_logarithm(self, equation: Equation) -> LogKG:
        """Refuse an equation that the closed forms do not solve."""
        check_type("equation", equation, Equation, "a LogKG")
        if isinstance(equation, LogKG) and equation.is_logarithm:
            return equation
        name, media = type(self).__name__, " and ".join(equation.media)
        found = f"has a medium in {media}" if media else f"is {equation!r}"
        raise ValueError(
            f"A {name} is a closed form of the logarithmic equation, a LogKG with constant "
            f"parameters, but the equation {found}. To start from its fields all the same, make "
            "them plain data: state.sample(lk.LogKG(lam, eps, m2), grid), with the numbers of "
            "the logarithm that it is to solve. For a Q-ball of this equation itself, use "
            'find_qball, or in a run file state = "find_qball".'
        )

    def _exists(self, holds: Any, condition: str, **found: Any) -> Scalar:
        """1 if the `condition` for this state `holds`. Its error shows the numbers `found`."""

        def complaint() -> str:
            values = " and ".join(f"{name} was {value:g}" for name, value in found.items())
            return f"A {type(self).__name__} exists only for {condition}, but {values}."

        return one_or_nan(holds, complaint)


def checked_velocity(velocity: Any) -> Numeric | None:
    """A velocity below that of light, or `None` for a state that is known to be at rest."""
    vector = numbers("velocity", velocity, real=True)
    lorentz_factor(vector)
    return vector if is_traced(vector) or vector.any() else None


def lorentz_factor(velocity: Numeric | None) -> Scalar:
    """γ = (1 − v²)^(−½)."""
    if velocity is None:
        return 1.0
    square = (velocity**2).sum()
    slower = one_or_nan(
        square < 1, lambda: must_be("velocity", "below 1, the speed of light", velocity.tolist())
    )
    return (slower - square) ** -0.5


def integral(integrand: _Integrand, end: Scalar) -> Numeric:
    """∫ from 0 to each `end`."""
    xp = namespace(end)
    end = xp.asarray(end)
    values = integrand(end[..., None] * _NODES.reshape([1] * end.ndim + [-1]))
    return end * namespace(values).dot(values, _WEIGHTS)


def invert_integral(integrand: _Integrand, target: Numeric, limit: float, steps: int) -> Numeric:
    """The y within ±`limit` at which the integral of a positive `integrand` reaches `target`."""

    def newton(_: object, y: Numeric) -> Numeric:
        y = y - (integral(integrand, y) - target) / integrand(y)
        return namespace(y).clip(y, -limit, limit)

    y = newton(0, namespace(target).zeros_like(target))
    if is_traced(y):
        return lax.fori_loop(0, steps, newton, y)
    for step in range(steps):
        y = newton(step, y)
    return y


def log_remainder(ratio: Numeric, deficit: Numeric) -> Numeric:
    """(1 − r + r ln r)/(1 − r)², from both r and 1 − r, so that neither end loses digits."""
    xp = namespace(ratio, deficit)
    near = xp.abs(deficit) < _SERIES_RADIUS
    far = xp.where(near, 1, deficit)
    closed = (1 + ratio / far * xp.log(xp.where(ratio > 0, ratio, 1))) / far
    return xp.where(near, xp.polyval(xp.asarray(_SERIES), xp.where(near, deficit, 0)), closed)
