"""The `logkg` command: from its words to an exit code."""

import argparse
import contextlib
import errno
import importlib
import io
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from typing import Any

from logkg_jax.base.errors import is_bad_input
from logkg_jax.cli import grammar
from logkg_jax.cli.console import plain_warnings, tell
from logkg_jax.cli.exits import Exit

_EXHAUSTED = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.ENOMEM, errno.EIO)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code.

    A program that passes `argv` keeps its own signal handlers and compilation cache.
    """
    words, owns_process = list(sys.argv[1:] if argv is None else argv), argv is None
    if owns_process:
        _prepare_process()
    try:
        code = _execute(words, owns_process)
        if sys.stdout is not None:
            sys.stdout.flush()
        return code
    except (KeyboardInterrupt, Exception) as error:
        outcome = _diagnosis(error)
        if outcome is None:
            raise
        if "--traceback" in words:
            traceback.print_exc()
        code, message = outcome
        if message:
            tell(message, "" if code is Exit.INTERRUPTED else "error")
        if owns_process:
            _drop_unwritable_output()
        if owns_process and code is Exit.INTERRUPTED:
            # A compilation may still be running, and would crash an orderly exit.
            os._exit(code)
        return code


def _execute(words: list[str], owns_process: bool) -> int:
    try:
        arguments = grammar.parse(words)
    except SystemExit:  # Help or the version was printed.
        return Exit.OK
    with plain_warnings(quiet=arguments.quiet), _jax_for(arguments, owns_process):
        command = importlib.import_module(f"logkg_jax.cli.{arguments.command}")
        if owns_process:
            _on_signals(signal.default_int_handler)
        return command.execute(arguments)


def _jax_for(
    arguments: argparse.Namespace, owns_process: bool
) -> contextlib.AbstractContextManager:
    if arguments.command == "init":
        return contextlib.nullcontext()
    import jax

    from logkg_jax.cli.cache import cached_compilations

    jax.config.update("jax_enable_x64", True)
    if not owns_process:
        return contextlib.nullcontext()
    return cached_compilations(enabled=not arguments.no_cache)


def _prepare_process() -> None:
    # An exception in the middle of importing JAX can crash it, and there is nothing to save yet.
    _on_signals(_leave_at_once)
    sys.unraisablehook = _repeat_lost_interrupt
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def _on_signals(handler: Callable[..., Any]) -> None:
    # A batch system ends a job with SIGTERM. As Ctrl-C, it leaves a last checkpoint.
    def as_ctrl_c(*received: Any) -> None:
        current = signal.getsignal(signal.SIGINT)
        (current if callable(current) else handler)(*received)

    signal.signal(signal.SIGTERM, as_ctrl_c)
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, handler)


def _leave_at_once(*_: Any) -> None:
    os.write(2, b"Interrupted.\n")
    os._exit(Exit.INTERRUPTED)


def _repeat_lost_interrupt(lost: Any) -> None:
    """Python drops an exception that arrives during garbage collection, where JAX runs code."""
    if issubclass(lost.exc_type, KeyboardInterrupt):
        threading.Timer(0.01, signal.raise_signal, [signal.SIGTERM]).start()
    else:
        sys.__unraisablehook__(lost)


def _drop_unwritable_output() -> None:
    """Python would try to write it again as it exits, and complain."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _diagnosis(error: BaseException) -> tuple[Exit, str] | None:
    """The exit code and the message for an error, or `None` if it is the program's own fault."""
    if isinstance(error, KeyboardInterrupt):
        return Exit.INTERRUPTED, " ".join(["Interrupted.", *getattr(error, "__notes__", [])])
    if isinstance(error, BrokenPipeError):
        return Exit.PIPE_CLOSED, ""
    if isinstance(error, OSError):
        code = Exit.OUT_OF_RESOURCES if error.errno in _EXHAUSTED else Exit.BAD_INPUT
        message = f"{error.filename}: " * bool(error.filename) + str(error.strerror or error)
        return code, f"{message.rstrip('.')}."
    if is_bad_input(error):
        return Exit.BAD_INPUT, str(error)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return Exit.OUT_OF_RESOURCES, f"Out of memory. {error}"
    return None
