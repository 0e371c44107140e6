"""The paper's two examples."""

import numpy as np

from logkg_jax.base.arrays import Scalar
from logkg_jax.exact import TravellingGausson
from logkg_jax.model.initial import InitialData
from logkg_jax.model.logkg import LogKG
from logkg_jax.model.problem import Problem
from logkg_jax.space.grid import Grid

GAUSSON = TravellingGausson(c=2, k=1)


def example_1(eps: Scalar, cells: int) -> Problem:
    """The Gausson exp(−(x − 2t)²/6) on [−16, 16]. Its vacuum is unstable: keep to t ≤ 1."""
    return Problem(LogKG(lam=1, eps=eps), Grid((-16, 16), cells), GAUSSON)


def example_2(eps: Scalar = 1e-3, cells: int = 128) -> Problem:
    """u⁰ = cos πx and v⁰ = sin πx on [−1, 1]. The paper states no ε for it."""
    initial = InitialData(lambda x: np.cos(np.pi * x), lambda x: np.sin(np.pi * x))
    return Problem(LogKG(lam=1, eps=eps), Grid((-1, 1), cells), initial)
