"""More values than pixels, or more frames than a movie has, must show no false period."""

import dataclasses
import tracemalloc

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import logkg_jax as lk
from drawn import headless as headless
from drawn import lump, made_up, on_disk
from logkg_jax.files.document import StoredArray

LONG = np.arange(56_001) / 10
RED_BLUE = mpl.colormaps["RdBu_r"]


def wave(t, period=4.5):
    return np.cos(2 * np.pi * t / period)


def separable(t, in_time, in_space=np.ones_like, grid=None):
    """A solution with many frames, made in one go."""
    first = made_up(lambda t, *coords: in_space(*coords), [0], grid)
    u = np.multiply.outer(in_time, first.u[0])
    return dataclasses.replace(first, t=t, u=u, v=u)


def pixels(ax):
    """The colours inside the axes' frame, indexed [y, x], from the bottom left."""
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba(), float)[::-1, :, :3]
    left, bottom, right, top = ax.bbox.extents.round().astype(int)
    return image[bottom + 3 : top - 3, left + 3 : right - 3]


def colour_at(ax, x, y):
    left, bottom = ax.bbox.min.round() + 3
    column, row = ax.transData.transform((x, y)) - (left, bottom)
    return pixels(ax)[int(row), int(column)]


def colour_of(value):
    return 255 * RED_BLUE((value + 1) / 2)[..., :3]


def assert_evenly_mixed(ax):
    """Above any note, all has the mean colour of a whole swing."""
    mean = colour_of(np.cos(np.linspace(0, 2 * np.pi, 1000))).mean(axis=0)
    assert abs(pixels(ax)[25:] - mean).max() < 5


@pytest.mark.parametrize(("t", "height"), [(LONG, 3.6), (LONG[:4000:4], 1.4)])
def test_a_period_below_a_pixel_is_an_even_colour_and_the_map_says_so(t, height):
    ax = lk.plot(separable(t, wave(t)), figsize=(5, height)).ax
    assert_evenly_mixed(ax)
    assert "finer than a pixel" in ax.texts[0].get_text()


def test_a_closer_view_shows_the_true_period():
    ax = lk.plot(separable(LONG, wave(LONG))).ax
    ax.set_ylim(4000, 4010)
    pixels(ax)
    for t in (4000.5, 4002, 4002.7, 4006.3):
        assert_allclose(colour_at(ax, 0, t), colour_of(np.array([wave(t)]))[0], atol=8)
    assert not ax.texts[0].get_text()


@pytest.mark.slow
@pytest.mark.parametrize("view", [{}, {"yscale": "log", "ylim": (9, 0.1), "xlim": (3, -5)}])
def test_what_is_slow_keeps_its_colour_and_its_place(view):
    t, grid = 9 * np.linspace(0, 1, 3001) ** 2, lk.Grid((-4, 4), 200)
    picture = lk.plot(separable(t, np.cos(t), lambda x: lump(0, x - 1), grid))
    picture.ax.set(**view)
    pixels(picture.ax)
    for x, time in [(1, 0.2), (1, 3), (0.5, 3), (-1, 3), (1, 4.7), (1.5, 6.3)]:
        expected = colour_of(np.array([lump(time, x - 1)]))[0]
        assert_allclose(colour_at(picture.ax, x, time), expected, atol=10)


def test_very_many_frames_make_a_small_pdf(tmp_path):
    picture = lk.plot(made_up(lump, np.linspace(0, 9, 3001)))
    picture.save(tmp_path / "map.pdf")
    assert (tmp_path / "map.pdf").stat().st_size < 100_000


def test_short_waves_in_space_do_not_alias():
    line, plane = lk.Grid((0, 1), 20_000), lk.Grid((0, 1), (8, 3000))
    assert_evenly_mixed(lk.plot(made_up(lambda t, x: wave(x, 1 / 1203), range(12), line)).ax)
    sol = made_up(lambda t, x, y: wave(y, 1 / 401), [0, 1], plane)
    assert_evenly_mixed(lk.plot(sol, t=0).ax)
    assert_evenly_mixed(sol.animate().axes[0])


