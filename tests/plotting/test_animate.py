"""Movies of solutions."""

import base64
import io
import itertools
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.backend_bases import FigureCanvasBase, TimerBase
from numpy.testing import assert_allclose
from PIL import Image

import logkg_jax as lk
from cases import press_ctrl_c
from drawn import cells, lump, made_up, mesh, overflowed
from drawn import headless as headless
from logkg_jax.plotting.api import animate


def test_a_gif_has_the_good_frames_in_order_on_a_fixed_scale(tmp_path):
    sol = made_up(
        lambda t, x: t * lump(0, x) if t < 3 else np.nan, [2, 0, 1, 3], status=overflowed(25)
    )
    movie = animate(sol, fps=10)
    limits = movie.axes[0].get_ylim()
    movie.save(tmp_path / "run.gif", dpi=40)
    with Image.open(tmp_path / "run.gif") as gif:
        assert (gif.n_frames, gif.info["duration"]) == (3, 100)
    movie.seek(-1)
    assert_allclose(movie.axes[0].lines[0].get_ydata()[:-1], sol.u[0])
    assert movie.axes[0].get_title() == "$t$ = 2.0"
    assert movie.axes[0].get_ylim() == limits
    assert limits[0] < 0 < 2 < limits[1]


def test_a_slow_complex_run_keeps_every_nth_frame_and_shows_three_curves():
    sol = made_up(lambda t, x: np.exp(0.1j * t - x**2), np.arange(101))
    movie = animate(sol, max_frames=5, ax=plt.axes())
    assert_allclose(movie.t, [0, 25, 50, 75, 100])
    movie.seek(1)
    assert_allclose(
        [line.get_ydata()[8] for line in movie.axes[0].lines], [1, np.cos(2.5), np.sin(2.5)]
    )


def test_maps_keep_their_colours_while_the_phase_and_its_fading_move():
    grid = lk.Grid((-4, 4), (8, 8))
    sol = made_up(lambda t, x, y: (1 + t) * np.exp(1j * t - (x - 2 * t) ** 2 - y**2), [0, 1], grid)
    movie = animate(sol, ax=plt.subplots(2)[1])
    modulus, phase = movie.axes
    for frame in (0, 1):
        movie.seek(frame)
        assert_allclose(cells(modulus)[:-1, :-1], abs(sol.u[frame]))
        assert_allclose(mesh(modulus).get_clim(), (0, 2))
        assert mesh(phase).get_alpha()[4, 6] == pytest.approx(frame, abs=0.05)


def test_3d_slices_stay_in_place():
    grid = lk.Grid((-2, 2), (4, 4, 4))
    sol = made_up(lambda t, x, y, z: t + x + 2 * y + 3 * z, [0, 1], grid)
    movie = animate(sol, x=1, z=-1, ax=plt.subplots(2)[1])
    movie.seek(1)
    assert_allclose(cells(movie.axes[0])[:-1, :-1], sol.u[1, :, :, 1])
    assert_allclose(cells(movie.axes[1])[:-1, :-1], sol.u[1, 3])


def test_a_notebook_gets_a_player_and_no_still(monkeypatch):
    monkeypatch.setattr(plt, "get_backend", lambda: "inline")
    movie = animate(made_up(lump, [0, 1]), figsize=(3, 2))
    assert not plt.get_fignums()
    assert movie._repr_html_().count("data:image/png;base64") == 2


def test_a_page_holds_its_frames_and_buttons_and_refers_to_nothing_else(tmp_path):
    movie = animate(made_up(lump, [0, 1, 2]), figsize=(3, 2))
    with plt.rc_context({"savefig.bbox": "tight"}):
        movie.save(tmp_path / "run.html", dpi=30)
    page, frame = (tmp_path / "run.html").read_text(), r'"data:image/png;base64,([^"]*)"'
    pngs = [base64.b64decode(text) for text in re.findall(frame, page)]
    assert [Image.open(io.BytesIO(png)).size for png in set(pngs)] == [(90, 60)] * 3
    assert re.findall(r">(\w*)</button>", page) == ["First", "Back", "Play", "Next", "Last"]
    assert set(re.findall(r'(?:src|href)="(\w*)', page)) == {"data"}
    assert not re.search(r"//|url\(|import|fetch", re.sub(frame, "", page))


def test_a_window_plays_it_in_a_loop(monkeypatch):
    timer = TimerBase()
    monkeypatch.setattr(FigureCanvasBase, "new_timer", lambda *_, **__: timer)
    (ax,) = animate(made_up(lump, [0, 1]), ax=plt.axes()).axes
    ((tick, _, _),) = timer.callbacks
    for title in ("$t$ = 1.0", "$t$ = 0.0"):
        tick()
        assert ax.get_title() == title


@pytest.mark.parametrize(("draw", "name"), [(animate, "run.gif"), (lk.plot, "run.pdf")])
def test_an_interrupted_save_leaves_the_old_file(tmp_path, draw, name):
    path, drawing = tmp_path / name, draw(made_up(lump, [0, 1]), ax=plt.axes())
    path.write_text("old")
    # A movie gets as far as its second frame.
    draws = itertools.count(0 if draw is animate else 1)
    drawing.figure.canvas.mpl_connect("draw_event", lambda _: next(draws) and press_ctrl_c())
    with pytest.raises(KeyboardInterrupt):
        drawing.save(path, dpi=20)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]


def test_mistakes_are_named(tmp_path):
    sol = made_up(lump, [0, 1])
    with pytest.raises(ValueError, match="SaveAt"):
        animate(made_up(lump, [0]))
    with pytest.raises(ValueError, match="Did you mean 'max_frames'"):
        animate(sol, maxframes=3)
    with pytest.raises(TypeError, match="must be a Solution"):
        animate(sol.problem)
    movie = animate(sol, ax=plt.axes())
    with pytest.raises(ValueError, match=r"Did you mean '\.gif'"):
        movie.save(tmp_path / "run.giff")
    with pytest.raises(FileNotFoundError, match="absent"):
        movie.save(tmp_path / "absent" / "run.gif")
