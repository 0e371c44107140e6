"""The methods that every result has."""

import os
from collections.abc import Mapping
from typing import Any


class Result:
    """Something that `save` can write and `plot` can draw. Those load their libraries when used."""

    # What lies beside a result's value. In `__dict__` it would change an equinox module's treedef.
    __slots__ = ("_notes", "_provenance")

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        notes: Mapping[str, str] | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write a NetCDF file, as `save` does."""
        from logkg_jax.files.api import save

        save(self, path, notes=notes, overwrite=overwrite)

    def plot(self, *args: Any, **kwargs: Any) -> Any:
        """Draw it, as `plot` does."""
        from logkg_jax.plotting.api import plot

        return plot(self, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        beside = {name: getattr(self, name) for name in Result.__slots__ if hasattr(self, name)}
        return vars(self) | beside

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)


def attached_notes(result: Any) -> dict[str, str]:
    """The notes of the file from which a result, or a sweep's dataset, was loaded."""
    if isinstance(result, Result):
        return getattr(result, "_notes", {})
    return result.encoding.get("logkg_notes", {})


def attach_notes(result: Any, notes: dict[str, str]) -> None:
    """Keep notes beside a result, where they are no part of its value."""
    if not notes:
        return
    if isinstance(result, Result):
        object.__setattr__(result, "_notes", notes)
    else:
        result.encoding["logkg_notes"] = notes
