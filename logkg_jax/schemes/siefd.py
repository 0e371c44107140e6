"""The paper's semi-implicit energy-conserving finite difference scheme."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arrays import Field, Numeric, Scalar, is_traced
from logkg_jax.base.cautions import caution
from logkg_jax.base.precision import cast, ulp
from logkg_jax.model.equation import LogKG
from logkg_jax.model.problem import Problem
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
from logkg_jax.space.operators import laplacian, largest_eigenvalue


class SIEFD(TwoLevelScheme):
    """δ_t²uⁿ − Δ_h uⁿ + (m² + λ L(uⁿ⁺¹, uⁿ⁻¹)) ū = 0, with ū = (uⁿ⁺¹ + uⁿ⁻¹)/2.

    It is second order in τ and h, conserves its energy and charge, and is implicit only point by
    point. It needs τ²ρ ≤ 4, where ρ is the largest eigenvalue of −Δ_h: about τ ≤ (Σ hᵢ⁻²)^(−½).

    Args:
        newton: How each step is solved. Only its `iterations` matters here.
    """

    newton: Newton = Newton()

    def residual(self, equation: LogKG, laplacian: Operator, u: Levels) -> Field:
        slope = equation.mean_slope(u.next, u.previous)
        return u.acceleration - laplacian(u.current) + slope * u.mean

    def coupling(self, dt: Array) -> None:
        return None

    def gradient_energy(self, grid: Grid, current: Field, next: Field) -> Array:
        """Re (∇_h uⁿ⁺¹, ∇_h uⁿ)."""
        return gradient_inner(grid, next, current)

    def charge(self, problem: Problem, state: State, dt: Scalar) -> Array:
        """(2/τ) Im (uⁿ + τ²/2 · Δ_h uⁿ, uⁿ⁺¹)."""
        grid, tau = problem.grid, cast(dt, state.u.dtype)
        smoothed = state.u + tau**2 / 2 * laplacian(grid, state.u)
        return 2 * inner(grid, smoothed, forward_velocity(state, tau)).imag

    def is_stable(self, problem: Problem, dt: Numeric, dtype: np.dtype) -> Numeric:
        return dt**2 * largest_eigenvalue(problem.grid) <= 4 * (1 + 16 * ulp(dtype))

    def check(self, problem: Problem, dt: Numeric, dtype: np.dtype) -> None:
        if is_traced(problem.grid, dt):
            return
        caution_if_start_overshoots(problem, dt)
        with jax.ensure_compile_time_eval():
            rho = float(largest_eigenvalue(problem.grid))
            if not self.is_stable(problem, dt, dtype):
                raise ValueError(
                    f"dt must be at most {2 / rho**0.5!r}, SIEFD's stability limit on this grid, "
                    f"but was {float(dt)!r}. Reduce dt, use fewer cells, or use CNFD."
                )
            if is_traced(problem):
                return
            size = np.abs(problem.initial_fields()[0][problem.grid.free])
            mass = float(_lowest_slope(problem.equation, np.array([size.min(), size.max()])))
        if mass < 0 and dt**2 * (rho - mass) > 4:
            caution(
                f"SIEFD amplifies grid-scale waves at dt = {dt:g}, because "
                f"m2 + lam ln(eps² + |u|²) falls to {mass:.3g}. "
                f"Keep dt below {2 / (rho - mass) ** 0.5:.6g}, or use CNFD."
            )


@jax.jit
def _lowest_slope(equation: LogKG, u: Field) -> Array:
    return jnp.min(equation.slope(u))
