"""Formulas against NumPy, their derivatives, their errors and their limits."""

import re

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from logkg_jax.model.formulas import FUNCTIONS, MAX_LENGTH, MAX_NESTING, MAX_OPERATORS, Formula

x = np.linspace(-1.9, 2.3, 8)
seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("exp(-x^2/2)", np.exp(-(x**2) / 2)),
        ("-x**2", -(x**2)),
        ("2^-x * 3", 2**-x * 3),
        ("2^3^2", 512),
        ("2^-x^2", 2 ** -(x**2)),
        ("1 - x - 2 + +x", -1),
        ("8/x/2*3", 12 / x),
        ("1.5e-1 + .5 + 2. + 1E1", 12.65),
        ("e^(i*pi*x) + 2j + j*1.5i", np.exp(1j * np.pi * x) + 2j - 1.5),
        ("2·π − 3×x\n+ 1", 2 * np.pi - 3 * x + 1),
        ("sech(x) + ln(abs(x)) + atan(x)", 1 / np.cosh(x) + np.log(abs(x)) + np.arctan(x)),
        ("sech(x + i)", 1 / np.cosh(x + 1j)),
        ("max(x, -x, 1) + min(x, 0)", np.maximum(abs(x), 1) + np.minimum(x, 0)),
        ("step(x) + step(0)", (x > 0) + 0.5),
        ("atan2(x, -1)", np.arctan2(x, -1)),
        ("real(conj(x + i)) + imag(conj(x + i))", x - 1),
        ("9^9^9^9", np.inf),
        ("1/0", np.inf),
        ("(-8)^(1/3)", np.nan),
    ],
)
def test_values(text, expected):
    np.testing.assert_allclose(Formula(text, ["x"])(x=x), expected, rtol=1e-14)


def test_every_function_is_the_same_when_traced():
    formulas = {
        name: Formula(f"{name}({'x, 0.3' if function.arguments == 2 else 'x'})", ["x"])
        for name, function in FUNCTIONS.items()
    }
    traced = jax.jit(lambda x: {name: formula(x=x) for name, formula in formulas.items()})(x)
    for name, formula in formulas.items():
        np.testing.assert_allclose(traced[name], formula(x=x), rtol=1e-13, err_msg=name)


def test_derivatives_at_the_centre_and_far_in_the_tails():
    formula = Formula("sech(a*x) + exp(-x^2/2) * x^1", ["x", "a"])
    curvature = jax.jit(jax.vmap(jax.hessian(lambda x: formula(x=x, a=2))))
    np.testing.assert_allclose(curvature(np.array([0.0, 900, -900])), [-4, 0, 0])
    slope = jax.jit(jax.grad(lambda a: formula(x=x, a=a).sum()))(2.0)
    assert slope == pytest.approx(-(x * np.tanh(2 * x) / np.cosh(2 * x)).sum())


def test_precision_follows_the_variables_and_integers_do_not_wrap():
    formula = Formula("sqrt(2) * pi * x^x", ["x"])
    assert jax.eval_shape(lambda x: formula(x=x), np.float32(x)).dtype == np.float32
    assert Formula("min(1, 2, x)", ["x"])(x=np.float32(x)).dtype == np.float32
    assert Formula("x^x", ["x"])(x=np.array([100]))[0] == pytest.approx(1e200)


def test_a_formula_knows_its_variables():
    formula = Formula("e * x", ("t", "x", "e"))
    assert (formula.text, formula.names) == ("e * x", {"x", "e"})
    assert formula(x=2, e=3) == formula(t=0, x=2, e=3) == 6
    with pytest.raises(TypeError, match=r"needs \['e', 'x'\], but was given \['x'\]"):
        formula(x=1)
    with pytest.raises(TypeError, match="a formula must be a string"):
        Formula(1.0, ["x"])
    with pytest.raises(TypeError, match="variables must be a sequence of names"):
        Formula("x", "xy")


