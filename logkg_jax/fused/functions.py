"""Elementary functions as plain arithmetic, which a kernel does on whole vectors.

The C library would take the points one by one, at ten times the cost. Each is good to a few ulp.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.model.logarithm import log_ratio, polynomial

# ln 2 in two parts, of which the first has so few bits that its small multiples are exact.
_LN2 = {
    32: (0.693359375, -2.1219444005469057e-4),
    64: (0.6931471803691238, 1.9082149292705877e-10),
}
# Of the series for (exp r − 1 − r)/r², for |r| ≤ ln 2 / 2.
_TERMS = {32: 6, 64: 12}


def _log(x: Array) -> Array:
    beyond = jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))
    return jnp.where((x > 0) & (x < np.inf), log_ratio(x, jnp.ones_like(x)), beyond)


def _log1p(x: Array) -> Array:
    """What the sum 1 + x rounds away comes back through the logarithm's slope."""
    total = x + 1
    lost = (x - (total - 1)) * (1 / total)
    return _log(total) + jnp.where(abs(lost) < 1, lost, 0)


def _exp(x: Array) -> Array:
    first, second, excess = _reduced(x)
    return (first + first * excess) * second


def _expm1(x: Array) -> Array:
    first, second, excess = _reduced(x)
    power = first * second
    return jnp.where(x < 40, power * excess + (power - 1), (first + first * excess) * second)


def _tanh(x: Array) -> Array:
    excess = _expm1(-2 * abs(x))
    return -jnp.sign(x) * excess / (2 + excess)


def _reduced(x: Array) -> tuple[Array, Array, Array]:
    """exp x = 2ᵏ exp r, as two factors of 2ᵏ, neither of which can overflow, and exp r − 1."""
    precision = jnp.finfo(x.dtype)
    reach = (precision.maxexp + 8) * math.log(2)
    x = jnp.minimum(jnp.maximum(x, -reach), reach)
    k, (high, low) = jnp.floor(x * (1 / math.log(2)) + 0.5), _LN2[precision.bits]
    r, whole = (x - k * high) - k * low, k.astype(np.int32)
    series = [1 / math.factorial(n + 2) for n in range(_TERMS[precision.bits])]

    def power(exponent: Array) -> Array:
        biased = (exponent + (precision.maxexp - 1)).astype(f"int{precision.bits}")
        return lax.bitcast_convert_type(biased << precision.nmant, x.dtype)

    return power(whole >> 1), power(whole - (whole >> 1)), r + r * r * polynomial(series, r)


# By the names of JAX's primitives.
FUNCTIONS: dict[str, Callable[..., Array]] = {
    "log": _log,
    "log1p": _log1p,
    "log2": lambda x: _log(x) * (1 / math.log(2)),
    "exp": _exp,
    "expm1": _expm1,
    "tanh": _tanh,
    "logistic": lambda x: 1 / (1 + _exp(-x)),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "rsqrt": lambda x: 1 / jnp.sqrt(x),
}


@functools.cache
def program_of(name: str, dtype: np.dtype) -> Any:
    """The jaxpr of one of the `FUNCTIONS`, for a single number."""
    return jax.make_jaxpr(FUNCTIONS[name])(jax.ShapeDtypeStruct((), dtype))
