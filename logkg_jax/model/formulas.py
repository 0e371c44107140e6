"""Formulas such as `exp(-x^2/2)`. Python's parser finds their structure, but never runs them."""

import ast
import itertools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from logkg_jax.base.arguments import check_type, must_be
from logkg_jax.base.arrays import Numeric, is_traced, namespace, to_scalar
from logkg_jax.base.errors import suggestion

MAX_LENGTH = 10_000
# Python's parser recurses for each operator, and gives up near 3000 of them or 200 brackets.
MAX_OPERATORS = 1000
MAX_NESTING = 50

CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e, "i": 1j, "j": 1j}
NAME = re.compile(r"[^\W\d²³][^\W²³]*")

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?:[ij](?!\w))?)"
    rf"|(?P<name>{NAME.pattern})"
    r"|(?P<symbol>\*\*|\S)"
)
_SPELLINGS = {"**": "^", "−": "-", "×": "*", "·": "*"}
_OPERATOR_SYMBOLS = ("+", "-", "*", "/", "^")
_ADVICE = {
    "²": "Write ^2.",
    "³": "Write ^3.",
    "|": "Write abs(x) for |x|.",
    "=": "Give only the right-hand side.",
    **dict.fromkeys("[]{}", "Use round brackets."),
    **dict.fromkeys("<>", "Write step(x - 1) for x > 1."),
}


class _Operation(NamedTuple):
    """A function of NumPy or traced arrays."""

    apply: Callable[..., Any]
    arguments: int = 1
    real_only: bool = False


def _from_numpy(name: str, arguments: int = 1, *, real_only: bool = False) -> _Operation:
    """The function that NumPy and JAX both call `name`."""
    return _Operation(lambda *xs: getattr(namespace(xs), name)(*xs), arguments, real_only)


def _power(base: Any, exponent: Any) -> Any:
    # A whole power is a product, whose derivatives of every order are finite at 0.
    if is_traced(base) and isinstance(exponent, float) and exponent in range(-64, 65):
        return base ** int(exponent)
    return namespace(base, exponent).power(base, exponent)


def _sech(z: Any) -> Any:
    # 1/cosh overflows in the tails of a wide box, and its derivative there is NaN.
    xp = namespace(z)
    decay = xp.exp(xp.where(np.real(z) < 0, z, -z))
    return 2 * decay / (1 + decay * decay)


def _step(x: Any) -> Any:
    return (1 + namespace(x).sign(x)) / 2


_OPERATORS: dict[type[ast.AST], _Operation] = {
    ast.UAdd: _Operation(lambda x: x),
    ast.USub: _from_numpy("negative"),
    ast.Add: _from_numpy("add", 2),
    ast.Sub: _from_numpy("subtract", 2),
    ast.Mult: _from_numpy("multiply", 2),
    ast.Div: _from_numpy("divide", 2),
    ast.Pow: _Operation(_power, 2),
}

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_OTHERS = ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "sign")
_OF_COMPLEX_NUMBERS = ("real", "imag", "conj", "angle")

FUNCTIONS = {
    **{name: _from_numpy(name) for name in (*_TRIGONOMETRIC, *_OTHERS, *_OF_COMPLEX_NUMBERS)},
    **{arc + name: _from_numpy("arc" + name) for arc in ("arc", "a") for name in _TRIGONOMETRIC},
    **dict.fromkeys(("arctan2", "atan2"), _from_numpy("arctan2", 2, real_only=True)),
    "ln": _from_numpy("log"),
    "sech": _Operation(_sech),
    "step": _Operation(_step, real_only=True),
    "floor": _from_numpy("floor", real_only=True),
    "ceil": _from_numpy("ceil", real_only=True),
    "min": _from_numpy("minimum", 2, real_only=True),
    "max": _from_numpy("maximum", 2, real_only=True),
}


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


class _Node(NamedTuple):
    """A number, the name of a variable, or an operation on `arity` operands."""

    meaning: complex | str | _Operation
    arity: int
    token: _Token


