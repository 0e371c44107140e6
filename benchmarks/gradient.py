"""What a gradient costs in time and memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

import logkg_jax as lk
from measure import print_race, race

CELLS, STEPS = 1024, 1000


def main() -> None:
    loss = loss_after(STEPS)
    start = (-0.5, jnp.exp(-(jnp.linspace(-16, 16, CELLS, endpoint=False) ** 2) / 2))
    forward, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss, (0, 1)))
    print(f"CNFD, {CELLS} cells, {STEPS} steps, gradient by lam and u0")
    runs = {"value": lambda: forward(*start), "value and gradient": lambda: both(*start)}
    print_race(race(runs, rounds=15), CELLS * STEPS)

    few, many = (
        jax.jit(jax.grad(loss_after(steps), (0, 1))).lower(*start).compile().memory_analysis()
        for steps in (STEPS, 100 * STEPS)
    )
    sizes = [each.temp_size_in_bytes / 1e6 for each in (few, many)]
    print(f"XLA's working memory at 100 times the steps: {sizes[1] / sizes[0]:.1f}x", end=" ")
    print(f"({sizes[0]:.1f} to {sizes[1]:.1f} MB)")


def loss_after(steps: int) -> Callable:
    def loss(lam: float, u0: jax.Array) -> jax.Array:
        problem = lk.Problem(lk.LogKG(lam, 1e-3), lk.Grid((-16, 16), CELLS), lk.InitialData(u0))
        return jnp.sum(lk.solve(problem, lk.CNFD(), dt=0.01, steps=steps).u[-1] ** 2)

    return loss
