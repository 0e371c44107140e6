"""A moving state's velocity."""

from typing import Any

from logkg_jax.base.arguments import must_be, numbers, one_or_nan
from logkg_jax.base.arrays import Numeric, Scalar, is_traced


def checked_velocity(velocity: Any) -> Numeric | None:
    """A velocity below that of light, or `None` for a state that is known to be at rest."""
    vector = numbers("velocity", velocity, real=True)
    lorentz_factor(vector)
    return vector if is_traced(vector) or vector.any() else None


def lorentz_factor(velocity: Numeric | None) -> Scalar:
    """γ = (1 − v²)^(−½)."""
    if velocity is None:
        return 1.0
    square = (velocity**2).sum()
    slower = one_or_nan(
        square < 1, lambda: must_be("velocity", "below 1, the speed of light", velocity.tolist())
    )
    return (slower - square) ** -0.5
