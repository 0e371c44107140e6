"""Telling a file's format from its contents, and naming the file in every error."""

import io
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from logkg_jax.base.arguments import choice, integer, must_be
from logkg_jax.tables import refusals
from logkg_jax.tables.arrays import read_netcdf, read_npz
from logkg_jax.tables.columns import SPELLINGS
from logkg_jax.tables.layouts import Traces
from logkg_jax.tables.options import Names, Options, checked_names
from logkg_jax.tables.refusals import Refusal, at_most, parsing
from logkg_jax.tables.table import find_table, read_table
from logkg_jax.tables.text import SEPARATORS, lines_of
from logkg_jax.tables.times import Timing

_NETCDF = (b"\x89HDF", b"CDF\x01", b"CDF\x02")
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Office file",
    b"\x93NUMPY": "an .npy array, whose columns have no names",
    b"\x1f\x8b": "compressed with gzip",
    b"\x80\x04": "a pickle",
    b"\x80\x05": "a pickle",
    b"\x89PNG": "a picture",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
    b"CDF\x05": "NetCDF in the CDF-5 format",
    b"MATLAB ": "a MATLAB file",
}


def read_traces(
    path: str | os.PathLike[str],
    *,
    sigma: Any,
    columns: Names | None,
    decimal: str | None,
    sheet: str | int | None,
    skiprows: int,
    times: tuple[Any, Any, Any],
) -> Traces:
    """The contents of a file. `Observations.read` describes the arguments."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(must_be("path", "a file's name", path))
    if decimal is not None:
        choice("decimal", decimal, [".", ","])
    names = checked_names(columns)
    if sigma is not None and isinstance(names, Mapping):
        names = {**dict.fromkeys(SPELLINGS["sigma"]), **names}
    skiprows = integer("skiprows", skiprows, at_least=0)
    options = Options(names, decimal, sheet, skiprows, Timing.checked(*times))
    try:
        traces = _parsed(_contents(Path(os.path.expanduser(path))), options)
        if traces.reordered and np.size(sigma) > 1:
            raise Refusal(
                "its rows get sorted, so the order of the argument sigma is ambiguous. "
                "Give one number, or add a column sigma."
            )
    except Refusal as refusal:
        raise ValueError(f"{os.fspath(path)}{refusal.place}: {refusal}") from refusal.__cause__
    return traces if sigma is None else traces._replace(sigma=sigma)


def _contents(path: Path) -> bytes:
    with path.open("rb") as file:
        at_most(refusals.MAX_FILE_BYTES, path.stat().st_size, "bytes")
        # A pipe has no size until it is read.
        data = file.read(refusals.MAX_FILE_BYTES + 1)
    at_most(refusals.MAX_FILE_BYTES, len(data), "bytes")
    if not data:
        raise Refusal("it is empty.")
    return data


def _parsed(data: bytes, options: Options) -> Traces:
    kind = _format(data)
    if kind == "xlsx":
        from logkg_jax.tables.spreadsheets import read_workbook

        return read_workbook(data, options)
    if options.sheet is not None:
        raise Refusal("it is not an .xlsx workbook, so it has no sheet to choose.")
    if kind == "text":
        return read_table(*find_table(lines_of(data), SEPARATORS, options), options)
    if not isinstance(options.names, Mapping):
        raise Refusal("its arrays have names, so columns must be a dict that renames them.")
    if options.skiprows:
        raise Refusal("it holds arrays, so it has no rows to skip.")
    return (read_npz if kind == "npz" else read_netcdf)(data, options.names, options.timing)


def _format(data: bytes) -> str:
    advice = "Save it as CSV, .xlsx, .npz or NetCDF-4."
    for signature, description in _FOREIGN.items():
        if data.startswith(signature):
            raise Refusal(f"it is {description}. {advice}")
    if data.startswith(_NETCDF):
        return "netcdf"
    if not data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "text"
    with parsing("an .xlsx or .npz file"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
    # zipfile never unpacks more than a member declares.
    unpacked = sum(member.file_size for member in members)
    at_most(refusals.MAX_UNPACKED_BYTES, unpacked, "bytes when unpacked")
    if any(member.filename == "xl/workbook.xml" for member in members):
        return "xlsx"
    if any(member.filename.endswith(".npy") for member in members):
        return "npz"
    raise Refusal(f"it is a zip archive, but neither .xlsx nor .npz. {advice}")
