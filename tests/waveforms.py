"""Data to fit. They come from SIEFD on a finer grid and step than any fit uses."""

import functools

import numpy as np

import logkg_jax as lk

T, X = np.arange(101) * 0.1, [0, 1, 2]


def gaussian(cells, u0=lambda x: np.exp(-(x**2) / 2), half_width=16):
    grid = lk.Grid((-half_width, half_width), cells)
    return lk.Problem(lk.LogKG(lam=-0.5, eps=1e-3), grid, lk.InitialData(u0))


def traces(problem, t, x, dt=0.005, scheme=None):
    record = {"probes": lk.Record(lk.Probes(x), ts=t)}
    sol = lk.solve(problem, scheme or lk.SIEFD(), t_final=max(t), dt=dt, record=record)
    return np.asarray(sol.records["probes"].values)


def noisy(t, x, clean, sigma=0.01, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(0, sigma, (2, *clean.shape))
    return lk.Observations(
        t, x, clean + (real + 1j * imaginary if np.iscomplexobj(clean) else real), sigma
    )


@functools.cache
def clean():
    return traces(gaussian(2048), T, X)
