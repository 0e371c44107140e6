"""What a kernel needs from XLA: its arguments, its threads, and a way to report an error.

This is XLA's foreign function interface, whose C structures are in `xla/ffi/api/c_api.h` under
`jax.ffi.include_dir()`. Their fields are given here as counts of 8-byte words.
"""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence

from logkg_jax.base.arguments import integer, must_be
from logkg_jax.fused.llvm import Function, Index, Module, Value

FRAME = {"extension_start": 1, "api": 2, "ctx": 3, "args.args": 9, "rets.rets": 14}
BUFFER = {"data": 3, "rank": 4, "dims": 5}
EXTENSION = {"extension_base.type": 1, "metadata": 3}
METADATA = {"api_version": 1, "api_version.major_version": 3, "traits": 4}
API = {"XLA_FFI_Error_Create": 6, "XLA_FFI_Error_Destroy": 8, "XLA_FFI_ThreadPool_Schedule": 17}
_METADATA_EXTENSION, _RESOURCE_EXHAUSTED = 1, 8
# The oldest that has all of the above. XLA keeps a version working for at least a year.
_API_VERSION = (0, 2)

THREADS_SYMBOL = "logkg_threads"
# A thread that waits for another gives up its core after so many tries.
_SPINS = 20_000
_MOST_THREADS = 4096
# The words of a job: its function and record, and the counts of tasks, begun, done, and users.
_FUNCTION, _RECORD, _TASKS, _BEGUN, _DONE, _USERS = range(6)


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


def threads(f: Function) -> Value:
    """That number, inside a kernel."""
    f.module.declarations[f"@{THREADS_SYMBOL} = external global i64"] = None
    return Value(f, "ptr", f"@{THREADS_SYMBOL}").load()


def begin_handler(module: Module) -> tuple[Function, Value]:
    """The function that XLA calls, and its call frame. The first call asks for its version."""
    f = Function(module, ["ptr"], returns="ptr")
    (frame,) = f.arguments
    extension = frame.at(FRAME["extension_start"]).load("ptr")
    with f.when(~is_null(extension)):
        kind = extension.at(EXTENSION["extension_base.type"]).load("i32").cast("sext", "i64")
        with f.when(kind.equals(_METADATA_EXTENSION)):
            metadata = extension.at(EXTENSION["metadata"]).load("ptr")
            # Each structure begins with its size, and with its extensions.
            f.record([24, 0], metadata.at(METADATA["api_version"]))
            version = metadata.at(METADATA["api_version.major_version"])
            for i, number in enumerate(_API_VERSION):
                version.at(i, "i32").store(Value(f, "i32", str(number)))
            metadata.at(METADATA["traits"]).store(Value(f, "i32", "0"))
            f.do("ret ptr null")
    return f, frame


def buffer(frame: Value, side: str, index: int, field: str) -> Value:
    """A field of the buffer of an argument or a result: `side` is `"args"` or `"rets"`."""
    address = frame.at(FRAME[f"{side}.{side}"]).load("ptr").at(index).load("ptr")
    return address.at(BUFFER[field]).load("i64" if field == "rank" else "ptr")


def return_out_of_memory(frame: Value) -> None:
    """End the handler with an error."""
    f, text = frame.function, "The fused engine ran out of memory."
    definition = f'@no_memory = private constant [{len(text) + 1} x i8] c"{text}\\00"'
    f.module.declarations[definition] = None
    arguments = [Value(f, "ptr", "@no_memory"), Value(f, "i32", str(_RESOURCE_EXHAUSTED))]
    f.do(f"ret {_call_api(frame, 'XLA_FFI_Error_Create', 'ptr', arguments)}")


def is_null(address: Value) -> Value:
    return address.equals(Value(address.function, "ptr", "null"))


def fetch_and_add(address: Value, change: int) -> Value:
    """What a counter was, which is changed as one step for all threads."""
    return address.function.emit("i64", f"atomicrmw add {address}, i64 {change} seq_cst")


def in_parallel(
    frame: Value, tasks: Value, shared: Sequence[Value], task: Callable[..., None]
) -> None:
    """`task(index, *shared)` for each index below `tasks`, on as many of XLA's threads."""
    f = frame.function
    g = Function(f.module, ["ptr", "i64"])
    task(g.arguments[1], *g.received(g.arguments[0], shared))
    function, record = f.module.define(g, "noinline"), f.record(shared)
    f.call("void", _share_out(f.module), frame, function, record, tasks)


def _call_api(frame: Value, name: str, returns: str, arguments: Sequence[Index]) -> Value:
    f, api = frame.function, frame.at(FRAME["api"]).load("ptr")
    record = f.record([8 * (2 + len(arguments)), 0, *arguments])
    return f.call(returns, api.at(API[name]).load("ptr"), record)


def _share_out(module: Module) -> Value:
    """The caller takes every task that no helper has begun, so a busy pool cannot block it.

    A helper may start long after the work is over. So the job is on the heap, and its last user
    frees it.
    """
    f = Function(module, ["ptr", "ptr", "ptr", "i64"])
    frame, function, record, tasks = f.arguments
    job = f.variable(Value(f, "ptr", "null"))
    with f.when(tasks > 1):
        job.store(f.call("ptr", "malloc", 8 * 6))
    job = job.load("ptr")
    with f.when(is_null(job)):
        with f.each(0, tasks) as index:
            f.call("void", function, record, index)
        f.do("ret void")

    # The caller keeps task 0, and with it the same part of a field in its cache at every pass.
    f.record([function, record, tasks, 1, 1, tasks + 1], job)
    context, helper = frame.at(FRAME["ctx"]).load("ptr"), _helper(module)
    with f.each(1, tasks):
        error = _call_api(frame, "XLA_FFI_ThreadPool_Schedule", "ptr", [context, helper, job])
        with f.when(~is_null(error)):
            _call_api(frame, "XLA_FFI_Error_Destroy", "void", [error])
            _release(job)
    f.call("void", function, record, 0)
    f.call("void", helper, job)
    tries = f.variable(0)
    with f.as_long_as(
        lambda: f.emit("i64", f"load atomic i64, {job.at(_DONE)} acquire, align 8") < tasks
    ):
        tries.store(tries.load() + 1)
        with f.when(tries.load() > _SPINS):
            f.call("i32", "sched_yield")
    _release(job)
    return module.define(f, "noinline")


def _helper(module: Module) -> Value:
    """Takes tasks of a job until none is left."""
    f = Function(module, ["ptr"])
    (job,), index = f.arguments, f.variable(0)

    def has_claimed() -> Value:
        index.store(fetch_and_add(job.at(_BEGUN), 1))
        return index.load() < job.at(_TASKS).load()

    with f.as_long_as(has_claimed):
        f.call("void", job.at(_FUNCTION).load("ptr"), job.at(_RECORD).load("ptr"), index.load())
        fetch_and_add(job.at(_DONE), 1)
    _release(job)
    return module.define(f, "noinline")


def _release(job: Value) -> None:
    with job.function.when(fetch_and_add(job.at(_USERS), -1).equals(1)):
        job.function.call("void", "free", job)
