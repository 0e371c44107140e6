"""The residuals that a fit makes small, and the compiled programs that the host calls.

The residuals are one real vector: the data's, each field's penalty, and the distance from an
anchor. All that changes during a fit, or between fits to like data, is a leaf, so it compiles once.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Wrapped
from jaxtyping import Array

from logkg_jax.base.arrays import Numeric
from logkg_jax.base.closure import Closure
from logkg_jax.base.errors import SolverError
from logkg_jax.base.modes import standard_promotion
from logkg_jax.fitting.forward import ForwardModel
from logkg_jax.fitting.observations import Observations
from logkg_jax.fitting.unknowns import Unknown, Unknowns, real_vector
from logkg_jax.model.family import Family
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import Status
from logkg_jax.space.grid import Grid
from logkg_jax.space.operators import laplacian, solve_shifted
from logkg_jax.stepping.engine_choice import choose_engine, engine_after

_Value = TypeVar("_Value")


class Experiment(NamedTuple):
    """Observations and how to model them, as the user gave them, and the engine chosen."""

    family: Family
    scheme: Scheme
    observations: Observations
    dt: Numeric
    strict: bool
    engine: str


class Misfit(eqx.Module):
    """The residuals as a function of the vector of unknowns.

    Attributes:
        build: The problem for a vector.
        calls_python: Whether that, or the problem's source, may hold a callback.
        data: The observed values, with zeros in the gaps.
        weights: 1/σ for each value in use, and zero for the rest.
        smoothness: For each field, the weight of ∫|Δf|² beside χ².
        anchor_weights: For each entry of the vector, the weight of its distance from `anchor`.
    """

    unknowns: Unknowns = eqx.field(static=True)
    build: Closure
    calls_python: bool = eqx.field(static=True)
    grid: Grid
    forward: ForwardModel
    data: np.ndarray
    weights: np.ndarray
    smoothness: np.ndarray
    anchor: np.ndarray
    anchor_weights: np.ndarray

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def data_rows(self) -> int:
        """How many of the residuals, from the first, are the data's."""
        return self.data.size * (2 if np.iscomplexobj(self.data) else 1)

    @property
    def in_use(self) -> np.ndarray:
        """Which of the data's residuals belong to a value in use."""
        return np.tile(self.weights.reshape(-1) > 0, 2 if np.iscomplexobj(self.data) else 1)

    def __call__(self, vector: Array) -> tuple[Array, Status]:
        used = self.weights > 0
        last = jnp.where(used.any(axis=1), self.forward.row_steps, 0).max()
        readings, status = self.forward(self.build(vector), last)
        parts = [real_vector(jnp.where(used, self.data - readings, 0) * self.weights)]
        for weight, penalty in zip(self.smoothness, self.laplacians(vector), strict=True):
            parts.append(jnp.sqrt(weight) * penalty)
        return jnp.concatenate([*parts, self.anchor_weights * (vector - self.anchor)]), status

    def laplacians(self, vector: Numeric) -> list[Numeric]:
        """For each field f, Δf weighted so that its square is ∫|Δf|²."""
        cell = math.prod(self.grid.spacing) ** 0.5

        def weighted(field: Unknown, entries: Numeric) -> Numeric:
            grid, f = field.own_grid(self.grid), jnp.asarray(field.unflatten(entries))
            return field.flatten(cell * grid.weigh(laplacian(grid, f), 0.5))

        return [weighted(field, vector[part]) for field, part in self.unknowns.fields]


