"""The mean logarithm, accurate to round-off with its derivatives, in a form that vectorises."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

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
    loses all its digits nearby. With A and B the larger and the smaller of ε² + |z|², it equals

        L = ln A − 1 + B ln(A/B) / (A − B),

    whose last term is (1 − s) atanh(s)/s, with s = (A − B)/(A + B).
    """
    regulariser = eps**2 + log_floor(eps.dtype)
    a, b = regulariser + modulus_squared(z1), regulariser + modulus_squared(z2)
    large, small = jnp.maximum(a, b), jnp.minimum(a, b)
    # XLA may round a and b differently in each kernel that recomputes them. So when they are
    # near, the last term is a function of s alone, not a quotient of two small numbers.
    octaves, s = _reduced(a, b)
    near = octaves == 0
    gap = jnp.where(near, 1, a - b)
    series = (1 - abs(s)) * (1 + s * s * _atanh_tail(s * s))
    excess = jnp.where(near, series, small * _log_ratio(a, b)) - gap
    # XLA stores a quotient, but recomputes sums and products in each of their users. So the
    # division comes last, here and in the derivative.
    value = (gap * _log_ratio(large, jnp.ones_like(large)) + excess) / gap
    return with_derivative(value, _mean_log_tangent, a, b)


def log(z: Array, eps: Array) -> Array:
    """ln(ε² + |z|²) = L(z, z)."""
    argument = eps**2 + log_floor(eps.dtype) + modulus_squared(z)
    return _log_ratio(argument, jnp.ones_like(argument))


def _mean_log_tangent(push: Push, value: Array, a: Array, b: Array) -> Array:
    """With s = (a − b)/(a + b) and g = (atanh s − s)/s²:  ∂L/∂a = (1 − (1 − s) g)/(a + b)."""
    da, db = push(lambda a, b: (a, b))
    inverse_sum = _reciprocal(a + b)
    s = (a - b) * inverse_sum
    near = abs(s) < _SERIES_RADIUS
    numerator = jnp.where(near, s * _atanh_tail(s * s), _log_ratio(a, b) / 2 - s)
    g = numerator / jnp.where(near, 1, s * s)
    # 1 ∓ s is formed from b or a: as a difference it would have no digits left when they differ.
    by_a = (1 - 2 * (b * inverse_sum) * g) * inverse_sum
    by_b = (1 + 2 * (a * inverse_sum) * g) * inverse_sum
    return by_a * da + by_b * db


def _log_ratio(a: Array, b: Array) -> Array:
    """ln(a/b) of positive normal numbers, to a few ulp even near a = b or where a/b overflows.

    On a CPU, XLA's float64 `log` is a scalar library call. This is plain vector arithmetic:
    shift b by the power of two that brings it nearest a, and sum the series for 2 atanh.
    """
    octaves, s = _reduced(a, b)
    whole = octaves.astype(np.int32).astype(a.dtype) * math.log(2)
    value = whole + 2 * s * (1 + s * s * _atanh_tail(s * s))
    return with_derivative(value, _log_ratio_tangent, a, b)


def _reduced(a: Array, b: Array) -> tuple[Array, Array]:
    """The k and the small s with a/b = 2ᵏ (1 + s)/(1 − s)."""
    fraction_bits = jnp.finfo(a.dtype).nmant
    bits = np.dtype(f"int{8 * a.dtype.itemsize}")
    a_bits, b_bits = lax.bitcast_convert_type(a, bits), lax.bitcast_convert_type(b, bits)
    octaves = (a_bits - b_bits + int(_ROUNDING * 2**fraction_bits)) >> fraction_bits
    shifted = lax.bitcast_convert_type(b_bits + (octaves << fraction_bits), a.dtype)
    return octaves, (a - shifted) / (a + shifted)


def _log_ratio_tangent(push: Push, value: Array, a: Array, b: Array) -> Array:
    da, db = push(lambda a, b: (a, b))
    return da * _reciprocal(a) - db * _reciprocal(b)


def _atanh_tail(square: Array) -> Array:
    """(atanh s − s)/s³ = 1/3 + s²/5 + s⁴/7 + …, as a function of s²."""
    terms = math.ceil(math.log(ulp(square.dtype)) / math.log(_SERIES_RADIUS**2))
    total = jnp.zeros_like(square)
    for k in reversed(range(terms)):
        total = total * square + 1 / (2 * k + 3)
    return total


def _reciprocal(x: Array) -> Array:
    """1/x. JAX's own derivative of it forms 1/x², which overflows in a field's far tails."""
    return with_derivative(1 / x, lambda push, y, _: -(push(lambda x: x) * y) * y, x)
