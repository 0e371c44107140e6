"""The mean slope that is derived from a potential, and its derivatives, against mpmath."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import logkg_jax as lk

SIZES = [0.0, 1e-30, 1e-9, 1e-4, 0.013, 0.3, 0.77, 1.0, 3.1]
RATIOS = [1, -1, 1 + 1e-15, *(1 + np.geomspace(1e-12, 1, 49))]
PAIRS = np.array([*itertools.product(SIZES, SIZES), *((z, z * r) for z in SIZES for r in RATIOS)])

# Each takes its logarithm and exponential from the library that it is given.
POTENTIALS = {
    "gauge": lambda rho, xp: xp.log1p(rho),
    "gauge, with its cancellation hidden": lambda rho, xp: xp.log(1 + rho),
    "phi4, expanded": lambda rho, xp: rho**2 / 2 - rho + 0.5,
    "an inflection at 1, expanded": lambda rho, xp: rho**3 / 3 - rho**2 + rho,
    "monodromy": lambda rho, xp: 2 * ((1 + rho) ** 0.5 - 1),
    "a plateau at V(0) = 3": lambda rho, xp: 4 - xp.exp(-rho),
}


def exact(potential, z1, z2):
    """The quotient and its central differences, with digits to spare."""

    def quotient(x, y):
        a, b = x**2, y**2 + mpmath.mpf(2) ** -700
        return (potential(a, mpmath) - potential(b, mpmath)) / (a - b)

    with mpmath.workdps(400):
        h = mpmath.mpf(2) ** -150
        f = {i: quotient(z1 + i * h, mpmath.mpf(z2)) for i in (-1, 0, 1)}
        by_z2 = quotient(mpmath.mpf(z1), z2 + h) - quotient(mpmath.mpf(z1), z2 - h)
        first, second = (f[1] - f[-1]) / (2 * h), (f[1] - 2 * f[0] + f[-1]) / h**2
        return list(map(float, (f[0], first, by_z2 / (2 * h), second)))


@pytest.mark.parametrize(
    "name",
    [n if i == 1 else pytest.param(n, marks=pytest.mark.slow) for i, n in enumerate(POTENTIALS)],
)
def test_the_mean_slope_and_its_derivatives_are_near_round_off(name):
    equation = lk.KleinGordon(lambda rho: POTENTIALS[name](rho, jnp))

    def at(z1, z2):
        value, first = jax.value_and_grad(equation.mean_slope, (0, 1))(z1, z2)
        return jnp.array([value, *first, jax.hessian(equation.mean_slope)(z1, z2)])

    found = jax.jit(jax.vmap(at))(*PAIRS.T)
    expected = np.array([exact(POTENTIALS[name], *pair) for pair in PAIRS])
    errors = (abs(found - expected) / np.maximum(abs(expected), 1)).max(axis=0)
    np.testing.assert_array_less(errors, [2e-14, 5e-13, 5e-13, 2e-11])


@pytest.mark.parametrize(
    "potential",
    [lambda rho: jnp.maximum(rho - 1, 0), lambda rho: jnp.maximum(rho - 1, 0) ** 2, jnp.cos],
    ids=["a kink", "a corner in the slope", "many wiggles"],
)
def test_the_mean_slope_gives_the_rise_of_a_rough_potential(potential):
    rng = np.random.default_rng(0)
    a, b = 1 + np.geomspace(1e-14, 1, 4000) * rng.uniform([[0], [-1]], [[40], [0]], (2, 4000))
    slope = lk.KleinGordon(potential).mean_slope(jnp.sqrt(a), jnp.sqrt(b))
    np.testing.assert_allclose(slope * (a - b), potential(a) - potential(b), 1e-13, 1e-13)
