"""Formulas such as `exp(-x^2/2)`. They are never run as code."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from logkg_jax.base.arguments import check_type, must_be
from logkg_jax.base.arrays import Numeric, is_traced, namespace, to_scalar
from logkg_jax.base.errors import nearest


class Operation(NamedTuple):
    """A function of NumPy or traced arrays."""

    apply: Callable[..., Any]
    arguments: int = 1
    real_only: bool = False


def _same_in_both(name: str, arguments: int = 1, *, real_only: bool = False) -> Operation:
    """The function that NumPy and JAX both call `name`."""
    return Operation(lambda *xs: getattr(namespace(xs), name)(*xs), arguments, real_only)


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


CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e, "i": 1j, "j": 1j}

NEGATIVE = _same_in_both("negative")
OPERATORS = {
    "+": _same_in_both("add", 2),
    "-": _same_in_both("subtract", 2),
    "*": _same_in_both("multiply", 2),
    "/": _same_in_both("divide", 2),
    "^": Operation(_power, 2),
}

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_OTHERS = ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "sign")
_OF_COMPLEX_NUMBERS = ("real", "imag", "conj", "angle")

FUNCTIONS = {
    **{name: _same_in_both(name) for name in (*_TRIGONOMETRIC, *_OTHERS, *_OF_COMPLEX_NUMBERS)},
    **{arc + name: _same_in_both("arc" + name) for arc in ("arc", "a") for name in _TRIGONOMETRIC},
    **dict.fromkeys(("arctan2", "atan2"), _same_in_both("arctan2", 2, real_only=True)),
    "ln": _same_in_both("log"),
    "sech": Operation(_sech),
    "step": Operation(_step, real_only=True),
    "floor": _same_in_both("floor", real_only=True),
    "ceil": _same_in_both("ceil", real_only=True),
    "min": _same_in_both("minimum", 2, real_only=True),
    "max": _same_in_both("maximum", 2, real_only=True),
}


MAX_LENGTH = 10_000
MAX_NESTING = 50

NAME = re.compile(r"[^\W\d²³][^\W²³]*")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?:[ij](?!\w))?)"
    rf"|(?P<name>{NAME.pattern})"
    r"|(?P<symbol>\*\*|\S)"
)
_TYPESET = {"**": "^", "−": "-", "×": "*", "·": "*"}
_ADVICE = {
    "²": "Write ^2.",
    "³": "Write ^3.",
    "|": "Write abs(x) for |x|.",
    "=": "Give only the right-hand side.",
    ",": "Decimals take a point, as in 0.5.",
    ")": "It closes nothing.",
    **dict.fromkeys("[]{}", "Use round brackets."),
    **dict.fromkeys("<>", "Write step(x - 1) for x > 1."),
}


class Token(NamedTuple):
    kind: str
    text: str
    start: int


class Instruction(NamedTuple):
    """Push a number, push a variable, or apply an operation to the top of the stack."""

    action: complex | str | Operation
    token: Token


def parse(text: str, variables: Sequence[str]) -> list[Instruction]:
    """The formula in postfix order, which can be evaluated without recursion."""
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"A formula may have at most {MAX_LENGTH:,} characters, but had {len(text):,}."
        )
    return _Parser(text, variables).formula()


def mistake(text: str, token: Token, cause: str) -> ValueError:
    """An error that shows the formula around `token`."""
    start, stop = max(0, token.start - 40), token.start + 40
    excerpt = "…" * (start > 0) + text[start:stop] + "…" * (stop < len(text))
    return ValueError(f"In the formula {excerpt!r}, at character {token.start + 1}: {cause}")


class _Parser:
    def __init__(self, text: str, variables: Sequence[str]) -> None:
        self.text, self.variables = text, variables
        self.tokens = [
            Token(str(match.lastgroup), _TYPESET.get(match[0], match[0]), match.start())
            for match in _TOKEN.finditer(text)
        ]
        self.tokens.append(Token("end", "", len(text)))
        self.taken = 0
        self.program: list[Instruction] = []

    @property
    def ahead(self) -> Token:
        return self.tokens[self.taken]

    def take(self, *texts: str) -> Token | None:
        if self.ahead.text not in texts:
            return None
        self.taken += 1
        return self.tokens[self.taken - 1]

    def formula(self) -> list[Instruction]:
        self.sum(depth=0)
        if self.ahead.kind != "end":
            raise self.unexpected()
        return self.program

    def sum(self, depth: int) -> None:
        self.chain(("+", "-"), self.product, depth)

    def product(self, depth: int) -> None:
        self.chain(("*", "/"), self.factor, depth)

    def chain(self, symbols: tuple[str, ...], operand: Callable[[int], None], depth: int) -> None:
        operand(depth)
        while symbol := self.take(*symbols):
            operand(depth)
            self.program.append(Instruction(OPERATORS[symbol.text], symbol))

    def factor(self, depth: int) -> None:
        if depth > MAX_NESTING:
            cause = f"brackets, signs and powers may be nested at most {MAX_NESTING} deep."
            raise mistake(self.text, self.ahead, cause)
        if sign := self.take("+", "-"):
            self.factor(depth + 1)
            if sign.text == "-":
                self.program.append(Instruction(NEGATIVE, sign))
            return
        self.atom(depth)
        if power := self.take("^"):
            self.factor(depth + 1)
            self.program.append(Instruction(OPERATORS["^"], power))

    def atom(self, depth: int) -> None:
        token = self.ahead
        if self.take("("):
            self.sum(depth + 1)
            self.close(token)
            return
        if token.kind not in ("number", "name"):
            found = repr(token.text) if token.text else "the end"
            advice = "" if token.text in (")", ",") else _ADVICE.get(token.text, "")
            cause = f"expected a number, a name or '(', but found {found}. {advice}"
            raise mistake(self.text, token, cause.rstrip())
        self.taken += 1
        if token.text in FUNCTIONS and (bracket := self.take("(")):
            self.call(token, bracket, depth + 1)
        else:
            value = self.number(token) if token.kind == "number" else self.named(token)
            self.program.append(Instruction(value, token))

    def call(self, name: Token, bracket: Token, depth: int) -> None:
        function, given = FUNCTIONS[name.text], 1
        self.sum(depth)
        while self.take(","):
            self.sum(depth)
            given += 1
        self.close(bracket)
        if name.text in ("min", "max") and given > 2:
            self.program += [Instruction(function, name)] * (given - 1)
        elif given == function.arguments:
            self.program.append(Instruction(function, name))
        else:
            wanted = "one argument" if function.arguments == 1 else "two arguments"
            raise mistake(self.text, name, f"{name.text} takes {wanted}, but was given {given}.")

    def close(self, bracket: Token) -> None:
        if self.ahead.kind == "end":
            raise mistake(self.text, bracket, "this '(' is never closed.")
        if not self.take(")"):
            raise self.unexpected()

    def number(self, token: Token) -> complex:
        digits, suffix = token.text.rstrip("ij"), token.text[-1]
        if suffix in self.variables:
            raise mistake(self.text, token, f"{suffix} is a variable. Write {digits}*{suffix}.")
        if math.isinf(float(digits)):
            raise mistake(self.text, token, "this number is too large for floating point.")
        return complex(0, float(digits)) if suffix in "ij" else float(digits)

    def named(self, token: Token) -> complex | str:
        name = token.text
        if name in self.variables:
            return name
        if name in CONSTANTS:
            return CONSTANTS[name]
        if name in FUNCTIONS:
            raise mistake(self.text, token, f"{name} is a function. Write {name}(...).")
        if self.ahead.text == "(":
            known = sorted(FUNCTIONS)
            choices = f"The functions are {', '.join(known)}."
        else:
            known = [*self.variables, *CONSTANTS]
            choices = f"The names here are {', '.join(known)}."
        if match := nearest(name, known):
            choices = f"Did you mean {match!r}?"
        if len(name) == 2 and set(name) <= {*self.variables, *CONSTANTS}:
            choices = f"Did you mean {name[0]}*{name[1]}?"
        raise mistake(self.text, token, f"{name[:40]!r} is unknown. {choices}")

    def unexpected(self) -> ValueError:
        """The error for what follows a complete term and cannot continue it."""
        before, token = self.tokens[self.taken - 1], self.ahead
        if token.kind == "symbol" and token.text != "(":
            cause = f"{token.text!r} cannot stand here. {_ADVICE.get(token.text, '')}"
        else:
            left = "(...)" if before.text == ")" else before.text[-40:]
            right = "(...)" if token.text == "(" else token.text[:40]
            cause = f"an operator is missing. To multiply, write {left}*{right}."
        return mistake(self.text, token, cause.rstrip())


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
        self._program = parse(text, self.variables)
        self.names = frozenset(action for action, _ in self._program if isinstance(action, str))

    def __call__(self, /, **values: Any) -> Numeric:
        """The value, in the shape to which the variables in `names` broadcast.

        It is traced if any of those is, and otherwise NumPy's. Other variables may be left out.
        """
        if not self.names <= values.keys() <= set(self.variables):
            needed, given = sorted(self.names), sorted(values)
            raise TypeError(f"The formula {self.text!r} needs {needed}, but was given {given}.")
        inputs = {name: _floating(values[name]) for name in self.names}
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for instruction in self._program:
                # Python's scalars, unlike NumPy's, leave single precision as it is.
                stack.append(to_scalar(self._result(instruction, stack, inputs)))
        (result,) = stack
        return result if is_traced(result) else np.asarray(result)[()]

    def _result(self, instruction: Instruction, stack: list[Any], inputs: dict[str, Any]) -> Any:
        action, token = instruction
        if not isinstance(action, Operation):
            return inputs[action] if isinstance(action, str) else action
        operands = [stack.pop() for _ in range(action.arguments)][::-1]
        if action.real_only and any(map(np.iscomplexobj, operands)):
            cause = f"{token.text} takes real numbers. Use real(...) or abs(...) inside it."
            raise mistake(self.text, token, cause)
        return action.apply(*operands)


def _floating(value: Any) -> Numeric:
    array = namespace(value).asarray(value)
    return array if array.dtype.kind in "fc" else array.astype(float)
