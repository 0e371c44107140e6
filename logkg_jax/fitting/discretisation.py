"""What the grid and the step add to the model's readings, by Richardson's estimate."""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.errors import SolverError
from logkg_jax.fitting.forward import ForwardModel
from logkg_jax.fitting.observations import Observations
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import Status
from logkg_jax.space.interpolation import resample


def readings(problem: Problem, scheme: Scheme, observations: Observations, dt: float) -> np.ndarray:
    """The model's value at each observed time and probe, however inaccurate it may be."""
    suited = scheme.specialize(problem.grid, np.asarray(dt))
    forward = ForwardModel(suited, observations, np.asarray(dt), strict=False)
    values, status = jax.device_get(_run(forward, problem))
    if not status.ok:
        raise SolverError(f"The run on {problem.grid.cells} cells with dt = {dt:g} {status}")
    return values


def model_errors(
    problem: Problem, scheme: Scheme, observations: Observations, dt: float, coarse: np.ndarray
) -> np.ndarray:
    """How far the readings `coarse` are from the equation's: by the grid, and by the step.

    The two are kept apart, since they differ in order and may cancel by chance.
    """
    shorter = readings(problem, scheme, observations, dt / 2)
    finer = readings(refined(problem, observations.t.max()), scheme, observations, dt / 2)
    stencil = problem.grid.stencil
    order_in_space = math.inf if stencil is None else 2 * stencil.reach
    by_grid = (finer - shorter) / (1 - 2.0**-order_in_space)
    by_step = (shorter - coarse) / (1 - 2.0**-scheme.order_in_time)
    return np.stack([by_grid, by_step])


def refined(problem: Problem, t_final: float) -> Problem:
    """With twice the cells. What is known only at the nodes is interpolated."""
    coarse, damping, source = problem.grid, problem.damping, problem.source
    if coarse.slabs is not None and not coarse.walls[coarse.slabs.axis].wraps:
        # Between walls the finer grid has an odd number of nodes, which devices cannot share.
        coarse = coarse.replace(devices=None)
        problem = Problem(problem.equation, coarse, **problem._given)
    cells = [2 * n for n in coarse.cells]
    fine = coarse.replace(cells=cells)
    u0, v0 = (resample(coarse, jnp.asarray(f), fine) for f in problem.initial_fields())
    interpolated: dict[str, Any] = {"u0": u0, "v0": v0}
    if damping is not None and damping.ndim:
        even = resample(coarse.with_even_walls(), jnp.asarray(damping), fine)
        interpolated["damping"] = jnp.maximum(even, 0)
    if source is not None:
        interpolated["source"] = lambda t, *_: resample(coarse, source.at(t), fine)
    result = problem.replace(cells=cells, **interpolated)

    # A function also knows what the nodes miss. But it may hold arrays of the old grid, and
    # then fails on the new one, or it may give other values each time.
    shared: Any = (..., *[slice(None, None, 2)] * coarse.ndim)
    for name in [name for name in interpolated if name not in problem.bound_to_grid()]:
        others = {other: data for other, data in interpolated.items() if other != name}
        with contextlib.suppress(ValueError, TypeError, IndexError):
            trial = problem.replace(cells=cells, **others)
            new, old = _samples(trial, name, t_final), _samples(problem, name, t_final)
            if np.abs(new[shared] - old).max() <= 1e-9 * np.abs(old).max():
                result, interpolated = trial, others
    return result


def _samples(problem: Problem, name: str, t_final: float) -> np.ndarray:
    if name == "source":
        assert problem.source is not None
        return np.stack([problem.source.at(t) for t in np.linspace(0, t_final, 8)])
    u0, v0 = problem.initial_fields()
    return np.asarray({"u0": u0, "v0": v0, "damping": problem.damping}[name])


@jax.jit
def _run(forward: ForwardModel, problem: Problem) -> tuple[Array, Status]:
    return forward(problem, forward.row_steps.max())
