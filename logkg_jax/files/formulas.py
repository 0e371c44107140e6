"""Formulas such as `exp(-x^2/2)`, for run files. They are never run as code."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from logkg_jax.base.arguments import instance, must_be
from logkg_jax.base.arrays import Numeric, is_traced, namespace, plain
from logkg_jax.files.formula_functions import Operation
from logkg_jax.files.formula_parser import Instruction, mistake, parse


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
        instance("a formula", text, str, "a string")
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
                stack.append(plain(self._result(instruction, stack, inputs)))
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
