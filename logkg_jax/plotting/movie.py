"""What `animate` returns, and its player for notebooks and web pages."""

import base64
import io
import json
import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from string import Template
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import animation
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from logkg_jax.plotting.picture import Picture, draft_of, is_inline

_DPI = 100

# It needs no font, style or script from elsewhere.
# The first frame is plain HTML, so it shows even where a notebook's scripts may not run.
_PLAYER = Template("""\
<div id="$id" style="display: inline-block; max-width: 100%; text-align: center">
  <img src="$first" alt="A frame of the movie" style="max-width: 100%">
  <div>
    <input type="range" name="frame" aria-label="Frame" min="0" max="$last" value="0"
      style="width: 80%">
  </div>
  <div>
    <button type="button" name="first">First</button>
    <button type="button" name="back">Back</button>
    <button type="button" name="play" style="min-width: 5em">Play</button>
    <button type="button" name="next">Next</button>
    <button type="button" name="last">Last</button>
    <select name="speed" aria-label="Speed">
      <option value="0.25">0.25x</option>
      <option value="0.5">0.5x</option>
      <option value="1" selected>1x</option>
      <option value="2">2x</option>
      <option value="4">4x</option>
      <option value="-1">Backwards</option>
    </select>
    <label><input type="checkbox" name="loop" checked> Loop</label>
  </div>
</div>
<script>
(() => {
  const player = document.getElementById("$id");
  const control = (name) => player.querySelector("[name=" + name + "]");
  const image = player.querySelector("img");
  const slider = control("frame");
  const frames = [image.src, ...$rest];
  let timer = null;

  function show(frame) {
    slider.value = (frame + frames.length) % frames.length;
    image.src = frames[slider.valueAsNumber];
  }
  function pause() {
    clearTimeout(timer);
    timer = null;
    control("play").textContent = "Play";
  }
  function play() {
    const speed = Number(control("speed").value);
    show(slider.valueAsNumber + Math.sign(speed));
    const atEnd = slider.valueAsNumber === (speed > 0 ? $last : 0);
    if (!player.isConnected || (atEnd && !control("loop").checked)) return pause();
    timer = setTimeout(play, 1000 / $fps / Math.abs(speed));
    control("play").textContent = "Pause";
  }
  function seek(frame) {
    pause();
    show(frame);
  }

  control("play").onclick = () => (timer === null ? play() : pause());
  control("first").onclick = () => seek(0);
  control("back").onclick = () => seek(slider.valueAsNumber - 1);
  control("next").onclick = () => seek(slider.valueAsNumber + 1);
  control("last").onclick = () => seek($last);
  slider.oninput = () => seek(slider.valueAsNumber);
})();
</script>
""")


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
                draft.write_text(_page(_player(self._pngs(dpi), self.fps)), "utf-8")
                return
            writer = self._writer(draft.suffix)
            with writer.saving(self.figure, draft, dpi):
                for _ in self._each_frame():
                    writer.grab_frame()

    def __repr__(self) -> str:
        return f"Movie({len(self)} frames, t = {self.t[0]:g} to {self.t[-1]:g}, {self.fps:g} fps)"

    def _repr_html_(self) -> str:
        return _player(self._pngs(_DPI), self.fps)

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


def _player(pngs: Iterable[bytes], fps: float) -> str:
    """The frames with their controls, to stand in a page or a notebook."""
    first, *rest = (f"data:image/png;base64,{base64.b64encode(png).decode()}" for png in pngs)
    return _PLAYER.substitute(
        id=f"movie-{uuid.uuid4().hex}", first=first, rest=json.dumps(rest), last=len(rest), fps=fps
    )


def _page(body: str) -> str:
    """A whole document. Its empty icon keeps a browser from asking for one."""
    head = '<meta charset="utf-8">\n<title>Movie</title>\n<link rel="icon" href="data:,">'
    return f'<!DOCTYPE html>\n<html lang="en">\n{head}\n{body}</html>\n'
