"""What `animate` returns."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import animation
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from logkg_jax.plotting.picture import Picture, draft_of, is_inline

# Matplotlib drops the frames of a page beyond this many megabytes. `max_frames` is our limit.
_NO_EMBED_LIMIT = 1e6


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

    def save(self, path: str | os.PathLike[str], *, dpi: float = 100) -> None:
        """Write a `.gif`, an `.html` page with a player, or, if ffmpeg is installed, an `.mp4`."""
        with draft_of(path, [".gif", ".html", ".mp4"]) as draft:
            writer = self._writer(draft.suffix)
            with writer.saving(self.figure, draft, dpi):
                for frame in range(len(self)):
                    self._draw_frame(frame)
                    writer.grab_frame()
        self.seek(self._current)

    def __repr__(self) -> str:
        return f"Movie({len(self)} frames, t = {self.t[0]:g} to {self.t[-1]:g}, {self.fps:g} fps)"

    def _repr_html_(self) -> str:
        with tempfile.TemporaryDirectory() as folder:
            page = Path(folder, "movie.html")
            self.save(page)
            return page.read_text("utf-8")

    def _writer(self, suffix: str) -> animation.AbstractMovieWriter:
        fps: Any = self.fps
        if suffix == ".gif":
            return animation.PillowWriter(fps)
        if suffix == ".html":
            return animation.HTMLWriter(fps, embed_frames=True, embed_limit=_NO_EMBED_LIMIT)
        if not animation.FFMpegWriter.isAvailable():
            raise ValueError("An .mp4 file needs ffmpeg, which was not found. Save a .gif instead.")
        return animation.FFMpegWriter(fps)

    def _advance(self) -> None:
        self.seek((self._current + 1) % len(self))
        self.figure.canvas.draw_idle()
