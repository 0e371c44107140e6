"""The paper's Crank–Nicolson finite difference scheme."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arguments import choice
from logkg_jax.base.arrays import Field, Numeric, Scalar, is_traced
from logkg_jax.base.cautions import caution
from logkg_jax.base.precision import ulp
from logkg_jax.model.equation import LogKG
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.forcing import damping_for
from logkg_jax.schemes.implicit import Levels, Operator
from logkg_jax.schemes.newton import Newton
from logkg_jax.schemes.state import State
from logkg_jax.schemes.two_level import (
    TwoLevelScheme,
    caution_if_start_overshoots,
    forward_velocity,
)
from logkg_jax.space.grid import Grid
from logkg_jax.space.norms import gradient_inner, inner
from logkg_jax.space.operators import laplacian, largest_eigenvalue, pin, solve_shifted


class CNFD(TwoLevelScheme):
    """δ_t²uⁿ − Δ_h ū + (m² + λ L(uⁿ⁺¹, uⁿ⁻¹)) ū = 0, with ū = (uⁿ⁺¹ + uⁿ⁻¹)/2.

    It is second order in τ and h, conserves its energy and charge, and allows any ratio τ/h.

    Args:
        newton: How each step is solved.
        start: `"taylor"` is the paper's first step. It is explicit, so for τ > h it amplifies
            short waves in the data. `"implicit"` has the same order and does not.
    """

    newton: Newton = Newton()
    start: str = eqx.field(static=True, default="taylor")

    def __check_init__(self) -> None:
        choice("start", self.start, ["taylor", "implicit"])

    def residual(self, equation: LogKG, laplacian: Operator, u: Levels) -> Field:
        return u.acceleration - laplacian(u.mean) + equation.mean_slope(u.next, u.previous) * u.mean

    def coupling(self, dt: Array) -> Array:
        return dt**2 / 2

    def gradient_energy(self, grid: Grid, current: Field, next: Field) -> Array:
        """½ (‖∇_h uⁿ⁺¹‖² + ‖∇_h uⁿ‖²)."""
        return (gradient_inner(grid, next, next) + gradient_inner(grid, current, current)) / 2

    def charge(self, problem: Problem, state: State, dt: Scalar) -> Array:
        """(2/τ) Im (uⁿ, uⁿ⁺¹)."""
        return 2 * inner(problem.grid, state.u, forward_velocity(state, dt)).imag

    def first_acceleration(self, problem: Problem, u: Field, v: Field, dt: Array) -> Field:
        taylor = super().first_acceleration(problem, u, v, dt)
        if self.start == "taylor":
            return taylor
        if (damping := damping_for(problem, u)) is not None:
            taylor /= 1 + damping * dt / 2
        return solve_shifted(problem.grid, 1.0, self.coupling(dt), taylor)

    def check(self, problem: Problem, dt: Numeric, dtype: np.dtype) -> None:
        if self.start == "taylor" and not is_traced(problem.grid, dt):
            _caution_if_start_amplifies(problem, float(dt), dtype)
            caution_if_start_overshoots(problem, dt)


def _caution_if_start_amplifies(problem: Problem, dt: float, dtype: np.dtype) -> None:
    """Taylor's step multiplies a wave by 1 + g, where g is its eigenvalue of τ²/2 · Δ_h."""
    gain = dt**2 / 2 * float(largest_eigenvalue(problem.grid))
    if gain <= 2:
        return
    u, _ = problem.initial_fields()
    harmless = ulp(dtype) ** (2 / 3)
    if gain * ulp(dtype) > harmless:
        victim = f"the {dtype} rounding of the data"
    elif not is_traced(u) and _has_short_waves(problem.grid, u, dt, gain * harmless):
        victim = "the shortest waves in u0"
    else:
        return
    caution(
        f"CNFD's explicit first step amplifies {victim} by up to {gain - 1:.3g} times, because dt "
        'is large beside the grid spacing. Use CNFD(start="implicit"), or a smaller dt.'
    )


def _has_short_waves(grid: Grid, u: Numeric, dt: float, threshold: float) -> bool:
    """Whether waves with g < −2 dominate g²u, and are more than a negligible share of u."""
    with jax.ensure_compile_time_eval():
        size, once, twice = map(float, _sizes_under_laplacian(grid, u))
    once, twice = dt**2 / 2 * once, (dt**2 / 2) ** 2 * twice
    return twice > 2 * once and twice > threshold * size


@jax.jit
def _sizes_under_laplacian(grid: Grid, u: Field) -> tuple[Array, ...]:
    once = laplacian(grid, pin(grid, u))
    return tuple(jnp.abs(f).max() for f in (u, once, laplacian(grid, once)))
