"""What to record during a run, and what to make of a recorded series.

All but the tools for series are functions of `(problem, state)`, for `Record` and `stop_when`.
In place of the state they take a `Solution` or a batch, and then keep its leading axes.
"""

from logkg_jax.diagnostics.densities import (
    charge,
    charge_density,
    energy,
    energy_density,
    intensity,
    momentum,
    momentum_density,
)
from logkg_jax.diagnostics.fourier import Mode, Spectrum, wavenumbers
from logkg_jax.diagnostics.regions import Center, Inside
from logkg_jax.diagnostics.series import frequency_spectrum, growth_rate, period

__all__ = [
    "Center",
    "Inside",
    "Mode",
    "Spectrum",
    "charge",
    "charge_density",
    "energy",
    "energy_density",
    "frequency_spectrum",
    "growth_rate",
    "intensity",
    "momentum",
    "momentum_density",
    "period",
    "wavenumbers",
]
