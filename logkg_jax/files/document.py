"""What a file holds, apart from how it is stored."""

import dataclasses
import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from logkg_jax.base.arguments import must_be
from logkg_jax.files.stored import StoredArray

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 1


class Variable(NamedTuple):
    """An array with named axes. `data` is a NumPy array or a `StoredArray`."""

    dims: tuple[str, ...]
    data: Any
    is_coordinate: bool = False


@dataclasses.dataclass
class Document:
    """One result.

    Attributes:
        settings: Plain values that JSON can hold.
        labels: A few of the settings again, for people who open the file with other programs.
        written_by: The release that wrote it, if it came from a file.
        open_files: The files that its arrays read, each with the function that closes it.
    """

    kind: str
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    variables: dict[str, Variable] = dataclasses.field(default_factory=dict)
    labels: dict[str, Any] = dataclasses.field(default_factory=dict)
    notes: dict[str, str] = dataclasses.field(default_factory=dict)
    written_by: str = ""
    open_files: dict[Path, Callable[[], object]] = dataclasses.field(default_factory=dict)

    def close(self) -> None:
        """Close its files, so that any system can remove or replace them."""
        while self.open_files:
            self.open_files.popitem()[1]()

    def add(
        self, name: str, data: Any, dims: tuple[str, ...] = (), *, is_coordinate: bool = False
    ) -> str:
        """Keep an array under the returned name. Axes after `dims` are named after it."""
        name = unused_name(name, self.variables)
        if not getattr(data, "is_fully_addressable", True):
            raise ValueError(
                f"{name} is spread over several hosts, which cannot write one file. Gather it "
                "with jax.experimental.multihost_utils.process_allgather, and save it on one."
            )
        data = data if isinstance(data, StoredArray) else np.asarray(data)
        others = (f"{name}_axis_{i}" for i in range(data.ndim - len(dims)))
        self.variables[name] = Variable((*dims, *others), data, is_coordinate)
        return name

    def __getitem__(self, name: str) -> np.ndarray:
        """A variable's values, in memory."""
        return np.asarray(self.variables[name].data)

    def to_xarray(self) -> "xr.Dataset":
        """The variables and labels."""
        import xarray as xr

        arrays = {name: (each.dims, self[name]) for name, each in self.variables.items()}
        coordinates = [name for name, each in self.variables.items() if each.is_coordinate]
        return xr.Dataset(arrays, attrs=self.labels).set_coords(coordinates)


def unused_name(wanted: str, taken: Collection[str]) -> str:
    """`wanted`, in characters that NetCDF allows, and numbered if that is `taken`."""
    name = stem = re.sub(r"^\W|[/\s\x00-\x1f\x7f]", "_", wanted) or "_"
    number = 1
    while name in taken:
        number += 1
        name = f"{stem}_{number}"
    return name


def checked_notes(notes: Mapping[str, str] | None) -> dict[str, str]:
    """A user's notes, if they can be attributes."""
    notes = {} if notes is None else notes
    if not isinstance(notes, Mapping) or not all(
        isinstance(text, str) for pair in notes.items() for text in pair
    ):
        raise TypeError(must_be("notes", "a dict from names to text", notes))
    for name, text in notes.items():
        if not re.fullmatch(r"[\w.-]{1,100}", name):
            raise ValueError(must_be("each name in notes", "letters, digits, _, . and -", name))
        if re.search("[\0\ud800-\udfff]", text):
            raise ValueError(must_be(f"notes[{name!r}]", "valid text with no NUL", text))
    return dict(notes)
