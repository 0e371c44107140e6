"""The equation on a periodic line, as a user of Diffrax would write it."""

from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import logkg_jax as lk


def solver_for(
    problem: lk.Problem, method: diffrax.AbstractSolver, *, adaptive: bool, dense: bool = False
) -> Callable:
    """A compiled function from (t_final, a tolerance or a step, λ, u⁰) to the last u and v.

    With `dense`, the spectral Laplacian is a matrix product, as ours is on a short complex line.
    """
    (cells,), (h,), eps = problem.grid.cells, problem.grid.spacing, float(problem.equation.eps)
    symbol = -((2 * np.pi * np.fft.fftfreq(cells, h)) ** 2)
    matrix = scipy.linalg.circulant(np.fft.ifft(symbol).real)
    _, v0 = problem.initial_fields()
    is_complex = np.iscomplexobj(v0)

    # Diffrax warns against complex states, so they travel as two real parts.
    def packed(u: jax.Array, v: jax.Array) -> jax.Array:
        return jnp.stack([u.real, u.imag, v.real, v.imag] if is_complex else [u, v])

    def unpacked(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (y[0] + 1j * y[1], y[2] + 1j * y[3]) if is_complex else (y[0], y[1])

    def rates(t: jax.Array, y: jax.Array, lam: jax.Array) -> jax.Array:
        u, v = unpacked(y)
        if dense:
            bend = jax.lax.complex(*y[:2] @ matrix)
        elif problem.grid.laplacian == "spectral":
            bend = jnp.fft.ifft(symbol * jnp.fft.fft(u))
        else:
            bend = (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) / h**2
        return packed(v, bend - (1 + lam * jnp.log(eps**2 + u.real**2 + u.imag**2)) * u)

    def run(
        t_final: float, setting: float, lam: float, u0: jax.Array, max_steps: int | None = None
    ) -> tuple:
        control = (
            diffrax.PIDController(setting, setting) if adaptive else diffrax.ConstantStepSize()
        )
        sol = diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            method,
            0.0,
            t_final,
            None if adaptive else setting,
            packed(u0, v0),
            lam,
            stepsize_controller=control,
            max_steps=max_steps,
        )
        return unpacked(sol.ys[-1])

    return jax.jit(run, static_argnames="max_steps")
