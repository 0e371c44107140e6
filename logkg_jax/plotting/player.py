"""A movie as HTML that needs nothing but itself: no font, style or script from elsewhere."""

import base64
import json
import uuid
from collections.abc import Iterable
from string import Template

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


def player(pngs: Iterable[bytes], fps: float) -> str:
    """The frames with their controls, to stand in a page or a notebook."""
    first, *rest = (f"data:image/png;base64,{base64.b64encode(png).decode()}" for png in pngs)
    return _PLAYER.substitute(
        id=f"movie-{uuid.uuid4().hex}", first=first, rest=json.dumps(rest), last=len(rest), fps=fps
    )


def page(body: str) -> str:
    """A whole document. Its empty icon keeps a browser from asking for one."""
    head = '<meta charset="utf-8">\n<title>Movie</title>\n<link rel="icon" href="data:,">'
    return f'<!DOCTYPE html>\n<html lang="en">\n{head}\n{body}</html>\n'
