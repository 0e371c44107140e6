"""What a kernel needs from XLA: its arguments, its pool of threads, and a way to report an error.

This is XLA's foreign function interface, whose C structures are in `xla/ffi/api/c_api.h` under
`jax.ffi.include_dir()`. Their fields are given here as counts of 8-byte words.
"""

from collections.abc import Sequence

from logkg_jax.fused.llvm import Function, Index, Module, Value

FRAME = {"extension_start": 1, "api": 2, "ctx": 3, "args.args": 9, "rets.rets": 14}
BUFFER = {"data": 3, "rank": 4, "dims": 5}
EXTENSION = {"extension_base.type": 1, "metadata": 3}
METADATA = {"api_version": 1, "api_version.major_version": 3, "traits": 4}
API = {"XLA_FFI_Error_Create": 6, "XLA_FFI_Error_Destroy": 8, "XLA_FFI_ThreadPool_Schedule": 17}
_METADATA_EXTENSION, _RESOURCE_EXHAUSTED = 1, 8
# The oldest that has all of the above. XLA keeps a version working for at least a year.
_API_VERSION = (0, 2)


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
    f.do(f"ret {call_api(frame, 'XLA_FFI_Error_Create', 'ptr', arguments)}")


def is_null(address: Value) -> Value:
    return address.equals(Value(address.function, "ptr", "null"))


def call_api(frame: Value, name: str, returns: str, arguments: Sequence[Index]) -> Value:
    """Call one of XLA's functions with the fields of its structure of arguments."""
    f, api = frame.function, frame.at(FRAME["api"]).load("ptr")
    record = f.record([8 * (2 + len(arguments)), 0, *arguments])
    return f.call(returns, api.at(API[name]).load("ptr"), record)
