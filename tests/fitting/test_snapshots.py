"""Whole snapshots as observations."""

import jax
import numpy as np
import pytest
import xarray as xr

import logkg_jax as lk

T, X, Y = np.array([0.0, 0.5, 2.0]), np.array([-1.0, 0.0, 0.5, 3.0]), np.array([2.0, 1.0, 0.0])


def wave(t, x, y):
    return t + 10 * x + 100j * y


FRAMES = wave(*np.meshgrid(T, X, Y, indexing="ij"))
LABELLED = xr.DataArray(FRAMES, {"time": T, "x": X, "y": Y}, ["time", "x", "y"])


@pytest.mark.parametrize(
    "arguments",
    [
        (FRAMES, T, [X, Y]),
        (FRAMES, list(T), (X[:, None], Y[None])),
        (LABELLED,),
        (LABELLED.transpose("y", "time", "x"),),
        (LABELLED.sortby("y").T, T, [X, Y]),
    ],
)
def test_each_value_keeps_its_time_and_place(arguments):
    seen = lk.Observations.from_frames(*arguments)
    np.testing.assert_array_equal(seen.u, wave(seen.t[:, None], *seen.x.T[:, None]))
    np.testing.assert_array_equal(seen.as_frames(), FRAMES)
    assert [axis.tolist() for axis in seen.axes] == [X.tolist(), Y.tolist()]


def test_sigma_follows_its_frame_or_its_labels():
    by_pixel = lk.Observations.from_frames(LABELLED, sigma=2 + X[:, None] + 0 * Y[None])
    np.testing.assert_array_equal(by_pixel.sigma[1], 2 + by_pixel.x[:, 0])
    by_time = lk.Observations.from_frames(LABELLED, sigma=1 + LABELLED.time)
    np.testing.assert_array_equal(by_time.sigma[:, 5], 1 + T)


def test_a_radial_line_and_scattered_probes():
    line = xr.DataArray(np.eye(3), {"r": Y, "t": T}, ["r", "t"])
    assert lk.Observations.from_frames(line).x.tolist() == Y.tolist()
    scattered = lk.Observations([0], [[0, 0], [1, 1], [0, 1], [1, 0]], np.ones((1, 4)))
    assert scattered.axes is None
    with pytest.raises(ValueError, match="do not form a lattice"):
        scattered.as_frames()


@pytest.mark.parametrize(
    ("arguments", "sigma", "message"),
    [
        ((FRAMES,), None, "t must be given"),
        ((FRAMES, T), None, "grid must be given, since the frames have no coordinate x"),
        ((FRAMES, T, [Y, X]), None, r"must have the shape \(3, 3, 4\)"),
        ((FRAMES, T, X), None, "grid has 1 axes, but the frames have 2"),
        ((FRAMES, T, np.meshgrid(X, Y)), None, "each axis of grid must be a list of numbers"),
        ((FRAMES[0, 0], T, X), None, "For a single snapshot"),
        ((LABELLED, T, [X**3, Y]), None, "has its own coordinate x"),
        ((LABELLED,), np.ones(3), "sigma must be a number, or broadcast"),
        ((LABELLED,), 0.0, "sigma must be positive"),
    ],
)
def test_bad_frames_are_refused(arguments, sigma, message):
    with pytest.raises(ValueError, match=message):
        lk.Observations.from_frames(*arguments, sigma=sigma)


def test_traced_frames_are_refused():
    with pytest.raises(TypeError, match="must be concrete"):
        jax.jit(lambda u: lk.Observations.from_frames(u, T, [X, Y]))(FRAMES)


@pytest.mark.slow
def test_two_snapshots_of_a_finer_run_give_lambda():
    def problem(cells):
        initial = lk.InitialData(lambda x, y: np.exp(-(x**2) / 2 - y**2 / 3))
        grid = lk.Grid([(-8, 8), (-10, 10)], cells, laplacian="fd4")
        return lk.Problem(lk.LogKG(-0.5, 0.05), grid, initial)

    saveat = lk.SaveAt(ts=[0.5, 1.0])
    truth = lk.solve(problem(96), lk.Leapfrog(), t_final=1, dt=0.005, saveat=saveat)
    whole = lk.Observations.from_frames(truth)
    np.testing.assert_array_equal(whole.as_frames(), truth.u)
    noise = np.random.default_rng(0).normal(0, 0.01, (2, 32, 32))
    pixels = [axis[::3] for axis in whole.axes]
    seen = lk.Observations.from_frames(truth.u[:, ::3, ::3] + noise, truth.t, pixels, sigma=0.01)
    result = lk.fit(problem(48), lk.Leapfrog(), seen, guess={"lam": -0.2}, dt=0.02)
    assert abs(result.values["lam"] + 0.5) < 3 * result.stderr["lam"] < 0.05