class Formula:
    """A function given as text: `Formula("a * sech(x)", ["x", "a"])(x=x, a=2)`.

    All arithmetic is in floating point. Overflow gives infinity, and the root or logarithm of a
    negative real number NaN, with no warning: the caller knows what to call the result.

    Args:
        text: The formula.
        variables: The names that it may use. They hide constants of the same name.

    Attributes:
        names: The variables that it does use.
    """

    def __init__(self, text: str, variables: Sequence[str]) -> None:
        check_type("a formula", text, str, "a string")
        self.text, self.variables = text, tuple(variables)
        if isinstance(variables, str) or not all(isinstance(name, str) for name in self.variables):
            raise TypeError(must_be("variables", "a sequence of names", variables))
        self._nodes = self._parse(_tokenize(text))
        self.names = frozenset(n.meaning for n in self._nodes if isinstance(n.meaning, str))

    def __call__(self, /, **values: Any) -> Numeric:
        """The value, in the shape to which the variables in `names` broadcast.

        It is traced if any of those is, and otherwise NumPy's. Other variables may be left out.
        """
        if not self.names <= values.keys() <= set(self.variables):
            needed, given = sorted(self.names), sorted(values)
            raise TypeError(f"The formula {self.text!r} needs {needed}, but was given {given}.")
        # Python's scalars, unlike NumPy's, leave single precision as it is.
        inputs = {name: to_scalar(_floating(values[name])) for name in self.names}
        results: list[Any] = []
        for meaning, arity, token in self._nodes:
            if isinstance(meaning, _Operation):
                results[-arity:] = [self._apply(meaning, results[-arity:], token)]
            else:
                results.append(inputs[meaning] if isinstance(meaning, str) else meaning)
        (result,) = results
        return result if is_traced(result) else np.asarray(result)[()]

    def _apply(self, operation: _Operation, operands: list[Any], token: _Token) -> Any:
        if operation.real_only and any(map(np.iscomplexobj, operands)):
            cause = f"{token.text} takes real numbers. Use real(...) or abs(...) inside it."
            raise self._error(token, cause)
        with np.errstate(all="ignore"):
            result = to_scalar(operation.apply(*operands[:2]))
            for further in operands[2:]:  # Of min or max.
                result = to_scalar(operation.apply(result, further))
        return result

    def _parse(self, tokens: list[_Token]) -> list[_Node]:
        """The syntax tree with each node after its operands, so that nothing need recurse."""
        meanings = self._check_tokens(tokens)
        # Python sees `_` for each number and name, so its keywords, its literals and its Unicode
        # normalisation play no part. Each token takes three columns, which lead back to it.
        words = [token.text if token.kind == "symbol" else "_" for token in tokens[:-1]]
        source = "".join(word.replace("^", "**").ljust(3) for word in words)
        try:
            pending = [ast.parse(source, mode="eval").body]
        except SyntaxError as error:
            # Each token suits its neighbours, so only a bracket can be at fault.
            bracket = tokens[(error.offset or 0) // 3]
            fault = "is never closed" if bracket.text == "(" else "closes nothing"
            raise self._error(bracket, f"this {bracket.text!r} {fault}.") from None

        nodes = []
        while pending:
            node = pending.pop()
            token = tokens[node.col_offset // 3]
            match node:
                case ast.Name():
                    meaning, operands = meanings[token], []
                case ast.UnaryOp(operator, operand):
                    meaning, operands = _OPERATORS[type(operator)], [operand]
                case ast.BinOp(left, operator, right):
                    meaning, operands = _OPERATORS[type(operator)], [left, right]
                case ast.Call(ast.Name(), operands):
                    meaning = self._function(token, len(operands))
                case ast.Tuple([_, second, *_]):
                    comma = next(t for t in tokens[second.col_offset // 3 :: -1] if t.text == ",")
                    cause = "',' cannot stand here. Decimals take a point, as in 0.5."
                    raise self._error(comma, cause)
                case _:
                    raise self._error(token, "this is no part of a formula.")
            nodes.append(_Node(meaning, len(operands), token))
            pending += operands
        return nodes[::-1]

    def _check_tokens(self, tokens: list[_Token]) -> dict[_Token, complex | str | _Operation]:
        """What the numbers and variables mean. Python could not say what is wrong in our terms."""
        meanings: dict[_Token, complex | str | _Operation] = {}
        wants_operand = True
        for token, following in itertools.pairwise([*tokens, tokens[-1]]):
            advice = _ADVICE.get(token.text, "")
            if not wants_operand:
                if token.kind == "symbol" and token.text not in (*_OPERATOR_SYMBOLS, ",", ")"):
                    raise self._error(token, f"{token.text!r} cannot stand here. {advice}")
                wants_operand = token.text != ")"
            elif token.kind in ("number", "name"):
                wants_operand = token.text in FUNCTIONS and following.text == "("
                if not wants_operand:
                    meanings[token] = self._meaning(token, following)
            elif token.text not in ("(", "+", "-"):
                found = repr(token.text) if token.text else "the end"
                cause = f"expected a number, a name or '(', but found {found}. {advice}"
                raise self._error(token, cause)
            if not wants_operand and (
                following.kind in ("number", "name") or following.text == "("
            ):
                left = "(...)" if token.text == ")" else token.text[-40:]
                right = "(...)" if following.text == "(" else following.text[:40]
                cause = f"an operator is missing. To multiply, write {left}*{right}."
                raise self._error(following, cause)
        return meanings

    def _meaning(self, token: _Token, following: _Token) -> complex | str:
        name, known = token.text, [*self.variables, *CONSTANTS]
        if token.kind == "number":
            return self._number(token)
        if name in known:
            return name if name in self.variables else CONSTANTS[name]
        if name in FUNCTIONS:
            raise self._error(token, f"{name} is a function. Write {name}(...).")
        if len(name) == 2 and set(name) <= set(known):
            advice = f" Did you mean {name[0]}*{name[1]}?"
        elif following.text == "(":
            known = sorted(FUNCTIONS)
            advice = suggestion(name, known) or f" The functions are {', '.join(known)}."
        else:
            advice = suggestion(name, known) or f" The names here are {', '.join(known)}."
        raise self._error(token, f"{name[:40]!r} is unknown.{advice}")

    def _number(self, token: _Token) -> complex:
        digits, suffix = token.text.rstrip("ij"), token.text[-1]
        if suffix in self.variables:
            raise self._error(token, f"{suffix} is a variable. Write {digits}*{suffix}.")
        if math.isinf(float(digits)):
            raise self._error(token, "this number is too large for floating point.")
        return complex(0, float(digits)) if suffix in "ij" else float(digits)

    def _function(self, name: _Token, given: int) -> _Operation:
        function = FUNCTIONS[name.text]
        if given == function.arguments or (name.text in ("min", "max") and given > 2):
            return function
        wanted = "one argument" if function.arguments == 1 else "two arguments"
        raise self._error(name, f"{name.text} takes {wanted}, but was given {given}.")

    def _error(self, token: _Token, cause: str) -> ValueError:
        """An error that shows the formula around `token`."""
        start, stop = max(0, token.start - 40), token.start + 40
        before, after = "…" if start else "", "…" if stop < len(self.text) else ""
        excerpt = before + self.text[start:stop] + after
        place = f"In the formula {excerpt!r}, at character {token.start + 1}"
        return ValueError(f"{place}: {cause.rstrip()}")


def _tokenize(text: str) -> list[_Token]:
    """The tokens of a formula that is within the limits, and one more for its end."""
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"A formula may have at most {MAX_LENGTH:,} characters, but had {len(text):,}."
        )
    tokens = [
        _Token(str(match.lastgroup), _SPELLINGS.get(match[0], match[0]), match.start())
        for match in _TOKEN.finditer(text)
    ]
    if (count := sum(token.text in _OPERATOR_SYMBOLS for token in tokens)) > MAX_OPERATORS:
        raise ValueError(
            f"A formula may have at most {MAX_OPERATORS:,} operators, but had {count:,}."
        )
    depths = itertools.accumulate({"(": 1, ")": -1}.get(token.text, 0) for token in tokens)
    if max(depths, default=0) > MAX_NESTING:
        raise ValueError(f"A formula's brackets may be nested at most {MAX_NESTING} deep.")
    return [*tokens, _Token("end", "", len(text))]


def _floating(value: Any) -> Numeric:
    array = namespace(value).asarray(value)
    return array if array.dtype.kind in "fc" else array.astype(float)
