"""Labelled arrays and tables: a sweep's dataset, and a convergence table."""

import json
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from logkg_jax.files.document import Document, unused_name
from logkg_jax.studies.convergence import Convergence

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def sweep_document(dataset: "xr.Dataset") -> Document:
    """A dataset of numbers, booleans and text."""
    document, arrays = Document("sweep"), []
    # Dimensions and variables share their names, of which NetCDF forbids a few.
    names: dict[Hashable, str] = {}
    for name in dict.fromkeys([*dataset.dims, *dataset.variables]):
        if not isinstance(name, str):
            raise TypeError(f"Every name in the dataset must be text, but one was {name!r}.")
        names[name] = unused_name(name, names.values())
    for name, array in dataset.variables.items():
        is_coordinate, dims = name in dataset.coords, tuple(names[dim] for dim in array.dims)
        document.add(names[name], _storable(name, array.values), dims, is_coordinate=is_coordinate)
        arrays.append(
            {
                "name": name,
                "variable": names[name],
                "dims": list(array.dims),
                "coordinate": is_coordinate,
                "attrs": _plain(array.attrs),
            }
        )
    document.settings |= {"arrays": arrays, "attrs": _plain(dataset.attrs)}
    return document


def get_sweep(document: Document) -> "xr.Dataset":
    """The dataset, in memory."""
    import xarray as xr

    measures, coordinates = (
        {
            each["name"]: (each["dims"], document[each["variable"]], each["attrs"])
            for each in document.settings["arrays"]
            if each["coordinate"] == wanted
        }
        for wanted in (False, True)
    )
    return xr.Dataset(measures, coordinates, document.settings["attrs"])


def convergence_document(result: Convergence) -> Document:
    """A table of errors."""
    document = Document("convergence")
    columns = put_table(document, result.table, "row", "")
    document.settings |= {"columns": columns, "refined": result.variable}
    return document


def get_convergence(document: Document) -> Convergence:
    """The table of errors."""
    settings = document.settings
    return Convergence(get_table(document, settings["columns"]), settings["refined"])


def put_table(document: Document, table: "pd.DataFrame", dim: str, prefix: str) -> dict[str, str]:
    """Add each column along `dim`, and give the variable of each."""
    return {
        str(name): document.add(f"{prefix}{name}", _storable(name, column.to_numpy()), (dim,))
        for name, column in table.items()
    }


def get_table(document: Document, columns: dict[str, str]) -> "pd.DataFrame":
    """The table with these columns."""
    import pandas as pd

    return pd.DataFrame({name: document[variable] for name, variable in columns.items()})


def _storable(name: Hashable, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "OT" and all(isinstance(value, str) for value in values.flat):
        return np.array(values.tolist(), str)
    if values.dtype.kind not in "biufcU":
        raise TypeError(f"{name!r} must hold numbers, booleans or text, but holds {values.dtype}.")
    return values


def _plain(attributes: Mapping[Any, Any]) -> Any:
    def listed(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        raise TypeError(f"Attributes must be text, real numbers or lists, but one was {value!r}.")

    return json.loads(json.dumps(dict(attributes), default=listed))
