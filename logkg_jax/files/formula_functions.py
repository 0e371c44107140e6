"""Everything that a formula can compute."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from logkg_jax.base.arrays import is_traced, namespace


class Operation(NamedTuple):
    """A function of NumPy or traced arrays."""

    apply: Callable[..., Any]
    arguments: int = 1
    real_only: bool = False


def _same_in_both(name: str, arguments: int = 1, *, real_only: bool = False) -> Operation:
    """The function that NumPy and JAX both call `name`."""
    return Operation(lambda *xs: getattr(namespace(xs), name)(*xs), arguments, real_only)


def _power(base: Any, exponent: Any) -> Any:
    # A whole power is a product, whose derivatives of every order are finite at 0.
    if is_traced(base) and isinstance(exponent, float) and exponent in range(-64, 65):
        return base ** int(exponent)
    return namespace(base, exponent).power(base, exponent)


def _sech(z: Any) -> Any:
    # 1/cosh overflows in the tails of a wide box, and its derivative there is NaN.
    xp = namespace(z)
    decay = xp.exp(xp.where(np.real(z) < 0, z, -z))
    return 2 * decay / (1 + decay * decay)


def _step(x: Any) -> Any:
    return (1 + namespace(x).sign(x)) / 2


CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e, "i": 1j, "j": 1j}

NEGATIVE = _same_in_both("negative")
OPERATORS = {
    "+": _same_in_both("add", 2),
    "-": _same_in_both("subtract", 2),
    "*": _same_in_both("multiply", 2),
    "/": _same_in_both("divide", 2),
    "^": Operation(_power, 2),
}

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_OTHERS = ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "sign")
_OF_COMPLEX_NUMBERS = ("real", "imag", "conj", "angle")

FUNCTIONS = {
    **{name: _same_in_both(name) for name in (*_TRIGONOMETRIC, *_OTHERS, *_OF_COMPLEX_NUMBERS)},
    **{arc + name: _same_in_both("arc" + name) for arc in ("arc", "a") for name in _TRIGONOMETRIC},
    **dict.fromkeys(("arctan2", "atan2"), _same_in_both("arctan2", 2, real_only=True)),
    "ln": _same_in_both("log"),
    "sech": Operation(_sech),
    "step": Operation(_step, real_only=True),
    "floor": _same_in_both("floor", real_only=True),
    "ceil": _same_in_both("ceil", real_only=True),
    "min": _same_in_both("minimum", 2, real_only=True),
    "max": _same_in_both("maximum", 2, real_only=True),
}
