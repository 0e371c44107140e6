"""The residuals that a fit makes small, and the compiled programs that the host calls.

The residuals are one real vector: the data's, each field's penalty, and each entry's distance from
its prior or its anchor. All that changes during a fit, or between fits to like data, is a leaf, so
it compiles once.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arrays import Numeric
from logkg_jax.fitting.batches import Batch, Readings
from logkg_jax.fitting.forward import ForwardModel, Mode
from logkg_jax.fitting.host import dispatch
from logkg_jax.fitting.unknowns import Unknowns
from logkg_jax.space.grid import Grid
from logkg_jax.space.operators import laplacian, solve_shifted


class Misfit(eqx.Module):
    """The residuals as a function of the vector of unknowns.

    Attributes:
        calls_python: Whether a user's function may hold a callback.
        has_one_program: Whether the Jacobian's program gives the residuals too. For a small fit,
            compiling another would take longer than all its runs.
        nodes: How many nodes all the experiments have.
        forward: The run of each batch, and in `reversible` the same for reverse mode.
        grids: The grid of each field.
        data: The observed values of all batches as one real vector, with zeros in the gaps.
        weights: 1/σ for each of those in use, and zero for the rest.
        window: The time at which the runs end.
        smoothness: For each field f, the weight of ∫|Δ(f − mean)|² beside χ².
        mean: The prior's mean for each entry, or zero. Its 1/σ is in `prior_weights`.
        anchor_weights: For each entry, the weight of its distance from `anchor`.
    """

    unknowns: Unknowns = eqx.field(static=True)
    calls_python: bool = eqx.field(static=True)
    has_one_program: bool = eqx.field(static=True)
    nodes: int = eqx.field(static=True)
    batches: tuple[Batch, ...]
    forward: tuple[ForwardModel, ...]
    reversible: tuple[ForwardModel, ...]
    grids: tuple[Grid, ...]
    data: np.ndarray
    weights: np.ndarray
    window: np.ndarray
    smoothness: np.ndarray
    mean: np.ndarray
    prior_weights: np.ndarray
    anchor: np.ndarray
    anchor_weights: np.ndarray

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def data_rows(self) -> int:
        """How many of the residuals, from the first, are the data's."""
        return len(self.data)

    @property
    def in_use(self) -> np.ndarray:
        """Which of the data's residuals belong to a value in use."""
        return self.weights > 0

    def __call__(self, vector: Array, mode: Mode = "reverse") -> tuple[Array, Readings]:
        runs = zip(
            self.batches, self.reversible if mode == "reverse" else self.forward, strict=True
        )
        found = [batch(forward, vector, self.window, mode) for batch, forward in runs]
        readings = jax.tree.map(lambda *x: jnp.concatenate(x), *found)
        parts = [jnp.where(self.in_use, self.data - readings.prediction, 0) * self.weights]
        for weight, penalty in zip(self.smoothness, self.laplacians(vector), strict=True):
            parts.append(jnp.sqrt(weight) * penalty)
        from_prior = self.prior_weights * (self.unknowns.in_own_units(vector) - self.mean)
        parts.append(from_prior + self.anchor_weights * (vector - self.anchor))
        return jnp.concatenate(parts), readings

    def laplacians(self, vector: Numeric) -> list[Numeric]:
        """For each field's departure f from its mean, Δf weighted so that its square is ∫|Δf|²."""
        found = []
        for grid, (field, part) in zip(self.grids, self.unknowns.fields, strict=True):
            mean = jnp.asarray(self.mean[part])
            if field.is_logarithmic:
                mean = jnp.log(jnp.where(mean > 0, mean, 1))
            f, cell = field.unflatten(jnp.asarray(vector[part]) - mean), math.prod(grid.spacing)
            found.append(field.flatten(cell**0.5 * grid.weigh(laplacian(grid, f), 0.5)))
        return found


def _for_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of a misfit, compiled, with results in NumPy."""
    usual = jax.jit(function)
    # On a small grid, XLA's costlier optimisations for a CPU gain nothing.
    sooner = jax.jit(function, compiler_options={"xla_backend_optimization_level": 1})

    @functools.wraps(function)
    def call(misfit: Misfit, *arguments: Numeric) -> Any:
        compiled = sooner if misfit.has_one_program and jax.default_backend() == "cpu" else usual
        # `np.asarray` would ignore Ctrl-C until the run was done.
        return jax.device_get(dispatch(compiled, (misfit, *arguments), misfit.calls_python))

    return call


def residuals(misfit: Misfit, vector: np.ndarray) -> tuple[np.ndarray, Readings]:
    """The residuals r, and what the runs gave."""
    if misfit.has_one_program:
        return _with_tangents(misfit, vector, np.eye(len(vector)))[0]
    return _value(misfit, vector)


def jvp(misfit: Misfit, vector: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """J d for each row d of `directions`, where J is the Jacobian of the residuals."""
    if misfit.has_one_program:
        return directions @ _with_tangents(misfit, vector, np.eye(len(vector)))[1]
    return _with_tangents(misfit, vector, directions)[1]


@_for_host
def vjp(misfit: Misfit, vector: Numeric, factor: float, cotangent: Numeric) -> tuple[Array, Array]:
    """r, and Jᵀ (factor · r + cotangent). So one program serves for the gradient too."""
    r, pull_back, _ = jax.vjp(misfit, vector, has_aux=True)
    return r, pull_back(factor * r + cotangent)[0]


@_for_host
def roughness(misfit: Misfit, vector: Numeric) -> Array:
    """∫|Δf|² for each field's departure f from its mean."""
    return jnp.array([each @ each for each in misfit.laplacians(vector)])


@_for_host
def smoothed(misfit: Misfit, areas: Numeric, vector: Numeric) -> Array:
    """`vector`, with (1 − area · Δ)⁻¹ applied to each field, in its symmetric form."""
    result, fields = jnp.asarray(vector), misfit.unknowns.fields
    for area, grid, (field, part) in zip(jnp.asarray(areas), misfit.grids, fields, strict=True):
        rough = grid.weigh(jnp.asarray(field.unflatten(vector[part])), -0.5)
        smooth = grid.weigh(solve_shifted(grid, 1.0, area, rough), 0.5)
        result = result.at[part].set(jnp.where(area > 0, field.flatten(smooth), vector[part]))
    return result


@_for_host
def _value(misfit: Misfit, vector: Array) -> tuple[Array, Readings]:
    return misfit(vector, "value")


@_for_host
def _with_tangents(misfit: Misfit, vector: Array, directions: Array) -> tuple[tuple, Array]:
    def push(direction: Array) -> tuple[tuple, Array]:
        function = functools.partial(misfit, mode="forward")
        r, tangent, readings = jax.jvp(function, (vector,), (direction,), has_aux=True)
        return (r, readings), tangent

    if len(directions) == 1:
        # `vmap` would trace the whole run again.
        found, tangent = push(directions[0])
        return found, tangent[None]
    return jax.vmap(push, out_axes=(None, 0))(directions)
