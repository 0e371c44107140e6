"""The methods that every result has."""

import os
from collections.abc import Mapping
from typing import Any


class Result:
    """Something that `save` can write and `plot` can draw. Those load their libraries when used."""

    def save(self, path: str | os.PathLike[str], *, notes: Mapping[str, str] | None = None) -> None:
        """Write a NetCDF file, which `load` reads."""
        from logkg_jax.files.api import save

        save(self, path, notes=notes)

    def plot(self, *args: Any, **kwargs: Any) -> Any:
        """Draw it, as `plot` does."""
        from logkg_jax.plotting.api import plot

        return plot(self, *args, **kwargs)
