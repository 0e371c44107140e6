"""The residuals that a fit makes small, and their derivatives.

They are one real vector: the data's, each field's roughness, and the pull towards an anchor.
All that changes during a fit, or between fits to like data, is a leaf, so it compiles once.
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

from logkg_jax.base.arrays import Numeric, namespace
from logkg_jax.base.closure import Closure
from logkg_jax.fitting.forward import ForwardModel
from logkg_jax.fitting.unknowns import Unknowns
from logkg_jax.schemes.state import Status
from logkg_jax.space.grid import Grid
from logkg_jax.space.operators import laplacian, solve_shifted


class Misfit(eqx.Module):
    """The residuals as a function of the vector of unknowns.

    Attributes:
        build: The problem for a vector.
        data: The observed values, with zeros in the gaps.
        weights: 1/σ for each value in use, and zero for the rest.
        smoothness: For each field, the weight of ∫|Δf|² beside χ².
        pull: For each entry of the vector, the weight of its distance from `anchor`.
    """

    unknowns: Unknowns = eqx.field(static=True)
    build: Closure
    grid: Grid
    forward: ForwardModel
    data: np.ndarray
    weights: np.ndarray
    smoothness: np.ndarray
    anchor: np.ndarray
    pull: np.ndarray

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def in_use(self) -> np.ndarray:
        """Which of the data's residuals belong to a value in use."""
        return np.tile(self.weights.reshape(-1) > 0, 2 if np.iscomplexobj(self.data) else 1)

    def __call__(self, vector: Array) -> tuple[Array, Status]:
        used = self.weights > 0
        last = jnp.where(used.any(axis=1), self.forward.row_steps, 0).max()
        readings, status = self.forward(self.build(vector), last)
        parts = [real_vector(jnp.where(used, self.data - readings, 0) * self.weights)]
        for weight, bend in zip(self.smoothness, self.curvatures(vector), strict=True):
            parts.append(jnp.sqrt(weight) * bend)
        return jnp.concatenate([*parts, self.pull * (vector - self.anchor)]), status

    def curvatures(self, vector: Numeric) -> list[Numeric]:
        """For each field f, a vector whose square is ∫|Δf|²."""
        grid, cell = self.grid, math.prod(self.grid.spacing) ** 0.5

        def curvature(f: Numeric) -> Numeric:
            return cell * grid.weigh(laplacian(grid, jnp.asarray(f)), 0.5)

        fields = self.unknowns.fields
        return [field.flatten(curvature(field.unflatten(vector[part]))) for field, part in fields]


def real_vector(values: Numeric) -> Numeric:
    """Flattened: first the real parts, then any imaginary ones."""
    parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
    return namespace(values).concatenate(parts).reshape(-1)


def _fetched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled, with results in NumPy. `np.asarray` would ignore Ctrl-C until a run was done."""
    compiled = jax.jit(function)
    return functools.wraps(function)(lambda *arguments: jax.device_get(compiled(*arguments)))


@_fetched
def residuals(misfit: Misfit, vector: Numeric) -> tuple[Array, Status]:
    """The residuals r, and how the run went."""
    return misfit(jnp.asarray(vector))


@_fetched
def pushed(misfit: Misfit, vector: Numeric, directions: Numeric) -> Array:
    """J d for each row d of `directions`, where J is the Jacobian of the residuals."""
    return jax.vmap(lambda d: jax.jvp(lambda x: misfit(x)[0], (vector,), (d,))[1])(directions)


@_fetched
def pulled(misfit: Misfit, vector: Numeric, own: float, other: Numeric) -> tuple[Array, Array]:
    """r, and Jᵀ (own · r + other)."""
    r, pull_back, _ = jax.vjp(misfit, vector, has_aux=True)
    return r, pull_back(own * r + other)[0]


@_fetched
def roughness(misfit: Misfit, vector: Numeric) -> Array:
    """∫|Δf|² for each field."""
    return jnp.array([bend @ bend for bend in misfit.curvatures(vector)])


@_fetched
def smoothed(misfit: Misfit, areas: Numeric, vector: Numeric) -> Array:
    """`vector`, with (1 − area · Δ)⁻¹ applied to each field, in its symmetric form."""
    grid, result = misfit.grid, jnp.asarray(vector)
    for area, (field, part) in zip(jnp.asarray(areas), misfit.unknowns.fields, strict=True):
        rough = grid.weigh(jnp.asarray(field.unflatten(vector[part])), -0.5)
        smooth = grid.weigh(solve_shifted(grid, 1.0, area, rough), 0.5)
        result = result.at[part].set(jnp.where(area > 0, field.flatten(smooth), vector[part]))
    return result
