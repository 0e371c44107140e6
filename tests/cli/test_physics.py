"""Potentials, media, radial grids and expansion in run files, against the same runs in Python."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import logkg_jax as lk
from cases import assert_close
from logkg_jax.cli.runfile.runfile import RunFile

LINE = {"grid": {"bounds": [-8, 8], "cells": 32}, "initial": {"u0": "exp(-x^2/2)"}}
(X,) = lk.Grid((-8, 8), 32).coords
BALL = """\
parameters = { mu2 = "1 + g * exp(-r^2)", g = 0.5, h = 0.25 }
equation.potential = "mu2 * log1p(rho)"
expansion.a = "1 + h * t + 1e-1 * t^2"
grid = { radius = 12, cells = 96, dim = 2 }
absorbing_layer = { width = 3 }
initial.u0 = "2 * exp(-r^2/4)"
scheme.name = "SIEFD"
time = { t_final = 1, dt = 0.05 }
record.centre = { quantity = "probes", x = 0 }
"""


def ball(g=0.5, h=0.25):
    return lk.Problem(
        lk.KleinGordon(lambda rho, m: m * jnp.log1p(rho), m=lambda r: 1 + g * np.exp(-(r**2))),
        lk.RadialGrid(12, 96, dim=2),
        lk.InitialData(lambda r: 2 * np.exp(-(r**2) / 4)),
        damping=lk.AbsorbingLayer(3),
        expansion=lk.Expansion(lambda t: 1 + h * t + t**2 / 10),
    )


@pytest.mark.parametrize(
    ("equation", "parameters", "shown"),
    [
        ({"potential": "log1p(rho)"}, {}, "KleinGordon('log1p(rho)')"),
        ({"potential": "m2*rho + lam*rho^2", "lam": 2}, {}, "rho^2', lam=2.0, m2=1.0)"),
        (
            {"potential": "g*rho", "lam": 2, "eps": 0},
            {"g": 3},
            "m2=1.0) + KleinGordon('g*rho', g=3.0)",
        ),
    ],
)
def test_a_potential_stands_alone_or_beside_the_logarithm(equation, parameters, shown):
    problem = RunFile({**LINE, "equation": equation, "parameters": parameters}).problem()
    assert repr(problem.equation).endswith(shown)


def test_a_medium_is_a_formula_of_position_and_other_fields_can_use_it():
    equation = {"lam": -1, "eps": 0.1, "m2": "1 + bump", "damping": "m2 * bump"}
    problem = RunFile({**LINE, "equation": equation, "parameters": {"bump": "x^2"}}).problem()
    assert_close(problem.equation.m2, 1 + X**2, 1e-15)
    assert_close(problem.damping, X**2 + X**4, 1e-15)


def test_a_layer_takes_sides_and_an_expansion_a_power_law():
    more = {"absorbing_layer": {"sides": ["x+"]}, "expansion": {"p": "2/3", "hubble": 1}}
    problem = RunFile({**LINE, "equation": {"lam": -1, "eps": 0.1}, **more}).problem()
    assert problem.damping[0] == 0 < problem.damping[-1]
    assert_close(problem.expansion.a(2.0), 4 ** (2 / 3), 1e-15)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"equation": {"potential": "rho", "lam": 1}}, "does not use equation.lam"),
        ({"equation": {"potential": "lam*rho", "lam": 1, "eps": 1}}, "does not use equation.eps"),
        ({"equation": {"potential": "x*rho"}}, r"cannot hold the position x.*\[parameters\]"),
        ({"equation": {"potential": "u^2"}}, "equation.potential"),
        ({"equation": {"potential": "i*rho"}}, "must be real"),
        ({"parameters": {"rho": 1}}, "parameters.rho needs another name"),
        ({"parameters": {"w": "x"}, "expansion": {"a": "w"}}, "w varies in space"),
        ({"expansion": {"a": "t", "p": 1}}, "expansion.p is unknown beside expansion.a"),
        ({"expansion": {"p": 1}}, "expansion.hubble must be given"),
        (
            {"grid": {"radius": 5, "bounds": [0, 1], "cells": 9}},
            "bounds is unknown beside a radius",
        ),
        ({"grid": {"dim": 3, "bounds": [0, 1], "cells": 9}}, "dim is unknown without a radius"),
        ({"grid": {"radius": 5, "cells": 9}}, "initial.u0"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        RunFile({**LINE, "equation": {"potential": "rho"}, **settings}).problem()


@pytest.mark.slow
def test_a_run_of_them_all_is_saved_resumed_and_drawn(logkg):
    Path("ball.toml").write_text(BALL)
    logkg("run ball.toml")
    logkg("resume ball.nc --t-final 2")
    logkg("plot ball.nc")
    assert "1 + (0.25) * t + 1e-1 * t^2" in logkg("info ball.nc")[0]
    expected = lk.solve(ball(), lk.SIEFD(), t_final=3, dt=0.05)
    assert_close(lk.resume(lk.load("ball.nc"), t_final=3, record={}).u[-1], expected.u[-1], 1e-12)


@pytest.mark.slow
def test_a_medium_and_an_expansion_are_swept_and_fitted_by_their_names(logkg):
    Path("ball.toml").write_text(BALL)
    centre = {"centre": lk.Record(lk.Probes([0.0]), every=2)}
    t, u = lk.solve(ball(1, 0.5), lk.SIEFD(), t_final=1, dt=0.05, record=centre).records["centre"]
    report, _ = logkg("sweep ball.toml --over g=0.5,1 --over h=0.25,0.5 --json")
    assert_close(report["members"][-1]["centre"], u[-1], 1e-12)
    np.savetxt("data.csv", np.c_[t, u], delimiter=",", header="t,x=0", comments="")
    report, _ = logkg("fit ball.toml --data data.csv --sigma 1e-3 --guess h=0.3 --param g=1 --json")
    assert abs(report["values"]["h"] - 0.5) < 1e-5
    assert lk.load("ball-fit.nc").plot().figure.axes
