"""The integrals behind the kink and the pulson, to round-off and with derivatives."""

from collections.abc import Callable

import numpy as np
from jax import lax

from logkg_jax.base.arrays import Numeric, Scalar, is_traced, namespace

Integrand = Callable[[Numeric], Numeric]

# The tanh-sinh rule on (0, 1), which is not troubled by a logarithm at either end.
_SPACING = 1 / 16
_GRID = np.arange(-51, 52) * _SPACING
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_GRID)))
_WEIGHTS = _SPACING * np.pi / 4 * np.cosh(_GRID) / np.cosh(np.pi / 2 * np.sinh(_GRID)) ** 2

_SERIES_RADIUS = 0.15
_SERIES = [1 / ((k + 1) * (k + 2)) for k in reversed(range(18))]


def integral(integrand: Integrand, end: Scalar) -> Numeric:
    """∫ from 0 to each `end`."""
    xp = namespace(end)
    end = xp.asarray(end)
    values = integrand(end[..., None] * _NODES.reshape([1] * end.ndim + [-1]))
    return end * namespace(values).dot(values, _WEIGHTS)


def invert_integral(integrand: Integrand, target: Numeric, limit: float, steps: int) -> Numeric:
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
