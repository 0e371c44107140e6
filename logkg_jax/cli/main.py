"""The `logkg` command as a process: its signals, its cache of compilations and its exit code."""

import errno
import io
import os
import shlex
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import click

from logkg_jax.base.cache import cache_folder, make_room
from logkg_jax.base.errors import is_bad_input
from logkg_jax.cli.console import Exit, plain_warnings, tell
from logkg_jax.cli.options import Arguments, parse

_EXHAUSTED = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.ENOMEM, errno.EIO)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code.

    A program that passes `argv` keeps its own signal handlers, devices and compilation cache.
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


def use_cache(*, enabled: bool) -> None:
    """Keep compiled programs in the folder that JAX is set to, or else in the user's."""
    import jax

    if not enabled:
        jax.config.update("jax_enable_compilation_cache", False)
    if not jax.config.jax_enable_compilation_cache:
        return
    if not jax.config.jax_compilation_cache_dir and (folder := cache_folder()):
        make_room(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
    # JAX keeps only what took a second, but a run's time goes into many shorter compilations.
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # An entry that cannot be read or written is compiled as if there were no cache.
    warnings.filterwarnings("ignore", ".*persistent compilation cache")


def _execute(words: list[str], owns_process: bool) -> int:
    try:
        arguments = parse(words)
    except click.exceptions.Exit:  # Help or the version was printed.
        return Exit.OK
    if arguments.command == "init":
        return _init(arguments)
    with plain_warnings(quiet=arguments.quiet):
        import jax

        jax.config.update("jax_enable_x64", True)
        if owns_process:
            use_cache(enabled=not arguments.no_cache)
        if owns_process and arguments.command in ("info", "plot"):
            # Starting a GPU claims three quarters of its memory, which a running job may need.
            # Most files need no back end at all.
            jax.config.update("jax_platforms", "cpu")
        from logkg_jax.cli.commands import COMMANDS

        if owns_process:
            _on_signals(signal.default_int_handler)
        return COMMANDS[arguments.command](arguments)


def _init(arguments: Arguments) -> Exit:
    """Write the commented run file. This one command needs no JAX."""
    template = resources.files(__package__).joinpath("template.toml").read_text("utf-8")
    if str(arguments.file) == "-":
        print(template, end="")
        return Exit.OK
    path = Path(os.path.expanduser(arguments.file))
    mode = "w" if arguments.overwrite or path.is_dir() else "x"
    try:
        with path.open(mode, encoding="utf-8") as file:
            file.write(template)
    except FileExistsError:
        raise ValueError(f"{path} exists. Give another name, or add --overwrite.") from None
    print(f"Wrote {path}. Next: logkg run {shlex.quote(str(path))}")
    return Exit.OK


def _diagnosis(error: BaseException) -> tuple[Exit, str] | None:
    """The exit code and the message for an error, or `None` if it is the program's own fault."""
    if isinstance(error, KeyboardInterrupt):
        return Exit.INTERRUPTED, " ".join(["Interrupted.", *getattr(error, "__notes__", [])])
    if isinstance(error, BrokenPipeError):
        return Exit.PIPE_CLOSED, ""
    if isinstance(error, OSError):
        code = Exit.OUT_OF_RESOURCES if error.errno in _EXHAUSTED else Exit.BAD_INPUT
        cause = str(error.strerror or error).rstrip(".")
        return code, f"{error.filename}: {cause}." if error.filename else f"{cause}."
    if is_bad_input(error):
        return Exit.BAD_INPUT, str(error)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return Exit.OUT_OF_RESOURCES, f"Out of memory. {error}"
    return None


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


def _repeat_lost_interrupt(lost: "sys.UnraisableHookArgs") -> None:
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
