"""Calls of compiled programs and of native code that Ctrl-C need not wait for."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from jax.stages import Wrapped

from logkg_jax.base.closure import Closure
from logkg_jax.base.modes import standard_promotion

_Value = TypeVar("_Value")


def may_call_python(*trees: Any) -> bool:
    """Whether a user's function in them may hold a callback, such as `jax.debug.print`."""
    nodes = jax.tree.leaves(trees, is_leaf=lambda node: isinstance(node, Closure))
    return any(isinstance(x, Closure) and not x.program.fingerprint.is_complete for x in nodes)


def dispatch(compiled: Wrapped, arguments: tuple[Any, ...], calls_python: bool) -> Any:
    """`compiled(*arguments)`, without a wait that Ctrl-C cannot end.

    A call returns before its run is done, unless the program has a callback. Only such a program
    gets a thread, which would slow a small fit down.
    """
    if not calls_python:
        return compiled(*arguments)
    # If the thread compiled it, it would go on to start the run after Ctrl-C.
    compiled.lower(*arguments).compile()
    device = jax.config.jax_default_device

    def call() -> Any:
        # The caller may have set these for its own thread alone.
        with jax.enable_x64(True), jax.default_device(device):
            return compiled(*arguments)

    return in_thread(call)


def in_thread(work: Callable[[], _Value]) -> _Value:
    """`work()`, in a thread of its own, so that Ctrl-C need not wait for native code to return."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(standard_promotion(work))
    pool.shutdown(wait=False)
    return future.result()
