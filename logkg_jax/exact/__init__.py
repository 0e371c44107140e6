"""Closed-form solutions of the equation, usable as initial data."""

from logkg_jax.exact.gausson import Gausson
from logkg_jax.exact.kink import Kink
from logkg_jax.exact.plane_wave import PlaneWave
from logkg_jax.exact.pulson import Pulson
from logkg_jax.exact.q_ball import QBall
from logkg_jax.exact.state import ExactState
from logkg_jax.exact.travelling_gausson import TravellingGausson

__all__ = ["ExactState", "Gausson", "Kink", "PlaneWave", "Pulson", "QBall", "TravellingGausson"]
