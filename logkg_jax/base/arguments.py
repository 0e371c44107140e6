"""Checks that turn users' arguments into numbers, or say what is wrong with them."""

import operator
import reprlib
from collections.abc import Callable, Collection
from typing import Any

import jax.numpy as jnp
import numpy as np

from logkg_jax.base.arrays import Numeric, is_traced
from logkg_jax.base.gaps import with_gaps
from logkg_jax.base.spelling import suggestion


def must_be(name: str, requirement: str, value: Any) -> str:
    """The one format for a bad argument: its name, what it must be, and what it was."""
    if isinstance(value, np.generic):
        value = value.item()
    return f"{name} must be {requirement}, but was {reprlib.repr(value)}."


def numbers(name: str, value: Any, *, real: bool = False, gaps: bool = False) -> Numeric:
    """`value` as a floating-point array; if concrete, a checked copy in double precision.

    Infinity is refused, and so is NaN unless `gaps` allows it. What a container marks as missing
    counts as NaN.
    """
    kind = "real numbers" if real else "real or complex numbers"
    traced = is_traced(value)
    try:
        array = jnp.asarray(value) if traced else with_gaps(value)
    except (TypeError, ValueError):
        raise TypeError(must_be(name, f"made of {kind}", value)) from None
    is_complex = array.dtype.kind == "c"
    if array.dtype.kind not in "biufc" or (real and is_complex):
        raise TypeError(must_be(name, f"made of {kind}", value))
    if traced:
        return array if array.dtype.kind in "fc" else array.astype(float)

    array = array.astype(np.complex128 if is_complex else np.float64)
    bad = np.isinf(array) if gaps else ~np.isfinite(array)
    if array.ndim == 0 and bad:
        raise ValueError(must_be(name, "finite", array[()]))
    if bad.any():
        first = tuple(int(i) for i in np.argwhere(bad)[0])
        raise ValueError(
            f"{name} must be finite, but {bad.sum()} of its {bad.size} values are not: "
            f"the first is {array[first]}, at index {list(first)}.{_gap_note(value)}"
        )
    return array[()] if array.ndim == 0 else array


def _gap_note(value: Any) -> str:
    if np.ma.is_masked(value) or getattr(value, "attrs", None):
        return " What is masked, a fill value or outside a valid range counts as nan."
    return ""


def real_number(name: str, value: Any) -> Numeric:
    """One finite real number, which may be traced."""
    if isinstance(value, bool | str) or value is None:
        raise TypeError(must_be(name, "a real number", value))
    number = numbers(name, value, real=True)
    if number.ndim:
        raise ValueError(
            f"{name} must be a single number, but had shape {number.shape}. "
            "To run several values, use jax.vmap."
        )
    return number


def positive_number(name: str, value: Any, *, or_zero: bool = False) -> Numeric:
    """One positive number. The sign of a traced one is left for the run to check."""
    number = real_number(name, value)
    if not is_traced(number) and (number < 0 or (number == 0 and not or_zero)):
        raise ValueError(must_be(name, "zero or positive" if or_zero else "positive", number))
    return number


def integer(name: str, value: Any, *, at_least: int) -> int:
    """A concrete integer."""
    if is_traced(value):
        raise TypeError(f"{name} must be a concrete integer, but was traced: it sets array sizes.")
    try:
        whole = operator.index(value)
    except TypeError:
        whole = None
    if whole is None or isinstance(value, bool):
        raise TypeError(must_be(name, "an integer", value))
    if whole < at_least:
        raise ValueError(must_be(name, f"at least {at_least}", whole))
    return whole


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """One of `options`. A misspelling gets its nearest match."""
    if isinstance(value, str) and value in options:
        return value
    message = must_be(name, " or ".join(map(repr, options)), value)
    raise ValueError(message + suggestion(str(value), options))


def per_axis(name: str, value: Any, ndim: int) -> list[Any]:
    """A vector's components. A single number lies along the first axis."""
    if value.shape not in ((), (ndim,)):
        raise ValueError(
            f"{name} must be a number, or one for each of the grid's {ndim} axes, "
            f"but had shape {value.shape}."
        )
    return list(value) if value.ndim else [value] + [0.0] * (ndim - 1)


def one_or_nan(holds: Any, complaint: Callable[[], str]) -> Any:
    """1 if a condition holds. If not, a concrete one raises an error and a traced one gives NaN."""
    if is_traced(holds):
        return jnp.where(holds, 1.0, np.nan)
    if not holds:
        raise ValueError(complaint())
    return 1.0


def instance(name: str, value: Any, kind: Any, description: str) -> None:
    """Refuse a `value` of the wrong class."""
    if not isinstance(value, kind):
        raise TypeError(must_be(name, description, value))
