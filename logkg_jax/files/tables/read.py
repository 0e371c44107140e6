"""Telling a file's format from its contents, and naming the file in every error."""

import io
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from logkg_jax.base.arguments import choice, instance, must_be
from logkg_jax.files.tables import refusals
from logkg_jax.files.tables.arrays import read_netcdf, read_npz
from logkg_jax.files.tables.columns import SPELLINGS
from logkg_jax.files.tables.header import Names, find_header
from logkg_jax.files.tables.layouts import Traces
from logkg_jax.files.tables.refusals import Refusal, at_most, parsing
from logkg_jax.files.tables.table import read_table
from logkg_jax.files.tables.text import lines_of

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
) -> Traces:
    """The contents of a file. `Observations.read` describes the arguments."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(must_be("path", "a file's name", path))
    if decimal is not None:
        choice("decimal", decimal, [".", ","])
    names = _names(columns)
    if sigma is not None and isinstance(names, Mapping):
        names = {**dict.fromkeys(SPELLINGS["sigma"]), **names}
    try:
        traces = _parsed(_contents(Path(os.path.expanduser(path))), names, decimal, sheet)
        if traces.reordered and np.size(sigma) > 1:
            raise Refusal(
                "its rows get sorted, so the order of the argument sigma is ambiguous. "
                "Give one number, or add a column sigma."
            )
    except Refusal as refusal:
        raise ValueError(f"{os.fspath(path)}{refusal.place}: {refusal}") from refusal.__cause__
    return traces if sigma is None else traces._replace(sigma=sigma)


def _names(columns: Names | None) -> Names:
    if columns is None:
        return {}
    requirement = "a dict from headings to names, or a list of names"
    if not isinstance(columns, Mapping | list | tuple):
        raise TypeError(must_be("columns", requirement, columns))
    if isinstance(columns, Mapping):
        for heading in columns:
            instance("every heading in columns", heading, str, "text")
    for name in columns.values() if isinstance(columns, Mapping) else columns:
        instance("every name in columns", name, str | None, "None, or text such as 'x=0.5'")
    return columns


def _contents(path: Path) -> bytes:
    with path.open("rb") as file:
        at_most(refusals.MAX_FILE_BYTES, path.stat().st_size, "bytes")
        # A pipe has no size until it is read.
        data = file.read(refusals.MAX_FILE_BYTES + 1)
    at_most(refusals.MAX_FILE_BYTES, len(data), "bytes")
    if not data:
        raise Refusal("it is empty.")
    return data


def _parsed(data: bytes, names: Names, decimal: str | None, sheet: str | int | None) -> Traces:
    kind = _format(data)
    if kind == "xlsx":
        from logkg_jax.files.tables.spreadsheets import read_workbook

        return read_workbook(data, names, decimal, sheet)
    if sheet is not None:
        raise Refusal("it is not an .xlsx workbook, so it has no sheet to choose.")
    if kind == "text":
        return read_table(*find_header(lines_of(data), names), decimal)
    if not isinstance(names, Mapping):
        raise Refusal("its arrays have names, so columns must be a dict that renames them.")
    return read_npz(data, names) if kind == "npz" else read_netcdf(data, names)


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
