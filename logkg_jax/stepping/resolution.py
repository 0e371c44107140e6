"""The warning that the grid or the step is too coarse for the field."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from logkg_jax.base.arrays import Numeric, is_traced, modulus_squared
from logkg_jax.base.errors import ResolutionWarning, warn
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme

# Waves of under three cells may hold this share of ∫|u|²: 1% in amplitude.
_SHORT = 2 * math.pi / 3
_TOLERATED = 1e-4
# Of a larger field, only evenly spaced lines are examined, among them those through its peak.
_POINTS = 2**14


class _Survey(NamedTuple):
    """Of one field: its mean square, that of its short waves on each axis, and its frequency."""

    power: float
    short: list[float]
    frequency: float


def warn_if_unresolved(
    problem: Problem, scheme: Scheme, dt: Numeric, fields: Sequence[Numeric]
) -> bool:
    """Look at some concrete fields of a run, and say whether they drew a warning."""
    if is_traced(problem.equation, problem.grid, dt, fields):
        return False
    if problem.grid.slabs is not None and problem.grid.slabs.spans_hosts:
        return False
    with np.errstate(all="ignore"):
        surveys = [_survey(problem, np.asarray(u)) for u in fields]
    surveys = [each for each in surveys if 0 < each.power < math.inf]
    if not surveys:
        return False
    # What is left when a field passes through zero, or has been absorbed, is not worth a warning.
    strongest = max(surveys)
    shares = np.max([each.short for each in surveys], axis=0) / strongest.power
    if shares.max() > _TOLERATED:
        warn(
            "The grid is too coarse: waves shorter than three cells along "
            f"{'xyz'[shares.argmax()]} hold {shares.max():.1e} of ∫|u|². Use more cells.",
            ResolutionWarning,
        )
        return True
    longest = (scheme.order_in_time + 2) / 4 / (strongest.frequency or math.nan)
    # An infinite rate is an overflow, which the run itself reports.
    is_too_long = bool(dt > longest > 0)
    if is_too_long:
        warn(
            f"The step is too long: the field changes at the rate {strongest.frequency:.3g}, and "
            f"dt is {dt:g}. Use a dt well below {longest:.2g}.",
            ResolutionWarning,
        )
    return is_too_long


def _survey(problem: Problem, u: np.ndarray) -> _Survey:
    grid, equation = problem.grid, problem.equation
    peak = np.unravel_index(np.argmax(abs(u.real)), u.shape) if u.ndim > 1 else (0,)
    powers, short, square = [], [], 0.0
    for axis, (wall, h) in enumerate(zip(grid.walls, grid.spacing, strict=True)):
        stride = math.ceil((u.size / _POINTS) ** (1 / max(u.ndim - 1, 1)))
        index = [
            slice(None) if i == axis else slice(p % stride, None, stride)
            for i, p in enumerate(peak)
        ]
        lines = wall.unfold(u[tuple(index)].astype(np.result_type(u, float)), axis)
        spectrum = modulus_squared(np.fft.fft(lines, axis=axis, norm="forward"))
        power = np.moveaxis(spectrum, axis, 0).reshape(lines.shape[axis], -1).mean(1)
        phases = 2 * np.pi * abs(np.fft.fftfreq(len(power)))
        powers.append(power.sum())
        short.append(power[phases > _SHORT].sum() / power.sum())
        square += (power * phases**2).sum() / power.sum() / h**2
    # The squared frequency is the mean of k² + V′, weighted by |u|².
    rho = modulus_squared(lines).ravel()
    rho = rho[:: math.ceil(len(rho) / _POINTS)]
    logarithms = np.log(equation.eps**2 + rho, where=rho > 0, out=np.zeros_like(rho))
    square += equation.m2 + equation.lam * (rho * logarithms).sum() / rho.sum()
    total = float(max(powers))
    return _Survey(total, [share * total for share in short], abs(float(square)) ** 0.5)
