"""What `animate` returns."""

import io
import os
from collections.abc import Callable, Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import animation
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from logkg_jax.plotting.picture import Picture, draft_of, is_inline
from logkg_jax.plotting.player import page, player

_DPI = 100


class Movie:
    """A run's frames, in turn. Changes to the figure, such as new labels, appear in every one.

    Attributes:
        figure: The matplotlib figure.
        axes: Those of its panels, row by row.
        t: The time of each frame.
        fps: Frames per second.
    """

    figure: Figure
    axes: tuple[Axes, ...]
    t: np.ndarray
    fps: float

    def __init__(
        self, picture: Picture, t: np.ndarray, draw_frame: Callable[[int], None], fps: float
    ) -> None:
        self.figure, self.axes, self.t, self.fps = picture.figure, picture.axes, t, fps
        self._draw_frame, self._current = draw_frame, 0
        if is_inline():
            # An open figure would appear as a still at the end of the cell.
            plt.close(self.figure)
        # It ticks only in a window. The canvas holds it, so the movie plays without a name.
        timer = self.figure.canvas.new_timer(interval=max(round(1000 / fps), 1))
        timer.add_callback(self._advance)
        self.figure.canvas.mpl_connect("close_event", lambda _: timer.stop())
        timer.start()

    def __len__(self) -> int:
        return len(self.t)

    def seek(self, frame: int) -> None:
        """Put this frame on the figure."""
        self._current = range(len(self))[frame]
        self._draw_frame(self._current)

    def save(self, path: str | os.PathLike[str], *, dpi: float = _DPI) -> None:
        """Write a `.gif`, an `.html` page with a player, or, if ffmpeg is installed, an `.mp4`."""
        with draft_of(path, [".gif", ".html", ".mp4"]) as draft:
            if draft.suffix == ".html":
                draft.write_text(page(player(self._pngs(dpi), self.fps)), "utf-8")
                return
            writer = self._writer(draft.suffix)
            with writer.saving(self.figure, draft, dpi):
                for _ in self._each_frame():
                    writer.grab_frame()

    def __repr__(self) -> str:
        return f"Movie({len(self)} frames, t = {self.t[0]:g} to {self.t[-1]:g}, {self.fps:g} fps)"

    def _repr_html_(self) -> str:
        return player(self._pngs(_DPI), self.fps)

    def _each_frame(self) -> Iterator[None]:
        """Put each frame on the figure in turn, and then the current one again."""
        for frame in range(len(self)):
            self._draw_frame(frame)
            yield
        self.seek(self._current)

    def _pngs(self, dpi: float) -> Iterator[bytes]:
        for _ in self._each_frame():
            # A tight box would differ from frame to frame.
            with io.BytesIO() as file, plt.rc_context({"savefig.bbox": "standard"}):
                self.figure.savefig(file, format="png", dpi=dpi)
                png = file.getvalue()
            yield png

    def _writer(self, suffix: str) -> animation.AbstractMovieWriter:
        fps: Any = self.fps
        if suffix == ".gif":
            return animation.PillowWriter(fps)
        if not animation.FFMpegWriter.isAvailable():
            raise ValueError("An .mp4 file needs ffmpeg, which was not found. Save a .gif instead.")
        return animation.FFMpegWriter(fps)

    def _advance(self) -> None:
        self.seek((self._current + 1) % len(self))
        self.figure.canvas.draw_idle()
