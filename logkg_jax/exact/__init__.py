"""Closed-form solutions of the equation, usable as initial data."""

from logkg_jax.exact.lumps import Gausson, Pulson, QBall
from logkg_jax.exact.state import ExactState
from logkg_jax.exact.waves import Kink, PlaneWave, TravellingGausson

__all__ = ["ExactState", "Gausson", "Kink", "PlaneWave", "Pulson", "QBall", "TravellingGausson"]

# By the names that saved files and run files give them, so none may be renamed.
STATES: dict[str, type[ExactState]] = {
    state.__name__: state for state in (Gausson, Kink, PlaneWave, Pulson, QBall, TravellingGausson)
}
