"""Compiling the loops that the host drives."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# XLA keeps to 256-bit vectors unless told. Where the CPU has no wider ones, this changes nothing.
_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}


def tuned_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`jax.jit` with the compiler's best options, which only an outermost call can have."""
    jitted = functools.cache(lambda: jax.jit(function, compiler_options=_options(), **settings))
    return functools.wraps(function)(lambda *arguments: jitted()(*arguments))


@functools.cache
def _options() -> dict[str, Any] | None:
    try:
        jax.jit(lambda: None).lower().compile(_OPTIONS)
    except jax.errors.JaxRuntimeError:
        # A later XLA may not know them.
        return None
    return _OPTIONS
