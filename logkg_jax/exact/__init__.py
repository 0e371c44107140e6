"""Closed-form solutions of the equation with ε = 0, usable as initial data."""

from logkg_jax.exact.state import ExactState
from logkg_jax.exact.travelling_gausson import TravellingGausson

__all__ = ["ExactState", "TravellingGausson"]
