import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import logkg_jax as lk

TIMES = np.array([[0.0, 0.5], [2.0, 10.0]])
MATTER = {
    "power law": lambda: lk.Expansion.power_law(2 / 3, 1.0),
    "formula": lambda: lk.Expansion("(1 + 1.5*t)^(2/3)"),
    "function": lambda: lk.Expansion(lambda t: (1 + 1.5 * t) ** (2 / 3)),
}


@pytest.mark.parametrize("form", MATTER)
def test_each_form_gives_the_scale_factor(form):
    expansion = copy.deepcopy(MATTER[form]())
    np.testing.assert_allclose(expansion.a(TIMES), np.cbrt(1 + 1.5 * TIMES) ** 2, rtol=1e-14)


@pytest.mark.parametrize("form", ["power law", "formula"])
def test_a_pickle_keeps_numbers_and_text(form):
    expansion = MATTER[form]()
    again = pickle.loads(pickle.dumps(expansion))
    assert again.has_code
    assert again.a(2.0) == expansion.a(2.0)
    assert eval(repr(again), vars(lk) | {"Expansion": lk.Expansion}).a(2.0) == expansion.a(2.0)


def test_a_pickle_keeps_only_the_name_of_a_function():
    def inflation(t):
        return jnp.exp(t)

    again = pickle.loads(pickle.dumps(lk.Expansion(inflation)))
    assert (again.name, again.has_code, again.is_formula) == ("inflation", False, False)
    with pytest.raises(ValueError, match="inflation, is Python code"):
        again.a(1.0)


def test_a_new_lambda_has_the_same_structure_and_its_own_numbers():
    slow, fast = (lk.Expansion(lambda t, rate=rate: jnp.exp(rate * t)) for rate in (0.1, 0.2))
    assert jax.tree.structure(slow) == jax.tree.structure(fast)
    at_one = jax.jit(lambda expansion: expansion.a(1.0))
    np.testing.assert_allclose([at_one(slow), at_one(fast)], np.exp([0.1, 0.2]))


def test_a_power_law_does_not_come_back_from_zero():
    assert np.isnan(lk.Expansion.power_law(2, -1.0).a(3.0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lk.Expansion(2.0), "a function of t, or a formula"),
        (lambda: lk.Expansion(lambda t: np.exp(t)), "JAX can trace"),
        (lambda: lk.Expansion(lambda t: 1j * t), "real"),
        (lambda: lk.Expansion(lambda t: t + jnp.ones(2)), "one number"),
        (lambda: lk.Expansion("1 + x"), "'x' is unknown"),
        (lambda: lk.Expansion.power_law(0, 1.0), "p must be"),
        (lambda: lk.Expansion.power_law(1, np.nan), "hubble must be"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
