"""Sharing a kernel's work among threads, which it borrows from XLA's pool.

The caller takes every task that no helper has begun, so a busy pool cannot block it. A helper stays
for the next pass, since waking one takes as long as a pass over 10⁴ points. It may start long after
the call is over, so what they share is on the heap, and its last user frees it.
"""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence

from logkg_jax.base.arguments import integer, must_be
from logkg_jax.fused.llvm import Function, Index, Module, Value
from logkg_jax.fused.runtime import FRAME, call_api, is_null

THREADS_SYMBOL = "logkg_threads"
_MOST_THREADS = 4096
# After so many tries, a waiting caller yields its core, and an idle helper leaves.
_SPINS = 200_000
# The words that are shared. Tasks are counted on from pass to pass, and `_FIRST` is this one's 0.
_FUNCTION, _RECORD, _FIRST, _POSTED, _BEGUN, _DONE, _USERS, _IS_OVER = _WORDS = range(8)


def set_num_threads(count: int | None) -> None:
    """Set how many threads the fused engine uses from now on. No result depends on it.

    Args:
        count: `None` restores the default: the variable `LOGKG_NUM_THREADS` if it is set, and
            otherwise the number of cores on which the process may run.
    """
    count = _default_threads() if count is None else integer("count", count, at_least=1)
    thread_count().value = min(count, _MOST_THREADS)


@functools.cache
def thread_count() -> ctypes.c_int64:
    """The number that every kernel reads when it starts."""
    return ctypes.c_int64(_default_threads())


def _default_threads() -> int:
    if text := os.environ.get("LOGKG_NUM_THREADS"):
        if not text.isdecimal() or int(text) < 1:
            raise ValueError(must_be("LOGKG_NUM_THREADS", "a whole number, at least 1", text))
        return min(int(text), _MOST_THREADS)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads_in(f: Function) -> Value:
    """That number, inside a kernel."""
    f.module.declarations[f"@{THREADS_SYMBOL} = external global i64"] = None
    return Value(f, "ptr", f"@{THREADS_SYMBOL}").load()


def new_team(frame: Value) -> Value:
    """A record of the call's frame and of what its helpers share, once there are any."""
    return frame.function.record([frame, 0])


def dismiss(team: Value) -> None:
    """Let the helpers go."""
    shared = team.at(1).load("ptr")
    with team.function.when(~is_null(shared)):
        fetch_and_add(shared.at(_IS_OVER), 1)
        _release(shared)


def in_parallel(
    team: Value, tasks: Value, values: Sequence[Value], task: Callable[..., None]
) -> None:
    """`task(index, *values)` for each index below `tasks`. Calls nest only around one task."""
    f = team.function
    g = Function(f.module, ["ptr", "i64"])
    task(g.arguments[1], *g.received(g.arguments[0], values))
    function, record = f.module.define(g, "noinline"), f.record(values)
    f.call("void", _share_out(f.module), team, function, record, tasks)


def fetch_and_add(address: Value, change: Index) -> Value:
    """What a counter was, which is changed as one step for all threads."""
    f = address.function
    return f.emit("i64", f"atomicrmw add {address}, {f.index(change)} seq_cst")


def _share_out(module: Module) -> Value:
    f = Function(module, ["ptr", "ptr", "ptr", "i64"])
    team, function, record, tasks = f.arguments
    with f.when((tasks > 1) & is_null(team.at(1).load("ptr"))):
        team.at(1).store(shared := f.call("ptr", "calloc", len(_WORDS), 8))
        with f.when(~is_null(shared)):
            shared.at(_USERS).store(1)
    frame, shared = team.load("ptr"), team.at(1).load("ptr")
    with f.when((tasks < 2) | is_null(shared)):
        with f.each(0, tasks) as index:
            f.call("void", function, record, index)
        f.do("ret void")

    # The caller keeps task 0, and with it the same part of a field in its cache at every pass.
    f.record([function, record, _read(shared, _POSTED) - 1], shared)
    fetch_and_add(shared.at(_POSTED), tasks - 1)
    with f.each(_read(shared, _USERS), tasks):
        fetch_and_add(shared.at(_USERS), 1)
        arguments = [frame.at(FRAME["ctx"]).load("ptr"), _helper(module), shared]
        error = call_api(frame, "XLA_FFI_ThreadPool_Schedule", "ptr", arguments)
        with f.when(~is_null(error)):
            call_api(frame, "XLA_FFI_Error_Destroy", "void", [error])
            fetch_and_add(shared.at(_USERS), -1)
    f.call("void", function, record, 0)
    idle = f.variable(0)
    with f.as_long_as(lambda: _read(shared, _DONE) < _read(shared, _POSTED)):
        _try_a_task(shared, idle)
        with f.when(idle.load() > _SPINS):
            f.call("i32", "sched_yield")
    return module.define(f, "noinline")


def _helper(module: Module) -> Value:
    f = Function(module, ["ptr"])
    (shared,), idle = f.arguments, f.variable(0)
    with f.as_long_as(lambda: _read(shared, _IS_OVER).equals(0) & (idle.load() < _SPINS)):
        _try_a_task(shared, idle)
    _release(shared)
    return module.define(f, "noinline")


def _try_a_task(shared: Value, idle: Value) -> None:
    """A pass does not end before all its tasks, so whoever has won one reads that pass's words."""
    f, begun = shared.function, _read(shared, _BEGUN)
    idle.store(idle.load() + 1)
    with f.when(begun < _read(shared, _POSTED)):
        claim = f"cmpxchg {shared.at(_BEGUN)}, {begun}, {begun + 1} seq_cst seq_cst"
        with f.when(f.emit("i1", f"extractvalue {f.emit('{i64, i1}', claim)}, 1")):
            function, record = (shared.at(word).load("ptr") for word in (_FUNCTION, _RECORD))
            f.call("void", function, record, begun - shared.at(_FIRST).load())
            fetch_and_add(shared.at(_DONE), 1)
            idle.store(0)


def _read(shared: Value, word: int) -> Value:
    return shared.function.emit("i64", f"load atomic i64, {shared.at(word)} acquire, align 8")


def _release(shared: Value) -> None:
    with shared.function.when(fetch_and_add(shared.at(_USERS), -1).equals(1)):
        shared.function.call("void", "free", shared)
