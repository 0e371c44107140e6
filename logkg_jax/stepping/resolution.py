"""Warnings of a grid or a step that is too coarse for a run's fields."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from logkg_jax.base.arrays import Numeric, is_traced, modulus_squared, namespace
from logkg_jax.base.errors import ResolutionWarning, warn
from logkg_jax.model.equation import Equation
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.space.radial import RadialGrid

# Waves of under three cells may hold this share of ∫|u|²: 1% in amplitude.
_SHORT = 2 * math.pi / 3
_SHORT_SHARE = 1e-4
# Of a larger field, only evenly spaced lines are examined, among them those through its peak.
_POINTS = 2**14


class Spectrum(NamedTuple):
    """Of one field: its mean square, that of its short waves on each axis, and its frequency."""

    power: Numeric
    short: Numeric
    frequency: Numeric


def warn_if_unresolved(
    problem: Problem, scheme: Scheme, dt: Numeric, fields: Sequence[Numeric]
) -> bool:
    """Look at some concrete fields of a run, and say whether they drew a warning."""
    if is_traced(problem.equation, problem.grid, dt, fields):
        return False
    if problem.grid.slabs is not None and problem.grid.slabs.spans_hosts:
        return False
    with np.errstate(all="ignore"):
        if problem.equation.is_logarithm and np.isinf(problem.equation.parameters["eps"] ** 2):
            # That is an overflow, which the run itself reports.
            return False
        spectra = [spectrum_of(problem, np.asarray(u)) for u in fields]
    return warn_of_spectra(spectra, scheme, dt, problem.grid.axes)


def warn_of_spectra(
    spectra: Sequence[Spectrum], scheme: Scheme, dt: Numeric, axes: Sequence[str]
) -> bool:
    """Warn if the grid or the step is too coarse for a run's fields, and say whether it was."""
    spectra = [each for each in spectra if 0 < each.power < math.inf]
    if not spectra:
        return False
    # What is left when a field passes through zero, or has been absorbed, is not worth a warning.
    strongest = max(spectra, key=lambda each: float(each.power))
    shares = np.max([each.short for each in spectra], axis=0) / strongest.power
    if shares.max() > _SHORT_SHARE:
        warn(
            "The grid is too coarse: waves shorter than three cells along "
            f"{axes[shares.argmax()]} hold {shares.max():.1e} of ∫|u|². Use more cells.",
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


def spectrum_of(problem: Problem, u: Numeric) -> Spectrum:
    """The `Spectrum` of a field, in NumPy unless it is traced."""
    grid, equation, xp = problem.grid, problem.equation, namespace(u)
    peak = xp.unravel_index(xp.argmax(abs(u.real)), u.shape) if u.ndim > 1 else (0,)
    stride = math.ceil((u.size / _POINTS) ** (1 / max(u.ndim - 1, 1)))
    powers, short, square = [], [], 0.0
    for axis, (wall, h) in enumerate(zip(grid.walls, grid.spacing, strict=True)):
        lines = u
        for other, nodes in enumerate(u.shape):
            if other != axis and stride > 1:
                lines = xp.take(lines, (peak[other] + np.arange(0, nodes, stride)) % nodes, other)
        lines = wall.unfold(lines.astype(np.result_type(u.dtype, xp.result_type(float))), axis)
        spectrum = modulus_squared(xp.fft.fft(lines, axis=axis, norm="forward"))
        power = xp.moveaxis(spectrum, axis, 0).reshape(lines.shape[axis], -1).mean(1)
        phases = 2 * np.pi * abs(np.fft.fftfreq(len(power)))
        powers.append(power.sum())
        short.append(xp.where(phases > _SHORT, power, 0).sum() / power.sum())
        square += (power * phases**2).sum() / power.sum() / h**2
    total = xp.stack(powers).max()
    if problem.expansion is not None:
        # The field's time, and so its physical wavenumbers, are not known here.
        square = 0.0
    elif isinstance(grid, RadialGrid):
        # Short waves are sought along a diameter, where the small centre counts in full.
        return Spectrum(total, total * xp.stack(short), _radial_frequency(grid, equation, u))
    # The squared frequency is the mean of k² + V′, weighted by |u|².
    sample = u if equation.media else lines.ravel()[:: math.ceil(lines.size / _POINTS)]
    rho = modulus_squared(sample)
    square += xp.where(rho > 0, rho * equation.slope_at(xp.abs(sample)), 0).sum() / rho.sum()
    return Spectrum(total, total * xp.stack(short), xp.sqrt(xp.abs(square)))


def _radial_frequency(grid: RadialGrid, equation: Equation, u: Numeric) -> Numeric:
    """The same mean, over the ball."""
    xp, (shells,), (cells,) = namespace(u), grid.walls, grid.cells
    volumes, rho = shells.weights(cells), modulus_squared(u)
    areas = (volumes * shells.faces(cells)[1])[:-1]
    gradient = (areas * modulus_squared(xp.diff(u))).sum() / grid.spacing[0] ** 2
    mass = (volumes * xp.where(rho > 0, rho * equation.slope_at(xp.abs(u)), 0)).sum()
    return xp.sqrt(xp.abs(gradient + mass) / (volumes * rho).sum())
