"""Compiled code is reused where values and derivatives are surely the same, and only there."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import logkg_jax as lk
from cases import assert_close, compilations, lump
from logkg_jax.base.closure import Closure

T = np.float64(0.7)
TIMES = np.linspace(0, 1, 1001)
NUMBER = jax.ShapeDtypeStruct((), float)


def table_in_jit(k):
    table = np.sin(k * TIMES)
    return jax.jit(lambda t: jnp.interp(t, TIMES, table))


def callback(k):
    return lambda t: jax.pure_callback(lambda t: k * np.asarray(t), NUMBER, t)


def jvp_rule(k, order=1):
    """The identity, except that the derivative of this order is k."""
    function = jax.custom_jvp(lambda t: t)
    slope = (lambda t: k) if order == 1 else jvp_rule(k, order - 1)
    function.defjvp(lambda ts, changes: (function(*ts), slope(*ts) * changes[0]))
    return function


def vjp_rule(k):
    function = jax.custom_vjp(lambda t: t)
    function.defvjp(lambda t: (t, None), lambda _, change: (k * change,))
    return function


def rule_for_a_function_of_jax(k):
    function = jax.custom_jvp(jnp.floor)
    function.defjvps(lambda change, value, t: jnp.sum(k * change))
    return function


def root(k):
    return lambda t: lax.custom_root(lambda y: y - t, t, lambda *_: t, lambda _, y: k * y)


def in_scan(function):
    return lambda t: lax.scan(lambda x, _: (function(x), None), t, length=2)[0]


def in_cond(function):
    return lambda t: lax.cond(t > 0, function, jnp.cos, t)


def noise(key):
    return lambda t: jax.random.normal(jax.random.fold_in(key, t.astype(int)))


# For k = 1 and 2, functions that differ first in the derivative of this order.
TWINS = {
    "table in jit": (table_in_jit, 0),
    "table in jit in scan": (lambda k: in_scan(table_in_jit(k)), 0),
    "table in jit in cond": (lambda k: in_cond(table_in_jit(k)), 0),
    "number in jit": (lambda k: jax.jit(lambda t: k * t), 0),
    "sign of zero": (lambda k: jax.jit(lambda t: jnp.copysign(t, (1.5 - k) * 0.0)), 0),
    "callback": (callback, 0),
    "callback in cond": (lambda k: in_cond(callback(k)), 0),
    "key": (lambda k: noise(jax.random.key(k)), 0),
    "key in jit": (lambda k: jax.jit(noise(jax.random.key(k))), 0),
    "generator": (lambda k: noise(jax.random.key(0, impl=["rbg", "unsafe_rbg"][k - 1])), 0),
    "stop_gradient": (lambda k: lambda t: t * (t if k == 1 else lax.stop_gradient(t)), 1),
    "jvp rule": (jvp_rule, 1),
    "jvp rule in jit": (lambda k: jax.jit(jvp_rule(k)), 1),
    "fourth derivative": (lambda k: jvp_rule(float(k), order=4), 4),
    "vjp rule": (vjp_rule, 1),
    "rule for a function of JAX": (rule_for_a_function_of_jax, 1),
    "rule with an array": (lambda k: rule_for_a_function_of_jax(np.full(3, k)), 1),
    "root": (root, 1),
}


def derivative(function, order):
    return functools.reduce(lambda f, _: jax.grad(f), range(order), function)


@pytest.mark.parametrize("name", TWINS)
def test_twins_keep_their_own_values_and_derivatives(name):
    make, order = TWINS[name]
    compiled = jax.jit(lambda closure, t: closure(t))
    functions = [make(1), make(2)]
    expected = [derivative(function, order)(jnp.asarray(T)) for function in functions]
    assert expected[0] != expected[1]
    for function, value in zip(functions, expected, strict=True):
        found = derivative(functools.partial(compiled, Closure(function, T)), order)(T)
        assert_close(found, value, 1e-14)


def test_foreign_calls_differ_by_their_target_and_attributes():
    def program(target, weights):
        return Closure(lambda t: jax.ffi.ffi_call(target, NUMBER)(t, weights=weights), T).program

    other = TIMES.copy()
    other[500] = 0
    assert program("a", TIMES) == program("a", TIMES.copy())
    assert program("b", TIMES) != program("a", TIMES) != program("a", other)


HELPERS = [table_in_jit(3), jax.jit(jvp_rule(3)), jax.jit(vjp_rule(3))]
ORDINARY = {
    "arithmetic": lambda t: jnp.where(t > 0, jnp.sin(t) ** 2.5, jnp.interp(t, TIMES, TIMES)),
    "rules of JAX": lambda t: jax.nn.relu(t) + jnp.sinc(t) + jax.nn.softplus(t) + jnp.i0(t),
    "special functions": lambda t: jax.scipy.special.xlogy(t, t) + jax.scipy.special.logit(t),
    "loops": in_scan(in_cond(jax.checkpoint(jax.nn.relu))),
    "linear algebra": lambda t: jnp.linalg.solve(t * np.eye(2), jnp.fft.fft(t * np.ones(2)).real),
    "random numbers": lambda t: noise(jax.random.key(1))(t),
    "one callback": lambda t: jax.pure_callback(np.sin, NUMBER, t),
    "helpers that were jitted once": lambda t: sum(helper(t) for helper in HELPERS),
    "the logarithm": lambda t: lump().equation.mean_slope(t, 2 * t),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_functions_that_differ_in_a_number_share_a_program(name):
    first, second = (Closure(lambda t, k=k: k * ORDINARY[name](t), T) for k in (2.0, 3.0))
    assert jax.tree.structure(first) == jax.tree.structure(second)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, lambda f: in_scan(jax.jit(f))])
@pytest.mark.parametrize("shape", [(), (1001,)])
def test_captured_arrays_are_copied(wrap, shape):
    work = np.ones(shape)
    closure = Closure(wrap(lambda t: jnp.mean(t * work)), T)
    work[...] = 5
    assert closure(T) == pytest.approx(T, rel=1e-13)


def test_an_array_of_jax_that_shares_memory_is_copied():
    work = np.ones(1032)
    work = work[-work.ctypes.data % 64 // 8 :][:1024]
    shared = jax.device_put(work, may_alias=True)
    closure = Closure(lambda t: t * shared, T)
    work[:] = 5
    assert (shared[0], closure(T)[0]) == (5, T)


def end(sol):
    return sol.u[-1, 32]


def run(problem):
    return end(lk.solve(problem, lk.Leapfrog(), steps=5, dt=0.1))


def sweep(problem, **over):
    options = {"steps": 5, "dt": 0.1, "measure": end, "devices": jax.devices()[:1]}
    return lk.sweep(problem, lk.Leapfrog(), over=over, **options)["measure"]


@pytest.mark.slow
def test_sources_with_rules_keys_and_one_work_array_share_a_batch():
    work = np.zeros(64)

    def problem(k):
        work[:], key = k, jax.random.key(k)
        return lump().replace(source=lambda t, x: work * jax.nn.relu(t) + noise(key)(t))

    with compilations() as compiled:
        found = sweep(problem, k=[1, 2, 3])
    assert compiled.count("jit(integrate_batch)") == 1
    assert_close(found, [run(problem(k)) for k in (1, 2, 3)], 1e-13)


@pytest.mark.slow
def test_each_member_has_the_table_of_its_own_helper():
    def problem(k, unwrap=lambda helper: helper):
        helper = unwrap(table_in_jit(k))
        return lump().replace(source=lambda t, x: helper(t) * np.exp(-(x**2)))

    expected = [run(problem(k, lambda helper: helper.__wrapped__)) for k in (1, 3)]
    assert_close(sweep(problem, k=[1, 3]), expected, 1e-13)