@pytest.mark.parametrize(
    ("text", "character", "cause"),
    [
        ("", 1, "found the end"),
        ("x +* 2", 4, "found '*'"),
        ("2x", 2, "write 2*x"),
        ("2e-x", 2, "write 2*e"),
        ("x(x + 1)", 2, "write x*(...)"),
        ("exp(ix)", 5, "Did you mean i*x?"),
        ("1 + epx(x)", 5, "Did you mean 'exp'?"),
        ("Widht", 1, "Did you mean 'width'?"),
        ("y", 1, "The names here are x, width, pi"),
        ("sin x", 1, "Write sin(...)"),
        ("exp(-(x)", 4, "never closed"),
        ("x)", 2, "closes nothing"),
        ("0,5*x", 2, "Decimals take a point"),
        ("exp(0,5)", 1, "takes one argument, but was given 2"),
        ("max(x)", 1, "takes two arguments"),
        ("x²", 2, "Write ^2"),
        ("x > 0", 3, "step("),
        ("1e999", 1, "too large"),
        ("1 + max(i, x)", 5, "max takes real numbers"),
        ("x.real", 2, "'.' cannot stand here"),
        ("__import__('os')", 1, "'__import__' is unknown"),
    ],
)
def test_errors_name_the_position_and_the_cause(text, character, cause):
    with pytest.raises(ValueError, match=f"character {character}: .*{re.escape(cause)}"):
        Formula(text, ["x", "width"])(x=x)


ONLY_PYTHON = r"""
    0x10 | 1_000 | 1J | True | 'a' | f'{x}' | ... | ｘ | x[0] | x % 2 | x // 2 | x @ x | ~x | x == x
    | x # 1 | x; x | x \ | (x := 1) | () | (x,) | abs(x,) | abs(*x) | abs(x=1) | (abs)(x) | not x
    | abs(x)(x) | lambda: x | x if x else x | abs(x for x in x) | x * * 2
"""


@pytest.mark.parametrize("text", [text.strip() for text in ONLY_PYTHON.split("|")])
def test_what_only_python_would_take_is_refused(text):
    with pytest.raises(ValueError, match=r"^In the formula"):
        Formula(text, ["x"])


def test_names_and_numbers_are_read_as_they_are_written():
    # Python would take two of these for keywords, and the micro sign for a mu.
    values = {"lambda": 2, "None": 3, "\N{MICRO SIGN}": 5, "\N{GREEK SMALL LETTER MU}": 7, "_": 11}
    formula = Formula(" * ".join(values) + " + 010", list(values))
    assert (formula.names, formula(**values)) == (set(values), 2320)


@pytest.mark.parametrize("left", ["(", "abs("])
def test_nesting_is_limited(left):
    assert Formula(left * MAX_NESTING + "1" + ")" * MAX_NESTING, [])() == 1
    for depth in (MAX_NESTING + 1, 1900):
        with pytest.raises(ValueError, match=f"at most {MAX_NESTING} deep"):
            Formula(left * depth + "1" + ")" * depth, [])


@pytest.mark.parametrize(("link", "value"), [("1+", MAX_OPERATORS + 1), ("-", 1), ("1^", 1)])
def test_the_longest_chains_fit_the_stack_inside_the_deepest_brackets(link, value):
    def chain(count):
        return "abs(" * MAX_NESTING + link * count + "1" + ")" * MAX_NESTING

    assert Formula(chain(MAX_OPERATORS), [])() == value
    for count in (MAX_OPERATORS + 1, 4000):
        with pytest.raises(ValueError, match="at most 1,000 operators"):
            Formula(chain(count), [])


def test_length_is_limited():
    longest = "1".zfill(MAX_LENGTH)
    assert Formula(longest, [])() == 1
    with pytest.raises(ValueError, match="at most 10,000 characters"):
        Formula(longest + "1", [])


@seeded
@given(st.lists(st.sampled_from(["x", "-x", "two", "-two"]), min_size=1, max_size=6), st.data())
def test_precedence_is_that_of_python(operands, data):
    symbols = st.sampled_from(["+", "-", "*", "/", "**"])
    text = "".join(operand + data.draw(symbols) for operand in operands) + "x"
    values = {"x": x, "two": np.float64(2)}
    with np.errstate(all="ignore"):
        expected = eval(text, dict(values))
    actual = Formula(text.replace("**", "^"), list(values))(**values)
    np.testing.assert_allclose(actual, expected, rtol=1e-12)


pieces = st.sampled_from([*"xie019.+-*/^(), ", "1e308", "max(", "step(", "sech(", "log("])


@seeded
@given(st.text(max_size=20) | st.lists(pieces, max_size=12).map("".join))
def test_any_text_gives_numbers_or_a_clear_error(text):
    try:
        outcome = Formula(text, ["x"])(x=x).dtype.name
    except ValueError as error:
        outcome = str(error)
    assert outcome.startswith(("float64", "complex128", "In the formula"))