def test_maps_of_records_and_of_probes_do_not_alias():
    values = np.outer(wave(LONG), np.ones(20))
    assert_evenly_mixed(lk.plot(lk.Series(LONG, values)).ax)
    assert_evenly_mixed(lk.plot(lk.Observations(LONG, np.arange(20.0), values)).ax)


def test_curves_of_records_and_of_probes_fill_their_whole_range():
    values = wave(LONG)[:, None]
    for result in (lk.Series(LONG, values), lk.Observations(LONG, [0.0], values)):
        ax = lk.plot(result).ax
        ax.set(xlim=(0, 5600), ylim=(-0.98, 0.98))
        assert pixels(ax)[..., 0].max() < 128


def test_a_faded_phase_lends_no_colour_to_its_neighbours():
    t = np.arange(6000)
    ax = lk.plot(separable(t, np.where(t % 2, 1j, -1e-9j)), "phase").ax
    half = 255 * (np.array(ax.images[0].cmap(0.75)[:3]) + 1) / 2
    assert abs(pixels(ax)[25:] - half).max() < 3


@pytest.mark.slow
def test_frames_and_records_on_disk_are_drawn_without_holding_them_all():
    grid, t = lk.Grid((-4, 4), 512), LONG[:32_001]
    shape = (len(t), 512)
    stored = StoredArray(shape, np.dtype(float), lambda a, b: np.outer(wave(t[a:b]), np.ones(512)))
    frames = {"t": t, "u": stored, "records": {"all": lk.Series(t, stored)}}
    sol = dataclasses.replace(made_up(lump, [0], grid), **frames)
    tracemalloc.start()
    try:
        axes, movie = [lk.plot(sol, kind).ax for kind in ("spacetime", "records")], sol.animate()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < stored.nbytes / 3
    for ax in axes:
        assert_evenly_mixed(ax)
    assert_allclose(np.nanmin(movie.axes[0].lines[0].get_ydata()), -1, atol=0.01)


@pytest.mark.parametrize("stride", [27, 45, 47, 90, 282])
def test_a_movie_that_is_too_short_for_the_swings_shows_their_range(stride):
    t = LONG[: 10 * stride + 1]
    sol, _ = on_disk(separable(t, wave(t), lambda x: lump(0, x)))
    movie = sol.animate(max_frames=11, ax=plt.axes())
    (ax,) = movie.axes
    for frame in range(1, 10):
        movie.seek(frame)
        x, y = ax.lines[0].get_data()
        assert_allclose(y[x == 1], [-np.exp(-1), np.exp(-1)], rtol=0.01)
    first, last = map(float, ax.get_title().removeprefix("$t$ = ").split(" to "))
    assert_allclose([first, last], t[[8 * stride, -1]], atol=0.5)


def test_a_movie_with_two_frames_a_period_keeps_its_snapshots():
    t = LONG[:2201]
    movie = separable(t, wave(t)).animate(max_frames=101, ax=plt.axes())
    movie.seek(7)
    assert_allclose(movie.axes[0].lines[0].get_ydata(), wave(15.4))


def test_a_steady_modulus_stays_a_curve_beside_parts_that_spin():
    t = LONG[:1001]
    movie = separable(t, np.exp(2j * np.pi * t / 4.5)).animate(
        max_frames=11, part=["modulus", "real", "phase"]
    )
    movie.seek(3)
    modulus, real, phase = (line.get_ydata() for ax in movie.axes for line in ax.lines)
    assert_allclose(modulus, 1)
    assert_allclose([real[[0, -1]], phase[[0, -1]] / np.pi], [[-1, 1]] * 2, atol=0.03)


@pytest.mark.parametrize("cells", [(8, 6), (70, 6)])
def test_a_movie_of_a_plane_mixes_the_colours_of_fast_swings(cells):
    t, grid = LONG[:471], lk.Grid((-4, 4), cells)
    movie = separable(t, wave(t), lambda x, y: 1.0 * (x < 1), grid).animate(max_frames=11)
    (ax,) = movie.axes
    assert_allclose(colour_at(ax, 2.5, 0), colour_of(np.zeros(1))[0], atol=2)
    ax.set_xlim(-3, 0)
    for frame in (3, 4, 7):
        movie.seek(frame)
        assert_evenly_mixed(ax)
