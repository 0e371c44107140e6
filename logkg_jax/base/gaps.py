"""The numbers in any container, with NaN where the container says that there are none."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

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
    return np.asarray(array)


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
