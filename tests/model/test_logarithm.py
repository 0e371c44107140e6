"""The mean logarithm and its derivatives against mpmath."""

import itertools

import jax
import mpmath
import numpy as np
import pytest

from logkg_jax.model.logarithm import mean_log

SIZES = [0.0, 1e-40, 1e-9, 0.013, 0.77, 1.0, 31.0, 1e30]
RATIOS = [1, -1, 1 + 1e-15, 1 + 1e-9, -1.001, 1.1, 1.2, 1.22, 1.2247, 1.23, 1.24, 1.3, 1.9]
PAIRS = [*itertools.product(SIZES, SIZES), *((z, z * r) for z in SIZES for r in RATIOS)]


def exact(z1, z2, eps):
    """The paper's quotient and its central differences, with digits to spare."""

    def quotient(x, y):
        a, b = mpmath.mpf(eps) ** 2 + x**2, mpmath.mpf(eps) ** 2 + y**2
        return mpmath.log(a) if a == b else (a * mpmath.log(a) - b * mpmath.log(b)) / (a - b) - 1

    with mpmath.workdps(500):
        h = mpmath.mpf(2) ** -250
        f = {(i, j): quotient(z1 + i * h, z2 + j * h) for i in (-1, 0, 1) for j in (-1, 0, 1)}
        differences = [
            f[0, 0],
            (f[1, 0] - f[-1, 0]) / (2 * h),
            (f[0, 1] - f[0, -1]) / (2 * h),
            (f[1, 0] - 2 * f[0, 0] + f[-1, 0]) / h**2,
            (f[1, 1] - f[1, -1] - f[-1, 1] + f[-1, -1]) / (4 * h**2),
            (f[0, 1] - 2 * f[0, 0] + f[0, -1]) / h**2,
        ]
        return list(map(float, differences))


@jax.jit
def computed(z, eps):
    def at(z):
        value = lambda z: mean_log(z[0], z[1], eps)  # noqa: E731
        return value(z), jax.grad(value)(z), jax.hessian(value)(z)

    return jax.vmap(at)(z)


@pytest.mark.parametrize("eps", [0.0, 1e-8, 0.05, 3.0])
def test_value_and_two_derivatives_are_near_round_off(eps):
    # Derivatives at zero exist only for ε > 0.
    pairs = np.array([pair for pair in PAIRS if eps or all(pair)])
    truth = np.array([exact(*pair, eps) for pair in pairs.tolist()])
    value, first, second = map(np.asarray, computed(pairs, np.float64(eps)))
    assert (abs(value - truth[:, 0]) <= 1e-15 * np.maximum(1, abs(truth[:, 0]))).all()
    assert (abs(first - truth[:, 1:3]) <= 1e-14 * abs(truth[:, 1:3])).all()
    error = abs(second.reshape(-1, 4)[:, [0, 1, 3]] - truth[:, 3:])
    assert (error <= 1e-13 * abs(truth[:, 3:]).max(axis=1, keepdims=True)).all()


@pytest.mark.parametrize(("dtype", "bound"), [(np.float64, 1e-15), (np.float32, 5e-7)])
def test_equal_levels_give_the_plain_logarithm(dtype, bound):
    z = np.geomspace(1e-10, 1e10, 20001).astype(dtype)
    plain = np.log(z.astype(np.longdouble) ** 2)
    value = np.asarray(jax.jit(mean_log)(z, -z, dtype(0)))
    assert (abs(value - plain) <= bound * np.maximum(1, abs(plain))).all()


def test_zero_without_regularisation_is_finite():
    z = np.array([0.0, 1e-200, 1.0])
    value = mean_log(z, np.zeros(3), jax.numpy.asarray(0.0))
    assert np.isfinite(value).all()
    assert value[2] == pytest.approx(-1, abs=1e-15)
