"""Where a command's result goes, checked before the work starts."""

import argparse
import contextlib
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path

from logkg_jax.cli.console import tell
from logkg_jax.cli.runfile.runfile import RunFile
from logkg_jax.files.paths import as_path, checkpoint_of, claimed, writable, writable_result


def result_path(arguments: argparse.Namespace, run_file: RunFile) -> Path | None:
    """The file for the result of `run`, `sweep` or `fit`, or `None` to save nothing."""
    if arguments.no_output:
        return None
    command, source = arguments.command, arguments.file
    path = arguments.output or run_file.output(command)
    if path is None and source is not None and source.is_file():
        path = source.with_name(source.stem + (".nc" if command == "run" else f"-{command}.nc"))
    if path is None:
        if not arguments.quiet:
            tell("The result will be printed, but not saved. To keep it, add -o NAME.nc.", "note")
        return None
    inputs = [*run_file.inputs, *([] if source is None else [source])]
    if checkpoint_of(as_path(path)).exists() and (not arguments.overwrite or command == "fit"):
        restart = "choose another name" if command == "fit" else "add --overwrite"
        raise ValueError(f"{path} has an unfinished run. {resume_advice(path)} Or {restart}.")
    advice = f" If it is unfinished, {_resume_command(path)} continues it." * (command == "sweep")
    check_output(path, inputs, overwrite=arguments.overwrite, advice=advice)
    writable_result(path)
    return path


@contextlib.contextmanager
def claimed_result_path(arguments: argparse.Namespace, run_file: RunFile) -> Iterator[Path | None]:
    """`result_path`, kept from other writers, for work that writes only at its end."""
    if (path := result_path(arguments, run_file)) is None:
        yield None
        return
    with claimed(as_path(path)):
        # Another writer may have finished since the first look.
        yield result_path(arguments, run_file)


def check_output(path: Path, inputs: Sequence[Path], *, overwrite: bool, advice: str = "") -> None:
    """Refuse a path that cannot be written, or that holds something to keep."""
    if str(path) == "-":
        raise ValueError("The output must be a file. Standard output cannot take it.")
    target = writable(path)
    if not target.exists():
        return
    if any(each.exists() and target.samefile(each) for each in inputs):
        raise ValueError(f"{path} is an input of this command. Give the output another name.")
    if not overwrite:
        raise ValueError(f"{path} exists. Choose another name with -o, or add --overwrite.{advice}")


def resume_advice(path: Path) -> str:
    """A sentence with the command that continues the work in `path`."""
    return f"Continue it with {_resume_command(path)}."


@contextlib.contextmanager
def resumable(path: Path | None) -> Iterator[None]:
    """Tell a user who interrupts the work how to go on, if any of it has reached `path`."""
    before = _version(path)
    try:
        yield
    except KeyboardInterrupt as interruption:
        if path is not None and (checkpoint_of(as_path(path)).exists() or _version(path) != before):
            interruption.add_note(f"The work so far is saved. {resume_advice(path)}")
        raise


def _resume_command(path: Path) -> str:
    return f"`logkg resume {shlex.quote(str(path))}`"


def _version(path: Path | None) -> int | None:
    return path.stat().st_mtime_ns if path is not None and path.exists() else None
