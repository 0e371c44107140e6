"""What a gradient costs in time and memory, on each engine."""

import functools
import math

import jax
import numpy as np

from measure import print_race, race
from problems import LAM, half_the_limit, loss_of, lump

ENGINES = ("auto", "xla")


def beside_value(cells: tuple[int, ...], steps: int, rounds: int, dt: float | None = None) -> None:
    problem, answers = lump(cells), []
    start = (LAM, jax.numpy.asarray(problem.initial.u0))
    for engine in ENGINES:
        loss = loss_of(problem, dt=dt or half_the_limit(problem.grid), steps=steps, engine=engine)
        value = functools.partial(jax.jit(loss), *start)
        both = functools.partial(jax.jit(jax.value_and_grad(loss, (0, 1))), *start)
        answers.append(jax.tree.leaves([value(), both()]))
        print(f"CNFD, {cells} cells, {steps} steps, gradient by lam and u0, engine={engine!r}")
        runs = {"value": value, "value and gradient": both}
        print_race(race(runs, rounds, warm=True), math.prod(cells) * steps)
    for one, other in zip(*answers, strict=True):
        np.testing.assert_allclose(one, other, rtol=0, atol=1e-10 * abs(other).max())


def memory() -> None:
    problem = lump(1024)

    def megabytes(steps: int, engine: str) -> float:
        gradient = jax.jit(jax.grad(loss_of(problem, dt=0.01, steps=steps, engine=engine), (0, 1)))
        program = gradient.lower(LAM, problem.initial.u0).compile()
        return program.memory_analysis().temp_size_in_bytes / 1e6

    print("XLA's working memory for CNFD's gradient on 1024 cells, at 10⁵ steps over 10³")
    for engine in ENGINES:
        few, many = megabytes(10**3, engine), megabytes(10**5, engine)
        print(f"  engine={engine!r}: {many / few:.1f} ({few:.1f} to {many:.1f} MB)")


PARTS = {
    "1d": functools.partial(beside_value, (1024,), steps=1000, rounds=15, dt=0.01),
    "2d": functools.partial(beside_value, (256, 256), steps=200, rounds=5),
    "memory": memory,
}
