"""Bad arguments are refused by name."""

import math

import jax
import numpy as np
import pytest

import logkg_jax as lk
from cases import lump

WALLED = lk.Grid((-8, 8), 64, boundary="dirichlet")


def problem(u0, v0=0.0, grid=WALLED):
    return lk.Problem(lk.LogKG(-1, 0.1), grid, lk.InitialData(u0, v0))


def start(problem):
    return lk.CNFD().init(problem, 0.1)


def solve(**options):
    return lk.solve(lump(), lk.CNFD(), **{"t_final": 1, "dt": 0.1, **options})


BAD_VALUES = [
    (lambda: lk.LogKG(1, -1e-3), "eps must be zero or positive, but was -0.001"),
    (lambda: lk.LogKG(np.nan, 0), "lam must be finite"),
    (lambda: lk.LogKG([1, 2], 0), "lam must be a single number"),
    (lambda: lk.Grid((1, -1), 8), "bounds must be .* a < b"),
    (lambda: lk.Grid((0, 1), 2), "cells must be at least 3"),
    (lambda: lk.Grid([(0, 1)] * 2, (8, 8, 8)), "bounds had 2, cells had 3"),
    (lambda: lk.Grid((0, 1), 8, boundary="dirichet"), "Did you mean 'dirichlet'"),
    (lambda: problem(np.zeros(64)), r"u0 must have the grid's shape \(65,\)"),
    (lambda: problem(0, [0, np.nan]), r"v0 must be finite.*index \[1\]"),
    (lambda: problem(lambda x: x[:3]), "u0 must return values that broadcast"),
    (lambda: start(problem(lambda x: np.exp(-(x**2) / 20))), "u0 must vanish on a Dirichlet wall"),
    (lambda: start(problem(0, 1)), "v0 must vanish on a Dirichlet wall"),
    (lambda: problem(np.zeros(65)).replace(cells=32), "cells cannot change while u0"),
    (lambda: lump().replace(lambda_=1), "Did you mean 'lam'"),
    (lambda: lk.Problem(lk.LogKG(-1, 0), WALLED, lk.exact.TravellingGausson(2, 1)), "exists only"),
    (lambda: lk.CNFD(start="euler"), "start must be 'auto' or 'taylor' or 'implicit'"),
    (lambda: lk.Newton(0), "iterations must be at least 1"),
    (lambda: lk.SaveAt(every=1, ts=[0]), "one of every and ts"),
    (lambda: solve(dt=0.3), r"nearest dt .* 0.3333333333333333 \(3 steps\) or 0.25"),
    (lambda: solve(dt=0), "dt must be positive"),
    (lambda: solve(steps=10), "two of t_final, dt and steps"),
    (lambda: solve(dt=1e-12), "at most 2147483646 steps"),
    (lambda: solve(saveat=lk.SaveAt(ts=[-0.1])), "within the run, from 0 to 1, but was -0.1"),
    (lambda: solve(saveat=lk.SaveAt(ts=[1.01])), "within the run"),
    (lambda: solve(dt=1e-9, saveat=lk.SaveAt(every=1)), r"1,000,000,001 frames would need 1.1 TB"),
    (lambda: solve(dtype=np.float16), "dtype must be"),
    (lambda: jax.jit(lambda dt: solve(dt=dt))(0.1), "give steps"),
    (lambda: lk.resume(solve(), t_final=0.5), "absolute time, no earlier than 1.0"),
    (lambda: lk.resume(solve(), t_final=1.25), "nearest t_final"),
    (lambda: lk.resume(solve(), t_final=2, dt=0.2), "dt must be left out"),
    (lambda: lk.concatenate(solve(), solve()), "must begin where the one before ended"),
]

BAD_TYPES = [
    (lambda: lk.LogKG("1", 0), "lam must be a real number"),
    (lambda: lk.LogKG(1j, 0), "lam must be made of real numbers"),
    (lambda: lk.Grid((0, 1), 8.5), "cells must be an integer"),
    (lambda: problem(lambda x, y: x), r"u0 must be a function of \(x\)"),
    (lambda: lk.solve(lump(), lk.CNFD, dt=1, steps=1), r"scheme must be .* CNFD\(\)"),
    (lambda: lk.CNFD(3), "newton must be a Newton"),
    (lambda: solve(saveat=10), "saveat must be a SaveAt"),
    (lambda: solve(record={"a": max}), r"record\['a'\] must be a Record"),
]


@pytest.mark.parametrize(
    ("kind", "call", "message"),
    [(ValueError, *case) for case in BAD_VALUES] + [(TypeError, *case) for case in BAD_TYPES],
)
def test_refused(kind, call, message):
    with pytest.raises(kind, match=message):
        call()


@pytest.mark.parametrize(
    "function", [lambda x: math.sin(x) / x, lambda x: 1.5 if abs(x) < 1 else 0, lambda x: max(x, 0)]
)
def test_a_function_of_one_point_is_refused_by_name(function):
    for name in ("u0", "v0", "damping"):
        with pytest.raises(TypeError, match=rf"{name} must be a function of whole.* jnp\.where"):
            lump().replace(**{name: function})


def test_a_functions_own_error_is_kept_and_says_where_it_arose():
    with pytest.raises(ValueError, match=r"(?s)invalid literal.*the function given as v0"):
        problem(0, lambda x: x * int("one"))


@pytest.mark.slow
def test_a_tail_on_a_wall_is_cut_off():
    sol = lk.solve(problem(lambda x: np.exp(-(x**2) / 8)), lk.SIEFD(), dt=0.1, steps=3)
    assert (sol.u[:, [0, -1]] == 0).all()


def test_replace_samples_functions_on_the_new_grid():
    finer = lump().replace(lam=-1).replace(cells=128)
    assert finer.equation.lam == -1
    assert np.array_equal(finer.initial.u0, lump(cells=128).initial.u0)
