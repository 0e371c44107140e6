"""Data that do not fit their box, and functions of the wrong arguments, are refused."""

import jax
import numpy as np
import pytest

import logkg_jax as lk
from cases import rough
from logkg_jax.exact import Gausson, Kink, QBall, TravellingGausson

ATTRACTIVE, REPULSIVE = lk.LogKG(-0.5, 1e-3), lk.LogKG(1, 1e-3)
PERIODIC, NEUMANN, DIRICHLET = (
    lk.Grid((-8, 8), 64, boundary=name) for name in ("periodic", "neumann", "dirichlet")
)
PLANE = lk.Grid((-8, 8), (16, 32))
SCHEME, DT, LAYER = lk.Leapfrog(), 0.01, lk.AbsorbingLayer()


def data(u0, v0=0.0, grid=PERIODIC, **options):
    return lk.Problem(ATTRACTIVE, grid, lk.InitialData(u0, v0), **options)


MISFITS = {
    "front": (data(np.tanh), "u0 must be periodic along x, but jumps by 2"),
    "broken wave": (data(0, lambda x: np.sin(0.9 * x)), "v0 must be periodic"),
    "second axis": (data(lambda x, y: y + 0 * x, grid=PLANE), "periodic along y"),
    "wall": (data(1.0, grid=DIRICHLET), "u0 must vanish on a Dirichlet wall"),
    "kink on a wall": (lk.Problem(REPULSIVE, DIRICHLET, Kink()), "vanish on a Dirichlet wall"),
    "lump at a wall": (
        lk.Problem(ATTRACTIVE, DIRICHLET, Gausson(center=7)),
        "cuts off the Gausson",
    ),
    "wide lump": (lk.Problem(lk.LogKG(-0.1, 0), PERIODIC, QBall(0.8)), "cuts off the QBall"),
    "one of a sum": (
        lk.Problem(ATTRACTIVE, NEUMANN, QBall(0.8) + Gausson(center=6)),
        "cuts off the Gausson",
    ),
    "moving off a mirror": (
        lk.Problem(ATTRACTIVE, NEUMANN, QBall(0.8, center=-8, velocity=0.3)),
        "cuts off the QBall",
    ),
    "kink": (lk.Problem(REPULSIVE, NEUMANN, Kink(center=7)), "cuts off the Kink"),
    "crest outside": (
        lk.Problem(REPULSIVE, NEUMANN, TravellingGausson(2, 1, center=20)),
        "cuts off the TravellingGausson",
    ),
    "oblique crest": (
        lk.Problem(REPULSIVE, PLANE, TravellingGausson(4.5, (3, 3))),
        "cuts off the TravellingGausson",
    ),
    "one of two in the layer": (
        data(lambda x: np.exp(-2 * (x + 7) ** 2) + np.exp(-2 * x**2), 0, NEUMANN, damping=LAYER),
        "outside the absorbing layer",
    ),
    "in the layer": (
        lk.Problem(ATTRACTIVE, NEUMANN, QBall(0.8, center=-8), damping=LAYER).replace(eps=0.01),
        "outside the absorbing layer",
    ),
}

FITS = {
    "step": data(lambda x: x > 0),
    "spike on the seam": data(np.arange(64) == 0),
    "kink in the slope": data(lambda x: x**2),
    "tail": data(lambda x: np.exp(-((x - 4) ** 2) / 2)),
    "odd tails": data(lambda x: np.tanh(x) * (9e-4 + np.exp(-((abs(x) - 3) ** 2)))),
    "noise in the layer": lk.Problem(ATTRACTIVE, NEUMANN, lk.Noise(0.1), damping=LAYER),
    "standing wave in the layer": data(lambda x: np.cos(np.pi * x / 4), damping=LAYER),
    "half a lump": lk.Problem(ATTRACTIVE, NEUMANN, QBall(0.8, center=-8)),
    "contracted lump": lk.Problem(lk.LogKG(-0.1, 0), PERIODIC, QBall(0.8, velocity=0.9)),
    "faint part of a sum": lk.Problem(ATTRACTIVE, NEUMANN, QBall(0.8) + 1e-4 * Gausson(center=7)),
    "straight crest": lk.Problem(REPULSIVE, PLANE, TravellingGausson(3.5, (0, 3))),
    "vacuum in the layer": lk.Problem(REPULSIVE, NEUMANN, Kink(), damping=LAYER),
    "condensate in the layer": data(1.0, 1j, PLANE, damping=LAYER),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MISFITS)
def test_data_that_do_not_fit_are_refused_or_fail_by_status(name):
    problem, message = MISFITS[name]
    with pytest.raises(ValueError, match=message):
        lk.solve(problem, SCHEME, dt=DT, steps=1)
    traced = jax.jit(SCHEME.init)(problem, DT)
    assert traced.status.cause is lk.Cause.INVALID_INPUT
    assert np.isnan(traced.u).all()
    with pytest.warns(lk.AccuracyWarning, match=message):
        assert SCHEME.init(problem, DT, strict=False).status.ok


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_data_that_fit_are_run(name):
    assert SCHEME.init(FITS[name], DT).status.ok


def test_white_noise_is_never_taken_for_a_jump():
    fields = np.random.default_rng(0).normal(size=(20_000, 16))
    is_ok = lambda u0: SCHEME.init(data(u0, grid=lk.Grid((0, 1), 16)), DT).status.ok  # noqa: E731
    assert jax.jit(jax.vmap(is_ok))(fields).all()


def test_a_saved_problem_still_knows_its_layer(tmp_path):
    MISFITS["in the layer"][0].save(tmp_path / "problem.nc")
    with pytest.raises(ValueError, match="outside the absorbing layer"):
        SCHEME.init(lk.load(tmp_path / "problem.nc"), DT)


def test_the_advice_for_one_absorbing_end_works():
    damping = lk.AbsorbingLayer(sides=("x+",))
    sol = lk.solve(MISFITS["in the layer"][0].replace(damping=damping), SCHEME, dt=DT, steps=100)
    assert sol.energy_lost[-1] < 1e-12


@pytest.mark.slow
@rough
@pytest.mark.parametrize("strategy", ["grouped", "tiled"])
def test_a_member_that_does_not_fit_fails(strategy):
    def statuses(**options):
        over = {"lam": [-0.5, -0.1], "cells": [32, 64]}
        ball = lk.Problem(ATTRACTIVE, PERIODIC, QBall(0.8))
        runs = lk.sweep(ball, SCHEME, over=over, dt=DT, steps=2, strategy=strategy, **options)
        return runs["status"].values.tolist()

    assert statuses() == [["ok"] * 2, ["invalid_input"] * 2]
    with pytest.warns(lk.AccuracyWarning, match="cuts off"):
        assert statuses(strict=False) == [["ok"] * 2] * 2


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        (PERIODIC, {"damping": lambda t: 1 + 0 * t}, "damping .* Its t would get x"),
        (PLANE, {"damping": lambda time, x: 0 * x}, "Its time would get x"),
        (PERIODIC, {"source": lambda x, t: x * t}, "source .* Its x would get t"),
        (PLANE, {"u0": lambda y, x: x}, "u0 .* Its y would get x"),
    ],
)
def test_a_function_of_other_arguments_is_refused(grid, options, message):
    with pytest.raises(TypeError, match=message):
        data(**{"u0": 1.0, **options}, grid=grid)


def test_coordinates_may_have_other_names():
    problem = data(lambda x, z: x + 2 * z, lambda *r: r[0], PLANE, damping=lambda r, s, t=1: t)
    assert problem.initial_fields()[0][0, 1] == -8 - 15
