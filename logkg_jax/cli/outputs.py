"""A command's result file: its name, its notes, and what it holds after an interruption."""

import contextlib
import json
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from logkg_jax.cli.console import tell
from logkg_jax.cli.options import Arguments
from logkg_jax.cli.runfile.runfile import RunFile
from logkg_jax.cli.runfile.values import error_context
from logkg_jax.files.api import read_notes
from logkg_jax.files.checkpoints import latest
from logkg_jax.files.paths import as_path, checkpoint_of, claimed, writable, writable_result

# The note in which a result keeps its settings, so that `logkg resume` needs nothing else.
_NOTE = "run_file"


def result_path(arguments: Arguments, run_file: RunFile) -> Path | None:
    """The file for the result of `run`, `sweep` or `fit`, or `None` to save nothing."""
    if arguments.no_output:
        return None
    command, source = arguments.command, arguments.run_file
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
        raise ValueError(f"{path} has an unfinished run. {_resume_advice(path)} Or {restart}.")
    advice = ""
    if command == "sweep":
        advice = f" If it is unfinished, {_resume_command(path)} continues it."
    check_output(path, inputs, overwrite=arguments.overwrite, advice=advice)
    writable_result(path)
    return path


@contextlib.contextmanager
def claimed_result_path(arguments: Arguments, run_file: RunFile) -> Iterator[Path | None]:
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


def notes_of(run_file: RunFile) -> dict[str, str]:
    """The notes to save with a result."""
    return {_NOTE: json.dumps(run_file.portable_settings())}


def saved_settings(path: Path) -> dict[str, Any] | None:
    """The settings in a result file, or `None` if the command did not write it."""
    if (text := read_notes(path).get(_NOTE)) is None:
        return None
    with error_context(f"The note {_NOTE!r} of {path}"):
        if not isinstance(settings := json.loads(text), dict):
            raise ValueError("It does not hold settings.")
    return settings


@contextlib.contextmanager
def resumable_run(path: Path | None) -> Iterator[None]:
    """Tell a user who interrupts a run how to go on, if any of it has reached `path`."""
    before = _modified(path)
    try:
        yield
    except KeyboardInterrupt as interruption:
        if path and (checkpoint_of(as_path(path)).exists() or _modified(path) != before):
            interruption.add_note(f"The work so far is saved. {_resume_advice(path)}")
        raise


@contextlib.contextmanager
def resumable_sweep(path: Path | None, *, is_new: bool) -> Iterator[None]:
    """Tell a user who interrupts a sweep how many members `path` holds, and how to go on."""
    before = _modified(path)
    try:
        yield
    except KeyboardInterrupt as interruption:
        if path is None or (is_new and _modified(path) == before):
            interruption.add_note("No member is saved.")
            raise
        # Only the file can tell, since the interruption may have cut off the last write.
        with contextlib.closing(latest(as_path(path), trusted=True)) as document:
            finished = document["status"] != "pending"
        count = f"Finished and saved: {finished.sum()} of the {finished.size} members."
        interruption.add_note(f"{count} {_resume_advice(path)}")
        raise


def _resume_advice(path: Path) -> str:
    return f"Continue it with {_resume_command(path)}."


def _resume_command(path: Path) -> str:
    return f"`logkg resume {shlex.quote(str(path))}`"


def _modified(path: Path | None) -> int | None:
    return file.stat().st_mtime_ns if path and (file := as_path(path)).exists() else None
