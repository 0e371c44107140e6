"""Hints to XLA's CPU compiler. They change the speed, and nothing else."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from logkg_jax.base.arrays import Tree

# Up to this many points, threads cost more in handing work over than they save.
SMALL = 2**17

_OPTIONS: dict[str, Any] = {
    # XLA keeps to 256-bit vectors unless told. Where the CPU has no wider ones, this does nothing.
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# JAX 0.12 takes any loop with a barrier in it for small, and gives it one thread.
_LARGE_OPTIONS = {**_OPTIONS, "xla_disable_hlo_passes": "small-while-loop-hoisting"}

# The mark that XLA gives to the loops that it finds small. JAX 0.12 gives it to ours unasked, and
# 0.10 only below 1 kB. It is undocumented, so no other release is given it by hand.
_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}
_NEEDS_THE_MARK = jax.__version_info__[:2] == (0, 10)


def tuned_jit(function: Callable[..., Any], **settings: Any) -> Callable[[int], Callable[..., Any]]:
    """From a number of points to `jax.jit(function)` with the best options for them.

    Only an outermost call can have options.
    """

    @functools.cache
    def jitted(is_large: bool) -> Callable[..., Any]:
        options = _LARGE_OPTIONS if is_large else _OPTIONS
        return jax.jit(function, compiler_options=options if _has_options() else None, **settings)

    return lambda points: jitted(points > SMALL)


def stored(fields: Tree) -> Tree:
    """`fields`, computed once and not again in each of their users.

    JAX 0.10 fuses across a barrier, but never repeats a division, so real ones are divided by a
    hidden 1. Complex division would cost more than it saves.
    """

    def divided(x: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(x):
            return x
        return x / lax.optimization_barrier(jnp.ones((), x.dtype))

    return lax.optimization_barrier(jax.tree.map(divided, fields))


def in_one_kernel(loop: Callable[[], Any], wanted: bool) -> Any:
    """`loop()`, compiled if `wanted` into one function in place of a call for each operation.

    That is several times faster on small arrays. `loop` must be one JAX loop and nothing else, with
    no FFT, sum, matrix product or user's function, since XLA hands those to libraries. Under `vmap`
    or a derivative the mark can crash the compiler, so it is for concrete runs only.
    """
    if not wanted or jax.default_backend() != "cpu" or not _NEEDS_THE_MARK:
        return loop()
    # Marking the results marks just this call, and not those inside it.
    return jax.tree.map(lambda x: set_xla_metadata(x, **_ONE_KERNEL), jax.jit(lambda: loop())())


@functools.cache
def _has_options() -> bool:
    try:
        jax.jit(lambda: None).lower().compile(_LARGE_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return False
    return True
