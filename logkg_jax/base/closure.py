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


@dataclasses.dataclass(frozen=True)
class _Program:
    fingerprint: bytes
    code: Any
    output: Any
    structure: Any = dataclasses.field(compare=False)


class Closure(eqx.Module):
    """`function`, fixed as it behaves now on arguments shaped like `examples`."""

    captured: list[Any]
    program: _Program = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        converted = eqx.filter_closure_convert(lambda *args: function(*args), *examples)
        self.captured, structure = jax.tree.flatten(converted)
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(x.dtype)),
            (self.captured, examples),
        )
        call = jax.jit(lambda leaves, args: jax.tree.unflatten(structure, leaves)(*args))
        lowered = call.lower(*shapes)
        self.program = _Program(
            fingerprint=hashlib.sha256(lowered.as_text().encode()).digest(),
            code=getattr(function, "__code__", type(function)),
            output=lowered.out_tree,
            structure=structure,
        )

    def __call__(self, *args: Any) -> Any:
        return jax.tree.unflatten(self.program.structure, self.captured)(*args)
