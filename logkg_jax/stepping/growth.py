"""The warning that a run is long enough for round-off to grow out of an unstable vacuum."""

import math

import numpy as np

from logkg_jax.base.arrays import Numeric, is_traced
from logkg_jax.base.cautions import caution
from logkg_jax.base.precision import ulp
from logkg_jax.model.problem import Problem


def caution_if_round_off_grows(problem: Problem, t_final: Numeric, dtype: np.dtype) -> None:
    """For λ > 0 the state u = 0 is a maximum of the potential, and any error there grows."""
    if is_traced(problem, t_final) or problem.equation.lam <= 0:
        return
    u, v = (np.abs(f) for f in problem.initial_fields())
    size = max(u.max(), v.max() * min(problem.grid.spacing))
    if size == 0 and problem.source is None:
        return
    # The size of what a source makes is not known yet, and enters only through a logarithm.
    size = size or 1.0
    equation, round_off = problem.equation, ulp(dtype)
    mass = equation.m2 + 2 * equation.lam * math.log(math.hypot(equation.eps, round_off * size))
    rate = math.sqrt(max(-mass, 0))
    if rate * t_final <= -math.log(round_off):
        return
    empty = (u <= math.sqrt(round_off) * size) & (v <= math.sqrt(round_off) * v.max())
    # A field that merely crosses zero leaves no empty region.
    for axis in range(empty.ndim):
        empty = empty & np.roll(empty, 1, axis) & np.roll(empty, -1, axis)
    if empty.any():
        caution(
            f"For lam > 0 empty space is unstable: errors there grow like exp({rate:.3g} t). From "
            f"about t = {-math.log(round_off) / rate:.3g}, round-off alone can rival the field, "
            "with the energy still conserved. End the run sooner, or use a larger eps."
        )
