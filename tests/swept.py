"""The small sweep that most tests of sweeps run."""

import jax

import logkg_jax as lk
from cases import lump

EXPLICIT = lk.Leapfrog()


def one_device():
    return jax.devices()[:1]


def peak(sol):
    return {"peak": abs(sol.u[-1]).max()}


def small_sweep(problem=None, scheme=EXPLICIT, **options):
    settings = {"t_final": 1, "dt": 0.1, "measure": peak, "devices": one_device(), **options}
    return lk.sweep(lump() if problem is None else problem, scheme, **settings)
