"""What tells one traced program from another, in its values and in its derivatives.

A program's text does not: it leaves out the arrays of nested calls, the Python behind a callback,
and the rules for derivatives. So every step is read here, and whatever cannot be read makes the
program equal only to one that holds the very same object.
"""

import dataclasses
import enum
import hashlib
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jax.sharding import Mesh

_JAX = Path(jax.__file__).parent
_PLAIN = (type(None), int, float, complex, str, bytes, np.generic, np.dtype, enum.Enum)
# Functions that add nothing to the steps beside them: the source of a reduction's own program,
# a choice of what to store, and this package's rules, which differentiate the equation just solved.
_REDUNDANT = {("reduce", "computation"), ("remat2", "policy"), ("with_derivative", "rule")}


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """Programs with equal fingerprints have the same values and derivatives.

    Attributes:
        digest: A hash of all that can be read. It is the same in another process.
        objects: The primitives and their other settings, which compare as they do in JAX.
        is_complete: Whether the digest tells all, as it does unless the program calls other code.
    """

    digest: bytes
    objects: tuple[Hashable, ...] = dataclasses.field(hash=False, repr=False)
    is_complete: bool

    @classmethod
    def of(cls, jaxpr: Jaxpr) -> "Fingerprint":
        """The fingerprint of `jaxpr`, without the values of its own constants."""
        reader = _Reader()
        digest = hashlib.sha256(reader.steps(jaxpr).encode()).digest()
        return cls(digest, tuple(reader.objects), reader.is_complete)


class _Reader:
    """Turns programs into text. `rules` are those inside whose derivatives it is reading."""

    def __init__(self, rules: tuple[str, ...] = ()) -> None:
        self.objects: list[Hashable] = []
        self.is_complete, self.has_arrays = True, False
        self._rules = rules
        self._nested: dict[int, str] = {}

    def steps(self, jaxpr: Jaxpr) -> str:
        numbers: dict[Any, int] = {}

        def new(variables: Any) -> list[str]:
            for variable in variables:
                numbers[variable] = len(numbers)
            return [repr(variable.aval) for variable in variables]

        def known(operands: Any) -> list[Any]:
            return [
                (x.aval, _hashed(x.val)) if isinstance(x, Literal) else numbers[x] for x in operands
            ]

        lines: list[Any] = [new(jaxpr.constvars), new(jaxpr.invars)]
        for step in jaxpr.eqns:
            lines.append((self._operation(step), known(step.invars), new(step.outvars), step.ctx))
        return repr([*lines, known(jaxpr.outvars)])

    def _operation(self, step: JaxprEqn) -> list[str]:
        name = step.primitive.name
        self.objects.append(step.primitive)
        self.is_complete &= name != "ffi_call"
        settings = {key: x for key, x in step.params.items() if (name, key) not in _REDUNDANT}
        if name == "custom_jvp_call" and (rule := self._rule_of_jax(step)):
            settings["jvp_jaxpr_fun"] = rule
        return [name, *(f"{key}={self._setting(settings[key])}" for key in sorted(settings))]

    def _setting(self, value: Any) -> str:
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, Jaxpr | ClosedJaxpr):
            if id(value) not in self._nested:
                arrays = getattr(value, "consts", [])
                self.has_arrays |= bool(arrays)
                text = self.steps(getattr(value, "jaxpr", value)) + repr([*map(_hashed, arrays)])
                self._nested[id(value)] = hashlib.sha256(text.encode()).hexdigest()
            return self._nested[id(value)]
        if isinstance(value, tuple | list):
            return f"({', '.join(map(self._setting, value))})"
        self.objects.append(value)
        # A mesh is callable only as a decorator.
        is_code = callable(value) and not isinstance(value, Mesh)
        if is_code or hasattr(value, "call_wrapped") or " at 0x" in repr(value):
            self.is_complete = False
            return type(value).__name__
        return repr(value)

    def _rule_of_jax(self, step: JaxprEqn) -> str | None:
        """The text of a derivative rule that is JAX's own, such as that of `relu`.

        Such a rule is a new object in every trace, and may wrap a user's function, so its program
        is read. Where it calls itself it adds nothing new; of a user's rule that is never sure.
        """
        sources = (step.params["call_jaxpr"].jaxpr, step.params["jvp_jaxpr_fun"])
        if not all(Path(x.debug_info.func_filename or "").is_relative_to(_JAX) for x in sources):
            return None
        rule = " ".join(x.debug_info.func_src_info for x in sources).replace(str(_JAX), "")
        if rule in self._rules:
            return rule
        try:
            derivative = _derivative(step)
        except Exception:  # Whatever it is, it is for those who differentiate to see.
            return None
        reader = _Reader((*self._rules, rule))
        text = reader._setting(derivative)
        # A rule's arrays cannot be copied, and might change before it is used.
        return text if reader.is_complete and not reader.has_arrays else None


def _derivative(step: JaxprEqn) -> ClosedJaxpr:
    """The program of one step's tangents."""
    types: list[Any] = [x.aval for x in step.invars]
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types]
    moving = [i for i, x in enumerate(shapes) if jnp.issubdtype(x.dtype, jnp.inexact)]

    def tangents(operands: list[Any], changes: dict[int, Any]) -> Any:
        def apply(moved: dict[int, Any]) -> Any:
            merged = [moved.get(i, x) for i, x in enumerate(operands)]
            return step.primitive.bind(*merged, **step.primitive.get_bind_params(step.params))

        return jax.jvp(apply, ({i: operands[i] for i in moving},), (changes,))

    return jax.make_jaxpr(tangents)(shapes, {i: shapes[i] for i in moving})


def is_key(value: Any) -> bool:
    """Whether it is an array of JAX's random keys, which NumPy cannot hold."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _hashed(value: Any) -> str:
    with jax.ensure_compile_time_eval():
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    return hashlib.sha256(array.tobytes()).hexdigest()
