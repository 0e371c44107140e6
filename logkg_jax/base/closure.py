"""A user's function as a pytree, so that compiled code is reused exactly when that is right.

As a static argument of `jit`, a fresh lambda compiles again, a function that reads a changed
global gives stale numbers, and one that closes over a traced value leaks it. So the function is
traced anew each time. What it closes over becomes leaves, and its program is compared by content.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun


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
        self.captured, jaxpr, output = list(traced.consts), traced.jaxpr, jax.tree.structure(result)

        def call(captured: list[Any], args: tuple) -> Any:
            leaves = jaxpr_as_fun(ClosedJaxpr(jaxpr, captured))(*jax.tree.leaves(args))
            return jax.tree.unflatten(output, leaves)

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
