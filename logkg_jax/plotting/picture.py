"""What `plot` returns."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from logkg_jax.base.arguments import choice
from logkg_jax.files.paths import atomic_write, naming_failure, writable


@dataclasses.dataclass(frozen=True, repr=False)
class Picture:
    """A matplotlib `figure`, and the `axes` of the panels that were drawn in it, row by row."""

    figure: Figure
    axes: tuple[Axes, ...]

    @property
    def ax(self) -> Axes:
        """The first panel."""
        return self.axes[0]

    def save(self, path: str | os.PathLike[str], *, dpi: float = 300, **options: Any) -> None:
        """Write the figure in the format that the suffix names. `options` go to `savefig`.

        In a PDF or an SVG file, `dpi` is that of the maps; lines and text stay vectors.
        """
        suffixes = [f".{name}" for name in self.figure.canvas.get_supported_filetypes()]
        with draft_of(path, suffixes) as draft:
            self.figure.savefig(draft, dpi=dpi, **options)

    def __repr__(self) -> str:
        return f"Picture({len(self.axes)} panel{'s' * (len(self.axes) > 1)})"

    def _ipython_display_(self) -> None:
        from IPython.display import display

        if is_inline():
            display(self.figure)
            # An open figure would be shown again at the end of the cell.
            plt.close(self.figure)
        elif not plt.isinteractive():
            display(self.figure)


@contextlib.contextmanager
def draft_of(path: str | os.PathLike[str], suffixes: list[str]) -> Iterator[Path]:
    """Check `path`, and give another to draw into. An old file stays until the new one is whole."""
    target = writable(path)
    suffix = choice("the suffix of path", Path(path).suffix.lower(), suffixes)
    with naming_failure(target), atomic_write(target, target.parent, suffix) as draft:
        yield draft


def is_inline() -> bool:
    """Whether figures become static images at the end of a notebook's cell."""
    return "inline" in plt.get_backend()