def _for_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of a misfit, compiled, with results in NumPy."""
    compiled = jax.jit(function)

    @functools.wraps(function)
    def call(misfit: Misfit, *arguments: Numeric) -> Any:
        # `np.asarray` would ignore Ctrl-C until the run was done.
        return jax.device_get(dispatch(compiled, (misfit, *arguments), misfit.calls_python))

    return call


@_for_host
def residuals(misfit: Misfit, vector: Numeric) -> tuple[Array, Status]:
    """The residuals r, and how the run went."""
    return misfit(jnp.asarray(vector))


@_for_host
def jvp(misfit: Misfit, vector: Numeric, directions: Numeric) -> Array:
    """J d for each row d of `directions`, where J is the Jacobian of the residuals."""
    return jax.vmap(lambda d: jax.jvp(lambda x: misfit(x)[0], (vector,), (d,))[1])(directions)


@_for_host
def vjp(misfit: Misfit, vector: Numeric, factor: float, cotangent: Numeric) -> tuple[Array, Array]:
    """r, and Jᵀ (factor · r + cotangent). So one program serves for the gradient too."""
    r, pull_back, _ = jax.vjp(misfit, vector, has_aux=True)
    return r, pull_back(factor * r + cotangent)[0]


@_for_host
def roughness(misfit: Misfit, vector: Numeric) -> Array:
    """∫|Δf|² for each field."""
    return jnp.array([each @ each for each in misfit.laplacians(vector)])


@_for_host
def smoothed(misfit: Misfit, areas: Numeric, vector: Numeric) -> Array:
    """`vector`, with (1 − area · Δ)⁻¹ applied to each field, in its symmetric form."""
    result = jnp.asarray(vector)
    for area, (field, part) in zip(jnp.asarray(areas), misfit.unknowns.fields, strict=True):
        grid = field.own_grid(misfit.grid)
        rough = grid.weigh(jnp.asarray(field.unflatten(vector[part])), -0.5)
        smooth = grid.weigh(solve_shifted(grid, 1.0, area, rough), 0.5)
        result = result.at[part].set(jnp.where(area > 0, field.flatten(smooth), vector[part]))
    return result


def predict(
    problem: Problem, scheme: Scheme, observations: Observations, dt: float, engine: str
) -> np.ndarray:
    """The model's value at each observed time and probe, however inaccurate it may be.

    It keeps the fit's `engine` where that can serve.
    """
    specialized = scheme.specialize(problem.grid, np.asarray(dt))
    engine = choose_engine(engine_after(engine), problem, specialized)
    forward = ForwardModel(specialized, observations, np.asarray(dt), strict=False, engine=engine)
    values, status = jax.device_get(dispatch(_run, (forward, problem), may_call_python(problem)))
    if not status.ok:
        raise SolverError(f"The run on {problem.grid.cells} cells with dt = {dt:g} {status}")
    return values


@jax.jit
def _run(forward: ForwardModel, problem: Problem) -> tuple[Array, Status]:
    return forward(problem, forward.row_steps.max())


def may_call_python(*trees: Closure | Problem) -> bool:
    """Whether a user's function in them may hold a callback, such as `jax.debug.print`."""
    nodes = jax.tree.leaves(trees, is_leaf=lambda node: isinstance(node, Closure))
    return any(isinstance(x, Closure) and not x.program.fingerprint.is_complete for x in nodes)


def dispatch(compiled: Wrapped, arguments: tuple[Any, ...], calls_python: bool) -> Any:
    """`compiled(*arguments)`, without a wait that Ctrl-C cannot end.

    A call returns before its run is done, unless the program has a callback. Only such a program
    gets a thread, which would slow a small fit down.
    """
    if not calls_python:
        return compiled(*arguments)
    # If the thread compiled it, it would go on to start the run after Ctrl-C.
    compiled.lower(*arguments).compile()
    device = jax.config.jax_default_device

    def call() -> Any:
        # The caller may have set these for its own thread alone.
        with jax.enable_x64(True), jax.default_device(device):
            return compiled(*arguments)

    return in_thread(call)


def in_thread(work: Callable[[], _Value]) -> _Value:
    """`work()`, in a thread of its own, so that Ctrl-C need not wait for native code to return."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(standard_promotion(work))
    pool.shutdown(wait=False)
    return future.result()
