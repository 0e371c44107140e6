"""What to record during a run, and what to make of a recorded series.

All but the tools for series are functions of `(problem, state)`, for `Record` and `stop_when`.
In place of the state they take a `Solution` or a batch, and then keep its leading axes.
"""

from logkg_jax.diagnostics.census import ChargeHistogram, LumpCharges, lumps
from logkg_jax.diagnostics.densities import (
    angular_momentum,
    angular_momentum_density,
    charge,
    charge_density,
    energy,
    energy_density,
    intensity,
    momentum,
    momentum_density,
)
from logkg_jax.diagnostics.fourier import Mode, PowerSpectrum, Spectrum, wavenumbers
from logkg_jax.diagnostics.regions import Center, Inside
from logkg_jax.diagnostics.series import frequency_spectrum, growth_rate, period

__all__ = [
    "Center",
    "ChargeHistogram",
    "Inside",
    "LumpCharges",
    "Mode",
    "PowerSpectrum",
    "Spectrum",
    "angular_momentum",
    "angular_momentum_density",
    "charge",
    "charge_density",
    "energy",
    "energy_density",
    "frequency_spectrum",
    "growth_rate",
    "intensity",
    "lumps",
    "momentum",
    "momentum_density",
    "period",
    "wavenumbers",
]
