"""Checks that turn users' arguments into numbers, or say what is wrong with them.

What a container marks as missing, by a mask or a fill value, becomes NaN.
"""

import operator
import reprlib
import sys
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from logkg_jax.base.arrays import Numeric, is_traced, native
from logkg_jax.base.errors import refuse, suggestion

# NetCDF leaves these where nothing was written, unless a variable declares its own fill value.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
}
_FLOAT_FILL = 9.969209968386869e36
_CODING = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"}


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

    array = np.array(array, np.complex128 if is_complex else np.float64)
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


def check_type(name: str, value: Any, kind: Any, description: str) -> None:
    """Refuse a `value` of the wrong class."""
    if not isinstance(value, kind):
        raise TypeError(must_be(name, description, value))


class Requirement(NamedTuple):
    """A condition of `strict` runs, which may be traced, and what to say if it does not hold."""

    holds: Any
    complaint: Callable[[], str]


def refuse_unmet(requirements: Iterable[Requirement], strict: bool) -> None:
    """`refuse` for the first that is known not to hold. Traced ones are left to the status."""
    unmet = (each for each in requirements if not is_traced(each.holds) and not each.holds)
    if first := next(unmet, None):
        refuse(first.complaint(), strict)


def is_from(library: str, value: Any, *classes: str) -> bool:
    """`isinstance`, without the cost of importing a library that the user has not."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def with_gaps(value: Any) -> np.ndarray:
    """`value` as an array, unpacked, with NaN for what is masked, missing or out of range."""
    if is_from("xarray", value, "DataArray", "Variable") or is_from("h5netcdf", value, "Variable"):
        return _decoded(value)
    if is_from("pandas", value, "DataFrame", "Series", "Index"):
        return _from_pandas(value)
    if isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
        # NumPy would drop the masks of the entries.
        return np.array([with_gaps(entry) for entry in value])
    array = np.asanyarray(value)
    if np.ma.is_masked(array) and array.dtype.kind in "biufc":
        return np.where(np.ma.getmaskarray(array), np.nan, np.ma.getdata(array))
    return native(np.asarray(array))


def _from_pandas(value: Any) -> np.ndarray:
    import pandas as pd

    array = value.to_numpy()
    if array.dtype != object:
        return array
    return np.array(np.where(pd.isna(array), np.nan, array).tolist())


def _decoded(variable: Any) -> np.ndarray:
    """By the CF conventions, of which xarray leaves out default fill values and valid ranges."""
    import xarray as xr

    values, attributes = np.asarray(variable), dict(variable.attrs)
    if values.dtype.kind not in "iufc":
        return values
    is_in_memory = isinstance(variable, xr.DataArray | xr.Variable)
    coding = dict(variable.encoding) if is_in_memory else {"dtype": values.dtype}
    if used := {key: attributes[key] for key in _CODING & attributes.keys()}:
        coding |= {"dtype": values.dtype, **used}
        alone = xr.Dataset({"values": ("entry", values.ravel(), used)})
        values = xr.decode_cf(alone)["values"].to_numpy().reshape(values.shape)
    if values.dtype.kind == "c":
        return values
    with np.errstate(invalid="ignore", divide="ignore"):
        gaps = _is_invalid(values, attributes, coding)
    return np.where(gaps, np.nan, values) if gaps.any() else values


def _is_invalid(
    values: np.ndarray, attributes: Mapping[str, Any], coding: Mapping[str, Any]
) -> np.ndarray:
    stored_type = np.dtype(coding.get("dtype", float))
    is_whole = stored_type.kind in "iu"
    is_packed = "scale_factor" in coding or "add_offset" in coding
    stored = values
    if is_packed:
        offset, scale = coding.get("add_offset", 0), coding.get("scale_factor", 1)
        stored = (values.astype(float) - offset) / scale
        stored = np.round(stored) if is_whole else stored
    gaps = np.isclose(stored, _FLOAT_FILL, rtol=1e-6)
    if "_FillValue" not in coding and stored_type.str[1:] in _DEFAULT_FILLS:
        gaps |= stored == _DEFAULT_FILLS[stored_type.str[1:]]

    ends = attributes.get("valid_range", [attributes.get(f"valid_{e}") for e in ("min", "max")])
    for end, is_beyond in zip(ends, (np.less, np.greater), strict=True):
        if end is None:
            continue
        limit = np.asarray(end).reshape(())
        if str(coding.get("_Unsigned")).lower() == "true" and limit.dtype.kind == "i":
            limit = limit.astype(f"u{stored_type.itemsize}")
        # A range is of the stored numbers, unless it has the type of the unpacked ones.
        compared = values if is_whole and limit.dtype.kind == "f" else stored
        if compared.dtype.kind == "f":
            limit = limit.astype(compared.dtype)
        gaps |= is_beyond(compared, limit)
    return gaps
