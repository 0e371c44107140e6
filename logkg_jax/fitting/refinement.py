"""The grid's and the step's error in a fit's prediction, from runs with half of each."""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.errors import SolverError
from logkg_jax.fitting.forward import ForwardModel, probes_at
from logkg_jax.fitting.host import dispatch, may_call_python
from logkg_jax.fitting.misfit import residuals
from logkg_jax.fitting.observations import Observations
from logkg_jax.fitting.search import Search
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import Status
from logkg_jax.space.grid import Grid
from logkg_jax.space.interpolation import resample
from logkg_jax.stepping.engine_choice import choose_engine, engine_after
from logkg_jax.stepping.saving import Recorder

# Up to so many nodes times steps, XLA's optimisation of what lies around a kernel takes longer than
# the one run that it would speed up.
_SHORT_RUN = 2e6


def richardson_errors(search: Search) -> np.ndarray:
    """How far the best point's prediction is from the equation's: by the grid, and by the step.

    The two are kept apart, since they differ in order and may cancel by chance. They are weighted
    as the data's residuals are.
    """
    setup, misfit, half_step = search.setup, search.misfit, search.setup.dt / 2
    halved = misfit.replace(forward=setup.forward_models(half_step))
    shorter, readings = residuals(halved, search.best)
    if not np.isfinite(shorter).all():
        raise SolverError(
            f"The run with dt = {half_step:g} {setup.first_failure(readings.status)[1]}"
        )
    by_step = search.data_residuals - shorter[: misfit.data_rows]

    values, finer, shares = search.unknowns.values(search.best), [], []
    for each in setup.experiments:
        problem = refined(each.build(values), each.observations.t.max())
        u = predict(problem, setup.scheme, each.observations, float(half_step), setup.engine)
        finer.append(u if each.observe is None else each.measure(jnp.asarray(u), values))
        stencil = problem.grid.stencil
        shares.append(1 if stencil is None else 1 - 4.0**-stencil.reach)
    with np.errstate(invalid="ignore"):
        # In a gap, `observe` may be infinite.
        change = setup.flat(jax.device_get(finer)) - readings.prediction
    by_grid = np.where(misfit.in_use, change, 0) * misfit.weights / setup.for_each_part(shares)
    if not np.isfinite(by_grid).all():
        raise SolverError("On the finer grid, observe gave values that are not finite.")
    return np.stack([by_grid, by_step / (1 - 2.0**-setup.scheme.order_in_time)])


def predict(
    problem: Problem, scheme: Scheme, observations: Observations, dt: float, engine: str
) -> np.ndarray:
    """The field at each observed time and probe, however inaccurate it may be.

    It keeps the fit's `engine` where that can serve.
    """
    grid, specialized = problem.grid, scheme.specialize(problem.grid, np.asarray(dt))
    engine = choose_engine(engine_after(engine), problem, specialized)
    times, rows = np.unique(observations.t, return_inverse=True)
    forward = ForwardModel(specialized, times, np.asarray(dt), strict=False, engine=engine)
    is_short = engine == "fused" and math.prod(grid.shape) * forward.steps[-1] <= _SHORT_RUN
    arguments = (forward, problem, probes_at(observations.x, grid))
    run = _run_unoptimised if is_short else _run_optimised
    values, status = jax.device_get(dispatch(run, arguments, may_call_python(problem)))
    if not status.ok:
        raise SolverError(f"The run on {grid.cells} cells with dt = {dt:g} {status}")
    return values[rows]


def _run(forward: ForwardModel, problem: Problem, probes: Recorder) -> tuple[Array, Status]:
    return forward(problem, probes, forward.times[-1], "value")


_run_optimised = jax.jit(_run)
_run_unoptimised = jax.jit(_run, compiler_options={"xla_backend_optimization_level": 0})


def refined(problem: Problem, t_final: float) -> Problem:
    """With twice the cells. What is known only at the nodes is interpolated."""
    coarse, damping, source = problem.grid, problem.damping, problem.sampled_source
    if coarse.slabs is not None and not coarse.walls[coarse.slabs.axis].wraps:
        # Between walls the finer grid has an odd number of nodes, which devices cannot share.
        coarse = coarse.replace(devices=None)
        problem = Problem(grid=coarse, **problem._given)
    cells = [2 * n for n in coarse.cells]
    fine = coarse.replace(cells=cells)
    shared: Any = (..., *[slice(None, None, 2)] * coarse.ndim)
    names = ["u0", "v0", *problem.equation.media]
    names += ["damping"] if damping is not None and damping.ndim else []
    names += ["source"] if source is not None else []

    def sampled_again(kept: list[str], given: dict[str, Any]) -> Problem | None:
        """The finer problem, if the functions that are `kept` give their old values on it."""
        # A function may hold arrays of the old grid, or give other values each time.
        with contextlib.suppress(ValueError, TypeError, IndexError):
            trial = problem.replace(cells=cells, **given)
            for name in kept:
                new, old = _samples(trial, name, t_final), _samples(problem, name, t_final)
                if not np.abs(new[shared] - old).max() <= 1e-9 * np.abs(old).max():
                    return None
            return trial
        return None

    # A function also knows what the nodes miss.
    if (result := sampled_again(names, {})) is not None:
        return result
    interpolated = {name: _interpolated(problem, name, fine) for name in names}
    result = problem.replace(cells=cells, **interpolated)
    for name in [name for name in names if name not in problem.bound_to_grid()]:
        others = {other: data for other, data in interpolated.items() if other != name}
        if (trial := sampled_again([name], others)) is not None:
            result, interpolated = trial, others
    return result


def _interpolated(problem: Problem, name: str, fine: Grid) -> Any:
    coarse, source = problem.grid, problem.sampled_source
    if name == "source" and source is not None:
        return lambda t, *_: resample(coarse, source.at(t), fine)
    values = _samples(problem, name, 0)
    if name in ("u0", "v0"):
        return _resample(coarse, values, fine)
    even = _resample(coarse.with_even_walls(), values, fine)
    # An overshoot might make a damping negative, or leave the range in which V is defined.
    return jnp.maximum(even, 0) if values.min() >= 0 else even


_resample = jax.jit(resample)


def _samples(problem: Problem, name: str, t_final: float) -> np.ndarray:
    if name == "source":
        assert problem.sampled_source is not None
        return np.stack([problem.sampled_source.at(t) for t in np.linspace(0, t_final, 8)])
    u0, v0 = problem.initial_fields()
    fields = {"u0": u0, "v0": v0, "damping": problem.damping, **problem.equation.media}
    return np.asarray(fields[name])
