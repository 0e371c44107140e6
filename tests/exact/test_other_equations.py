"""The closed forms are the logarithm's, and refuse any other equation."""

import jax.numpy as jnp
import numpy as np
import pytest

import logkg_jax as lk
from logkg_jax.exact import Gausson, Kink, PlaneWave, Pulson, QBall, TravellingGausson

GRID = lk.Grid((-8, 8), 32, boundary="neumann")
LOGARITHM = lk.LogKG(-0.5, 1e-8)
OTHERS = {
    "is KleinGordon": lk.KleinGordon(lambda rho: jnp.log1p(rho)),
    r"is LogKG\(.*\) \+": LOGARITHM + lk.KleinGordon(lambda rho, g: g * rho**3, g=1e-3),
    "has a medium in m2": LOGARITHM.replace(m2=lambda x: 1 + x**2),
}
STATES = [Gausson(), Kink(), PlaneWave(1, 0), Pulson(0.5), QBall(0.8), TravellingGausson(1, 2)]
ARGUMENTS = {"at": (GRID, 0.0), "period": (), "frequency": ()}
ARGUMENTS |= dict.fromkeys(["sample", "energy", "charge"], (GRID,))


@pytest.mark.parametrize("state", STATES, ids=repr)
@pytest.mark.parametrize("cause", OTHERS)
def test_every_method_names_the_cause(state, cause):
    complaint = f"A {type(state).__name__} is a closed form of the log.*{cause}.*state.sample"
    for name in filter(lambda name: hasattr(state, name), ARGUMENTS):
        with pytest.raises(ValueError, match=complaint):
            getattr(state, name)(OTHERS[cause], *ARGUMENTS[name])
    with pytest.raises(ValueError, match="is a closed form of the logarithmic equation"):
        lk.Problem(OTHERS[cause], GRID, 2 * state + lk.Noise(0.1))


@pytest.mark.parametrize("equation", OTHERS.values(), ids=OTHERS)
def test_the_advice_works(equation):
    problem = lk.Problem(equation, GRID, QBall(0.8).sample(LOGARITHM, GRID))
    np.testing.assert_array_equal(problem.initial_fields(), QBall(0.8).at(LOGARITHM, GRID, 0.0))
