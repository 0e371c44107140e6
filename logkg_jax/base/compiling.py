"""Hints to XLA's CPU compiler. They change the speed, and nothing else."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from logkg_jax.base.arrays import Tree
from logkg_jax.base.platforms import by_platform

_VECTORS = np.show_config("dicts").get("SIMD Extensions", {}).get("found", [])

# Up to this many points, threads cost more in handing work over than they save. With AVX-512 the
# work is done sooner, so that holds for longer.
SMALL = 2**17 if {"AVX512F", "X86_V4"} & set(_VECTORS) else 30_000

_OPTIONS: dict[str, Any] = {
    # XLA keeps to 256-bit vectors unless told. Where the CPU has no wider ones, this does nothing.
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# XLA may take any loop with a barrier in it for small, and give it one thread.
_LARGE_OPTIONS = {**_OPTIONS, "xla_disable_hlo_passes": "small-while-loop-hoisting"}


def tuned_jit(function: Callable[..., Any], **settings: Any) -> Callable[[int], Callable[..., Any]]:
    """From a number of points to `jax.jit(function)` with the best options for them.

    Only an outermost call can have options.
    """

    @functools.cache
    def jitted(is_large: bool) -> Callable[..., Any]:
        options = _LARGE_OPTIONS if is_large else _OPTIONS
        return jax.jit(function, compiler_options=options, **settings)

    return lambda points: jitted(points > SMALL)


def materialize(fields: Tree) -> Tree:
    """`fields`, on a CPU computed once and not again in each of their users.

    XLA may fuse across a barrier, but never repeats a division. So real ones are divided by an
    array that XLA cannot know to be 1. Complex division would cost more than it saves.
    """

    def divided(x: jax.Array) -> jax.Array:
        return x if jnp.iscomplexobj(x) else x / jnp.where(jnp.isnan(x), x, 1)

    def stored() -> Tree:
        return lax.optimization_barrier(jax.tree.map(divided, fields))

    return by_platform(cpu=stored, accelerator=lambda: fields)
