"""The Jacobian of an implicit step, J = D − coupling · Δ_h, and solves with it.

D acts point by point. Bounds on it say in advance how fast each iteration below contracts,
so none of them needs an inner product or a test for convergence.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import Field, maxima, modulus_squared
from logkg_jax.base.precision import cast
from logkg_jax.space.grid import Grid
from logkg_jax.space.operators import laplacian, largest_eigenvalue, pin, solve_shifted

# On a CPU, one FFT step takes about as long as this many stencil sweeps.
_SWEEPS_PER_FFT = 16
_MAX_STEPS = 2000


class Bounds(NamedTuple):
    """Over all points: the range of D's symmetric part, and the size of its skew part."""

    lowest: Array
    highest: Array
    skew: Array

    @property
    def middle(self) -> Array:
        """The constant that best stands in for D."""
        return (self.lowest + self.highest) / 2

    @property
    def fft_rate(self) -> Array:
        """The factor by which one FFT step is sure to shrink the error."""
        return ((self.highest - self.lowest) / 2 + self.skew) / self.middle


class Pointwise(eqx.Module):
    """x ↦ α x + β conj(x): at each point a real 2×2 block, or for a real field just α."""

    alpha: Array
    beta: Array | None

    @classmethod
    def linearise(cls, fn: Callable[[Field], Field], at: Field) -> tuple[Field, "Pointwise"]:
        """The value of a pointwise `fn`, and its derivative by autodiff."""
        value, product = jax.linearize(fn, at)
        along_real = product(jnp.ones_like(at))
        if not jnp.iscomplexobj(at):
            return value, cls(along_real, None)
        along_imaginary = -1j * product(jnp.full_like(at, 1j))
        return value, cls(
            (along_real + along_imaginary) * 0.5, (along_real - along_imaginary) * 0.5
        )

    def __call__(self, x: Field) -> Field:
        return self.alpha * x if self.beta is None else self.alpha * x + self.beta * x.conj()

    def plus(self, constant: Array) -> "Pointwise":
        return Pointwise(self.alpha + constant, self.beta)

    def inverse(self) -> "Pointwise":
        if self.beta is None:
            return Pointwise(1 / self.alpha, None)
        scale = 1 / (modulus_squared(self.alpha) - modulus_squared(self.beta))
        return Pointwise(self.alpha.conj() * scale, -self.beta * scale)

    def transpose(self) -> "Pointwise":
        """The transpose in JAX's sense, under the pairing Re Σ x y."""
        return Pointwise(self.alpha, None if self.beta is None else self.beta.conj())

    def bounds(self, nodes: tuple[slice, ...]) -> Bounds:
        alpha = lax.stop_gradient(self.alpha[nodes])
        if self.beta is None:
            negated, highest = maxima(-alpha, alpha)
            return Bounds(-negated, highest, jnp.zeros_like(highest))
        radius = jnp.sqrt(modulus_squared(lax.stop_gradient(self.beta[nodes])))
        negated, highest, skew = maxima(radius - alpha.real, radius + alpha.real, abs(alpha.imag))
        return Bounds(-negated, highest, skew)


class Solved(NamedTuple):
    """An approximate J⁻¹ rhs, a bound on its relative error, and the iterations it took."""

    x: Field
    error: Array
    steps: Array


class Jacobian(eqx.Module):
    """D − coupling · Δ_h. With `coupling=None` it is D alone, and every solve is exact."""

    grid: Grid
    pointwise: Pointwise
    coupling: Array | None
    bounds: Bounds

    def __call__(self, x: Field) -> Field:
        if self.coupling is None:
            return self.pointwise(x)
        return self.pointwise(x) - self.coupling * laplacian(self.grid, x)

    def transpose(self) -> "Jacobian":
        """The transpose under the grid's weighted sum, for which Δ_h is symmetric."""
        return Jacobian(self.grid, self.pointwise.transpose(), self.coupling, self.bounds)

    def solve_in(self, rhs: Field, steps: int) -> Solved:
        """Exactly `steps` FFT-preconditioned steps, with no data-dependent control flow."""
        if self.coupling is None:
            return self._solve_pointwise(rhs)
        step = self._fft_step(self.coupling, pin(self.grid, rhs))
        x = lax.fori_loop(0, steps, step, jnp.zeros_like(rhs))
        return Solved(x, self.bounds.fft_rate**steps, jnp.int32(steps))

    def solve_to(self, rhs: Field, tolerance: float, *, allow_sweeps: bool) -> Solved:
        """As many steps as a relative error of `tolerance` needs, of the kind that costs less."""
        if self.coupling is None:
            return self._solve_pointwise(rhs)
        rhs = pin(self.grid, rhs)
        fft_rate = self.bounds.fft_rate
        ffts = _steps_needed(fft_rate, tolerance)
        fft_step = self._fft_step(self.coupling, rhs)
        if not allow_sweeps or self.grid.stencil is None:
            x = lax.fori_loop(0, ffts, fft_step, jnp.zeros_like(rhs))
            return Solved(x, fft_rate**ffts, ffts)

        # A sweep inverts D plus the middle of the Laplacian's spectrum, and lags the rest.
        coupling = self.coupling
        centre = coupling * cast(largest_eigenvalue(self.grid) / 2, rhs.dtype)
        inverse = self.pointwise.plus(centre).inverse()
        sweep_rate = centre / (self.bounds.lowest + centre)
        sweeps = _steps_needed(sweep_rate, tolerance)

        def sweep(_: Array, x: Field) -> Field:
            return inverse(rhs + centre * x + coupling * laplacian(self.grid, x))

        # One of the two loops is empty. Unlike a `cond`, that also saves its work under `vmap`.
        sweeping = sweeps <= jnp.minimum(_SWEEPS_PER_FFT * ffts, _MAX_STEPS - 1)
        sweeping |= ffts == _MAX_STEPS
        x = lax.fori_loop(1, jnp.where(sweeping, sweeps, 0), sweep, inverse(rhs))
        x = lax.fori_loop(0, jnp.where(sweeping, 0, ffts), fft_step, x)
        error = jnp.where(sweeping, sweep_rate**sweeps, fft_rate**ffts)
        return Solved(x, error, jnp.where(sweeping, sweeps, ffts))

    def _solve_pointwise(self, rhs: Field) -> Solved:
        x = pin(self.grid, self.pointwise.inverse()(rhs))
        return Solved(x, jnp.zeros_like(self.bounds.lowest), jnp.int32(0))

    def _fft_step(self, coupling: Array, rhs: Field) -> Callable[[Array, Field], Field]:
        """Invert J with a constant in place of D, and lag the rest of D."""
        middle = self.bounds.middle
        rest = self.pointwise.plus(-middle)
        return lambda _, x: solve_shifted(self.grid, middle, coupling, rhs - rest(x))


def _steps_needed(rate: Array, tolerance: float) -> Array:
    """The n with rateⁿ ≤ tolerance, up to a cap. NaN gets one step, so that it spreads quickly."""
    steps = jnp.ceil(jnp.log(jnp.asarray(tolerance, rate.dtype)) / jnp.log(rate))
    steps = jnp.where(rate >= 1, _MAX_STEPS, jnp.where(rate > 0, steps, 1))
    return jnp.clip(steps, 1, _MAX_STEPS).astype(jnp.int32)
