"""The settings of a command: its run file, and its flags on top of that."""

import argparse
import os

from logkg_jax.cli.flags import BY_COMMAND, TABLE, Flag
from logkg_jax.cli.runfile.observed import observations_of
from logkg_jax.cli.runfile.overrides import Override
from logkg_jax.cli.runfile.runfile import RunFile
from logkg_jax.cli.runfile.scope import Scope
from logkg_jax.cli.runfile.section import Section, blaming
from logkg_jax.cli.runfile.syntax import parse_value
from logkg_jax.fitting.observations import Observations

_SET = Flag("--set", "", "SECTION.KEY=X", "")


def run_file_of(arguments: argparse.Namespace) -> RunFile:
    """The run file that the arguments of `run`, `sweep` or `fit` amount to."""
    given = [(flag, getattr(arguments, flag.name)) for flag in BY_COMMAND[arguments.command]]
    overrides = []
    for flag, texts in [*given, (_SET, arguments.set)]:
        with blaming(flag.name):
            overrides += [override for text in texts for override in _overrides(flag, text)]
    if arguments.file is None and not overrides:
        raise ValueError(
            "Give a run file, such as the one that `logkg init` writes, or settings as flags. "
            f"See `logkg {arguments.command} --help`."
        )
    overrides += strictness_of(arguments)
    if arguments.file is not None:
        return RunFile.read(arguments.file, overrides)
    return RunFile({}, overrides)


def table_of(arguments: argparse.Namespace) -> Observations:
    """The observations in the command's file, read as its flags say."""
    settings = {"fit": {"data": str(arguments.file)}}
    for flag in TABLE:
        with blaming(flag.name):
            for text in getattr(arguments, flag.name):
                _overrides(flag, text)[0].apply(settings)
    file = Section("", settings)
    return observations_of(file.child("fit"), Scope(file))


def strictness_of(arguments: argparse.Namespace) -> list[Override]:
    """The change that `--no-strict` makes, if it is given."""
    return [Override(("scheme", "strict"), False)] if arguments.no_strict else []


def progress_of(arguments: argparse.Namespace) -> bool | None:
    """Whether to show a bar. `None` shows one on long work in a terminal."""
    return True if arguments.progress else False if arguments.quiet else None


def _overrides(flag: Flag, text: str) -> list[Override]:
    key = flag.key
    if flag.name == "--record":
        return [Override(("record", name.strip()), {}) for name in text.split(",")]
    if "=" in flag.metavar:
        name, equals, text = text.partition("=")
        if not equals:
            raise ValueError(f"The value must have the form {flag.metavar}, but was {name[:80]!r}.")
        key += name
    elif not text.strip():
        # An unset shell variable must not quietly bring back a default.
        raise ValueError("The value is empty.")
    path = tuple(part.strip() for part in key.split("."))
    if flag.is_path:
        return [Override(path, os.path.expanduser(text))]
    if flag.name == "--decimal":
        return [Override(path, text)]
    return [Override(path, parse_value(text) if text.strip() else None)]
