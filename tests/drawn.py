"""Results made up without the solver, and ways to read what a picture shows."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import QuadMesh

import logkg_jax as lk
from logkg_jax.files.document import StoredArray
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.energy import EnergyRange


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def made_up(field, t, grid=None, **changes):
    """A solution whose frames are `field(t, *coords)`."""
    grid = grid or lk.Grid((-4, 4), 16)
    t = np.asarray(t, float)
    u = np.stack([np.broadcast_to(field(each, *grid.coords), grid.shape) for each in t])
    parts = {
        "t": t,
        "u": u,
        "v": 2 * u,
        "energy": np.ones(len(t)),
        "charge": np.zeros(len(t)),
        "records": {},
        "status": lk.Status(np.int32(0), np.int32(-1)),
        "problem": lk.Problem(lk.LogKG(-0.5, 1e-3), grid, lk.InitialData(0.0)),
        "clock": Clock.from_two(None, 0.1, 100),
        "energy_range": EnergyRange(*np.array([1.0, 1, 1, 4])),
        "engine": "xla",
    }
    unused = {each.name: np.float64(0) for each in dataclasses.fields(lk.Solution)}
    return lk.Solution(**{**unused, **parts, **changes})


def on_disk(sol):
    """The solution with stored frames, and the set of the rows that get read."""
    seen = set()

    def materialize(stack):
        def read(start, stop):
            seen.update(range(start, stop))
            return stack[start:stop]

        return StoredArray(stack.shape, stack.dtype, read)

    return dataclasses.replace(sol, u=materialize(sol.u), v=materialize(sol.v)), seen


def overflowed(step):
    return lk.Status(np.int32(lk.Cause.OVERFLOW), np.int32(step))


def lump(t, x):
    return np.cos(t) * np.exp(-(x**2))


def mesh(ax):
    (found,) = (each for each in ax.collections if isinstance(each, QuadMesh))
    return found


def cells(ax):
    """A map's values, indexed [horizontal, vertical], with NaN where it has none."""
    return np.ma.filled(mesh(ax).get_array().astype(float), np.nan).T


def borders(ax):
    corners = np.asarray(mesh(ax).get_coordinates())
    return corners[0, :, 0], corners[:, 0, 1]


def bar_labels(picture):
    return [ax.get_ylabel() for ax in picture.figure.axes if ax not in picture.axes]


def legend(picture):
    found = picture.ax.get_legend() or picture.figure.legends[0]
    return [text.get_text() for text in found.get_texts()]


def crosses(ax):
    return [x for line in ax.lines if line.get_marker() == "x" for x in line.get_xdata()]
