"""What a scheme of your own is built from. Each function works on any grid and under any wall."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from logkg_jax.base.arguments import check_type, must_be
from logkg_jax.base.arrays import Field, Scalar
from logkg_jax.base.modes import entry_point
from logkg_jax.base.precision import cast
from logkg_jax.model.problem import Problem
from logkg_jax.schemes import forcing
from logkg_jax.schemes.limits import StepLimit
from logkg_jax.schemes.one_step_expansion import rescaled
from logkg_jax.schemes.scale_factor import scale_at, scaled
from logkg_jax.schemes.scheme import potential_of
from logkg_jax.schemes.state import State
from logkg_jax.space import norms, operators
from logkg_jax.space.grid import Grid

__all__ = [
    "StepLimit",
    "damp",
    "drive",
    "expand",
    "force",
    "function_of_laplacian",
    "inner",
    "laplacian",
    "largest_eigenvalue",
    "linear_flow",
    "potential_energy",
    "scale_factor",
]

# Below this square of an angle, so many terms of a series are exact in float64.
_SMALL, _TERMS = 0.25, 9


@entry_point
def laplacian(grid: Grid, u: ArrayLike) -> Field:
    """Δ_h u, for a field that is zero on Dirichlet walls."""
    return operators.laplacian(grid, _field(grid, u))


@entry_point
def function_of_laplacian(grid: Grid, function: Callable[[Array], Array], u: ArrayLike) -> Field:
    """function(−Δ_h) u. `function` acts on each entry of an array of eigenvalues, which are ≥ 0."""
    field = operators.pin(grid, _field(grid, u))
    one = cast(1.0, field.dtype)
    if jnp.iscomplexobj(jax.eval_shape(lambda x: jnp.asarray(function(x)), one)):
        field = field + 0j
    return operators.function_of_laplacian(
        grid, lambda eigenvalues: cast(function(eigenvalues), one.dtype), one, field
    )


@entry_point
def largest_eigenvalue(grid: Grid) -> Any:
    """The largest eigenvalue of −Δ_h."""
    check_type("grid", grid, Grid, "a Grid, such as problem.grid")
    return operators.largest_eigenvalue(grid)


@entry_point
def inner(grid: Grid, a: ArrayLike, b: ArrayLike) -> Array:
    """∫ conj(a) b, under which Δ_h is symmetric."""
    return norms.inner(grid, _field(grid, a), _field(grid, b))


@entry_point
def force(problem: Problem, u: ArrayLike, t: Scalar | None = None) -> Field:
    """Δ_h u/a² − V′(|u|²) u, without friction and source. Only an expansion needs the time."""
    check_type("problem", problem, Problem, "a Problem")
    if t is None and problem.expansion is not None:
        raise TypeError("With an expansion, force needs the time: force(problem, u, t).")
    return forcing.force(problem, _field(problem.grid, u), None, t)


@entry_point
def potential_energy(problem: Problem, u: ArrayLike) -> Array:
    """∫ V(|u|²)."""
    check_type("problem", problem, Problem, "a Problem")
    return potential_of(problem, _field(problem.grid, u)).total


@entry_point
def linear_flow(
    grid: Grid, u: ArrayLike, v: ArrayLike, span: Scalar, m2: Scalar, a: Scalar = 1.0
) -> tuple[Field, Field]:
    """u and v a time `span` later, under u_tt = Δ_h u/a² − m² u with m² ≥ 0. It is exact.

    Its derivatives are finite also where a frequency is zero.
    """
    u, v = _field(grid, u), _field(grid, v)
    tau, mass, stretch = cast((span, m2, a), u.dtype)

    def cosine(eigenvalue: Array) -> Array:
        return _of_square(jnp.cos, 0, tau**2 * (eigenvalue + mass))

    def sine_over_frequency(eigenvalue: Array) -> Array:
        return tau * _of_square(lambda x: jnp.sin(x) / x, 1, tau**2 * (eigenvalue + mass))

    def sine_times_frequency(eigenvalue: Array) -> Array:
        return (eigenvalue + mass) * sine_over_frequency(eigenvalue)

    def apply(function: Callable[[Array], Array], field: Field) -> Field:
        return function_of_laplacian(grid, lambda each: function(each / stretch**2), field)

    return (
        apply(cosine, u) + apply(sine_over_frequency, v),
        apply(cosine, v) - apply(sine_times_frequency, u),
    )


@entry_point
def damp(problem: Problem, state: State, t: Scalar, span: Scalar) -> State:
    """`state` after v_t = −γv for a `span` from `t`, with the loss added to its `energy_lost`."""
    if (damping := forcing.damping_for(problem, state.u)) is None:
        return state
    decay = damping * cast(span, state.u.dtype)
    state = forcing.with_loss(
        problem, state, scaled(problem, t, 3, -jnp.expm1(-2 * decay)), state.v
    )
    return state.replace(v=jnp.exp(-decay) * state.v)


@entry_point
def drive(problem: Problem, state: State, t: Scalar, span: Scalar) -> State:
    """`state` after a kick of v by span · f(t), with the work added to its `work_done`."""
    if (source := forcing.source_at(problem, t, state.u)) is None:
        return state
    tau = cast(span, state.u.dtype)
    displacement = scaled(problem, t, 3, tau) * (state.v + tau / 2 * source)
    state = forcing.with_work(problem, state, source, displacement)
    return state.replace(v=state.v + tau * source)


@entry_point
def scale_factor(problem: Problem, t: Scalar) -> Array:
    """a(t), which is 1 with no expansion."""
    check_type("problem", problem, Problem, "a Problem")
    return scale_at(problem, t)


@entry_point
def expand(problem: Problem, state: State, start: Scalar, end: Scalar) -> State:
    """`state` after a has moved from one time to another with u and a³v held, and with its work."""
    return state if problem.expansion is None else rescaled(problem, state, start, end)


def _field(grid: Grid, u: ArrayLike) -> Field:
    check_type("grid", grid, Grid, "a Grid, such as problem.grid")
    field = jnp.asarray(u)
    if field.shape != grid.shape:
        raise ValueError(must_be("a field's shape", f"the grid's, {grid.shape}", field.shape))
    return field.astype(jnp.result_type(field, 1.0))


def _of_square(function: Callable[[Array], Array], shift: int, square: Array) -> Array:
    """function(√square), whose series is Σ (−square)ᵏ/(2k + shift)!. A root has no slope at 0."""
    is_small = abs(square) < _SMALL
    small, series = jnp.where(is_small, square, 0), jnp.zeros_like(square)
    for k in reversed(range(_TERMS)):
        series = 1 / math.factorial(2 * k + shift) - small * series
    return jnp.where(is_small, series, function(jnp.sqrt(jnp.where(is_small, 1, square))))
