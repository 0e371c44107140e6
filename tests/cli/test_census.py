"""Spectra, noise and angular momentum in run files."""

import types

import pytest

import logkg_jax as lk
from cases import assert_close
from logkg_jax import diagnostics as dg
from logkg_jax.cli.runfile.runfile import RunFile

PLANE = {
    "parameters": {"n": -2},
    "equation": {"lam": -0.1, "eps": 1e-3},
    "grid": {"bounds": [0, 8], "cells": [12, 12]},
}
NOISE = [
    {"state": "Noise", "spectrum": "k^n", "modes": 3},
    {"state": "vacuum-noise", "m2": "m2", "modes": 2, "hbar": 0.1, "seed": 4, "complex": True},
]


def test_noise_with_a_spectrum_and_the_vacuum():
    problem = RunFile({**PLANE, "initial": NOISE}).problem()
    noise = lk.Noise(spectrum=lambda k: k**-2.0, modes=3)
    noise += lk.VacuumNoise(1, modes=2, hbar=0.1, seed=4, complex=True)
    assert_close(problem.initial_fields(), noise.at(problem.equation, problem.grid, 0), 1e-14)
    with pytest.raises(ValueError, match=r"initial\.spectrum cannot hold the position x"):
        RunFile({**PLANE, "initial": {**NOISE[0], "spectrum": "x"}}).problem()


@pytest.mark.slow
def test_records_take_their_keys():
    record = {"power_spectrum": {"field": "v"}, "angular_momentum": {"center": [1, 2]}}
    run_file = RunFile({**PLANE, "initial": NOISE, "record": record})
    problem, record = run_file.problem(), run_file.records().record
    start = problem, types.SimpleNamespace(**dict(zip("uv", problem.initial_fields(), strict=True)))
    assert_close(record["power_spectrum"].fn(*start), dg.PowerSpectrum(field="v")(*start), 0)
    assert record["angular_momentum"].fn(*start) == dg.angular_momentum(*start, center=(1, 2))
