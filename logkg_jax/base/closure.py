"""A user's function as a pytree, so that compiled code is reused exactly when that is right.

As a static argument of `jit`, a fresh lambda compiles again, a function that reads a changed
global gives stale numbers, and one that closes over a traced value leaks it. So the function is
traced anew each time. Its numbers become leaves, and its program is compared by content.
"""

import contextlib
import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun


@dataclasses.dataclass(frozen=True)
class _Program:
    fingerprint: bytes
    code: Any
    output: Any
    call: Callable[[list[Any], tuple], Any] = dataclasses.field(compare=False)


class Closure(eqx.Module):
    """`function`, fixed as it behaves now on arguments shaped like `examples`."""

    captured: list[Any]
    program: _Program = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        traced, result = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
        jaxpr, literals = _with_literals_as_arguments(traced.jaxpr)
        self.captured = [*traced.consts, *literals]
        arrays, output = len(traced.consts), jax.tree.structure(result)

        def call(captured: list[Any], args: tuple) -> Any:
            evaluate = jaxpr_as_fun(ClosedJaxpr(jaxpr, captured[:arrays]))
            return jax.tree.unflatten(output, evaluate(*jax.tree.leaves(args), *captured[arrays:]))

        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(x.dtype)),
            (self.captured, examples),
        )
        lowered = jax.jit(call).lower(*shapes)
        self.program = _Program(
            fingerprint=hashlib.sha256(lowered.as_text().encode()).digest(),
            code=getattr(function, "__code__", type(function)),
            output=output,
            call=call,
        )

    def __call__(self, *args: Any) -> Any:
        return self.program.call(self.captured, args)


@contextlib.contextmanager
def must_trace(name: str) -> Iterator[None]:
    """Say in a user's terms why JAX cannot trace their function."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} must be a function that JAX can trace. Use jax.numpy in place of numpy, math "
            "and float(), and jnp.where, & and | in place of if, and and or."
        ) from error


def _with_literals_as_arguments(jaxpr: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    """Functions that differ only in a number then share one program, and can be batched."""

    def is_number(operand: Any) -> bool:
        return isinstance(operand, Literal) and np.asarray(operand.val).dtype.kind in "fc"

    def is_lifted(step: Any, operand: Any) -> bool:
        # A traced exponent has a NaN derivative at a negative base.
        return is_number(operand) and step.primitive.name != "pow"

    lifted: list[Any] = [x for step in jaxpr.eqns for x in step.invars if is_lifted(step, x)]
    lifted += filter(is_number, jaxpr.outvars)
    values = [np.array(x.val, x.aval.dtype) for x in lifted]
    names = jax.make_jaxpr(lambda *_: None)(*values).jaxpr.invars
    unused = iter(names)
    steps = [
        step.replace(invars=[next(unused) if is_lifted(step, x) else x for x in step.invars])
        for step in jaxpr.eqns
    ]
    results = [next(unused) if is_number(x) else x for x in jaxpr.outvars]
    return jaxpr.replace(invars=[*jaxpr.invars, *names], eqns=steps, outvars=results), values
