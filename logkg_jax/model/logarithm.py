"""The mean logarithm, accurate to round-off with its derivatives, in a form that vectorises."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.polynomial import Chebyshev, Polynomial

from logkg_jax.base.arrays import modulus_squared
from logkg_jax.base.derivative import Push, with_derivative
from logkg_jax.base.precision import log_floor, ulp

# The series for atanh(s) is used up to this |s|.
_SERIES_RADIUS = 0.21
# Nearly a half. Exactly a half would put round values such as |u|² = 3/4 on the edge of an octave.
_ROUNDING = 0.4972631


def mean_log(z1: Array, z2: Array, eps: Array) -> Array:
    """L(z₁, z₂), the mean of ln(ε² + ρ) over ρ between |z₁|² and |z₂|².

    The paper writes it (F(|z₁|²) − F(|z₂|²)) / (|z₁|² − |z₂|²), which is 0/0 at |z₁| = |z₂| and
    loses all its digits nearby. With a and b for the two ε² + |z|², it equals

        L = ln max(a, b) − 1 + min(a, b) · ln(a/b)/(a − b).

    Where a and b are near, the last quotient is 2 (1 + s g)/(a + b), with s = (a − b)/(a + b) and
    the series for g = (atanh s − s)/s².
    """
    return _mean_log(_argument(z1, eps), _argument(z2, eps))


def mean_log_up_to(rho: Array, eps: Array) -> Array:
    """The mean of ln(ε² + s) over s between 0 and ρ."""
    least = _argument(jnp.zeros_like(rho), eps)
    return _mean_log(least + rho, least)


@jax.jit
def _mean_log(a: Array, b: Array) -> Array:
    near, s, g, denominator = _spread(a, b)
    numerator = jnp.minimum(a, b) * jnp.where(near, 2 * (1 + s * g), log_ratio(a, b))
    leading = log_ratio(jnp.maximum(a, b), jnp.ones_like(a)) - 1
    # XLA stores a quotient, but recomputes sums and products in each of their users. So the
    # division comes last.
    value = (leading * denominator + numerator) / denominator
    return with_derivative(value, _mean_log_tangent, a, b)


def log(z: Array, eps: Array) -> Array:
    """ln(ε² + |z|²) = L(z, z)."""
    argument = _argument(z, eps)
    return log_ratio(argument, jnp.ones_like(argument))


def _argument(z: Array, eps: Array) -> Array:
    return eps**2 + log_floor(eps.dtype) + modulus_squared(z)


def _mean_log_tangent(push: Push, value: Array, a: Array, b: Array) -> Array:
    """∂L/∂a = (1 − b ln(a/b)/(a − b))/(a − b) = (1 − (1 − s) g)/(a + b).

    Each quotient is used once, so XLA need not store it. A level that is held fixed costs nothing.
    """
    (near, s, g, denominator), logarithm = _spread(a, b), log_ratio(a, b)
    by_a = jnp.where(near, 1 - (1 - s) * g, 1 - _quotient(b * logarithm, denominator))
    by_b = jnp.where(near, 1 + (1 + s) * g, _quotient(a * logarithm, denominator) - 1)
    return push(lambda a, b: by_a * a + by_b * b) * reciprocal(denominator)


def _spread(a: Array, b: Array) -> tuple[Array, Array, Array, Array]:
    """Whether a and b are near; s and g if they are; and then a + b, or otherwise a − b."""
    octaves, s = _reduced(a, b)
    near = octaves == 0
    return near, s, s * _atanh_tail(s**2), jnp.where(near, a + b, a - b)


def log_ratio(a: Array, b: Array) -> Array:
    """ln(a/b) of positive normal numbers, to a few ulp even near a = b or where a/b overflows.

    On a CPU, XLA's float64 `log` is a scalar library call. This is plain vector arithmetic:
    shift b by the power of two that brings it nearest a, and sum the series for 2 atanh.
    """
    octaves, s = _reduced(a, b)
    whole = octaves.astype(np.int32).astype(a.dtype) * math.log(2)
    value = whole + 2 * s * (1 + s**2 * _atanh_tail(s**2))
    return with_derivative(value, _log_ratio_tangent, a, b)


def _reduced(a: Array, b: Array) -> tuple[Array, Array]:
    """The k and the small s with a/b = 2ᵏ (1 + s)/(1 − s)."""
    fraction_bits = jnp.finfo(a.dtype).nmant
    bits = np.dtype(f"int{8 * a.dtype.itemsize}")
    a_bits, b_bits = lax.bitcast_convert_type(a, bits), lax.bitcast_convert_type(b, bits)
    octaves = (a_bits - b_bits + int(_ROUNDING * 2**fraction_bits)) >> fraction_bits
    shifted = lax.bitcast_convert_type(b_bits + (octaves << fraction_bits), a.dtype)
    return octaves, with_derivative((a - shifted) / (a + shifted), _reduced_tangent, a, b)


def _reduced_tangent(push: Push, s: Array, a: Array, b: Array) -> Array:
    return (1 - s**2) / 2 * _log_ratio_tangent(push, s, a, b)


def _log_ratio_tangent(push: Push, value: Array, a: Array, b: Array) -> Array:
    da, db = push(lambda a, b: (a, b))
    return da * reciprocal(a) - db * reciprocal(b)


@jax.jit
def _atanh_tail(square: Array) -> Array:
    """(atanh s − s)/s³ = 1/3 + s²/5 + s⁴/7 + …, as a function of s²."""
    return 1 / 3 + square * polynomial(_tail_coefficients(ulp(square.dtype)), square)


def polynomial(coefficients: list[Any], x: Array) -> Array:
    """Lowest first. In Estrin's scheme, unlike Horner's, few products wait for one another."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [
        low + high * x for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)
    ]
    return polynomial(pairs + coefficients[2 * len(pairs) :], x * x)


@functools.cache
def _tail_coefficients(tolerance: float) -> list[float]:
    """From 1/5 on. Cut off as a Chebyshev series, it needs a third fewer terms."""
    taylor = Polynomial(1 / np.arange(5, 45, 2))
    series = taylor.convert([0, _SERIES_RADIUS**2], Chebyshev).trim(
        tolerance / _SERIES_RADIUS**2 / 4
    )
    return list(map(float, series.convert(kind=Polynomial).coef))


def _quotient(x: Array, y: Array) -> Array:
    """x/y. JAX's own derivative of it forms 1/y², which overflows in a field's far tails."""
    return with_derivative(x / y, _quotient_tangent, x, y)


def _quotient_tangent(push: Push, value: Array, x: Array, y: Array) -> Array:
    dx, dy = push(lambda x, y: (x, y))
    return (dx - value * dy) * reciprocal(y)


def reciprocal(x: Array) -> Array:
    """1/x, whose derivatives do not overflow before they must."""
    return _quotient(jnp.ones_like(x), x)
