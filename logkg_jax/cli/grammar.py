"""The commands and their arguments. Nothing here may import JAX: `--help` must answer at once."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import logkg_jax
from logkg_jax.cli import flags
from logkg_jax.cli.strict_parser import StrictParser, hint

_COMMANDS = {
    "init": "write a commented run file to start from",
    "run": "solve one problem",
    "sweep": "solve for every combination of some values",
    "fit": "find the values that best match observations",
    "resume": "continue an interrupted run or sweep, or extend a finished run",
    "plot": "draw a result, or animate a run",
    "info": "describe a result file",
    "paper": "recompute the tables of arXiv:2006.09370 beside the published figures",
}
_OVERVIEW = """\
Solve u_tt - Laplacian(u) + m2 u + lam u ln(eps^2 + |u|^2) = 0.

commands:
{commands}

To begin:  logkg init && logkg run run.toml && logkg plot run.nc"""
_EXIT_CODES = """\
exit codes: 0 done, 2 bad input, 3 a run failed, 4 the fit did not converge,
5 out of memory or disk space, 130 interrupted, 141 the output's pipe was closed"""
_PICTURE_OPTIONS = {
    "--t": ("T,...", "the times to show"),
    "--part": ("NAME", "real, imag, modulus or phase"),
    "--field": ("NAME", "u or v"),
    "--x": ("X", "where to cut; for a sweep, the name that runs across"),
    "--y": ("Y", "where to cut"),
    "--z": ("Z", "where to cut"),
    "--name": ("NAME", "which records or measures"),
    "--probes": ("I,...", "which probes of a fit, counted from 0"),
    "--norm": ("NAME", "which norm of a convergence table"),
    "--limits": ("LOW,HIGH", "the ends of the scale"),
    "--cmap": ("NAME", "a matplotlib colour map"),
    "--figsize": ("W,H", "the size in inches"),
    "--dpi": ("N", "dots per inch (default 300, and 100 for a movie)"),
    "--fps": ("N", "a movie's frames per second (default 20)"),
    "--max-frames": ("N", "the most frames in a movie (default 200)"),
}
PICTURE_OPTIONS = [name.removeprefix("--").replace("-", "_") for name in _PICTURE_OPTIONS]


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The `command` and its arguments. Help and the version are printed, and raise `SystemExit`."""
    if words and words[0] == "help":
        words = [*words[1:2], "--help"]
    if words and words[0] in _COMMANDS:
        return parser_of(words[0]).parse(words[1:])
    listed = "\n".join(f"  {name:8}{summary}" for name, summary in _COMMANDS.items())
    parser = StrictParser(
        prog="logkg",
        usage="logkg COMMAND [--help] ...",
        description=_OVERVIEW.format(commands=listed),
        epilog=_EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    if words and not words[0].startswith("-"):
        parser.error(f"{words[0]!r} is not a command.{hint(words[0], _COMMANDS)}")
    parser.flag("--version", action="version", version=f"logkg {logkg_jax.__version__}")
    if {"-h", "--help", "--version"}.isdisjoint(words[:1]):
        advice = hint(words[0], ["--help", "--version"]) if words else ""
        parser.error(f"A command must come first: {', '.join(_COMMANDS)}.{advice}")
    return parser.parse(words[:1])


def parser_of(command: str) -> StrictParser:
    """The parser of what follows the command's name."""
    summary = _COMMANDS[command]
    parser = StrictParser(
        prog=f"logkg {command}", description=f"{summary[0].upper()}{summary[1:]}."
    )
    parser.set_defaults(command=command, json=False, quiet=False, progress=False, no_cache=True)
    if command in flags.BY_COMMAND:
        _add_run_file(parser, command)
    else:
        {"init": _init, "resume": _resume, "plot": _plot, "info": _info, "paper": _paper}[command](
            parser
        )
    if command in (*flags.BY_COMMAND, "init", "plot"):
        parser.flag("--overwrite", action="store_true", help="replace the output if it exists")
    if command in (*flags.BY_COMMAND, "resume", "info"):
        parser.flag("--json", action="store_true", help="print the result as JSON")
    if command in (*flags.BY_COMMAND, "resume"):
        help = "only warn of what spoils the result, such as too long a step or a gross drift"
        parser.flag("--no-strict", action="store_true", help=help)
        parser.flag("--progress", action="store_true", help="show a bar, also outside a terminal")
        parser.flag("-q", "--quiet", action="store_true", help="show no bar and no warnings")
    if command in (*flags.BY_COMMAND, "resume", "paper"):
        help = "neither read nor write the cache of compiled programs"
        parser.flag("--no-cache", action="store_true", default=False, help=help)
    parser.flag("--traceback", action="store_true", help="show where in the code an error arose")
    return parser


def _add_run_file(parser: StrictParser, command: str) -> None:
    parser.usage = f"logkg {command} [RUN_FILE] [options]"
    parser.epilog = "A number may be a formula, such as 2*pi. `logkg init` shows a run file's keys."
    parser.add_argument("file", nargs="?", type=Path, metavar="RUN_FILE", help="settings in TOML")
    group = parser.add_argument_group("settings, which override the run file's")
    _add_settings(parser, group, flags.BY_COMMAND[command])
    help = "any key, such as initial.omega=0.8; an empty value removes the key"
    options = {"metavar": "SECTION.KEY=X", "help": help}
    parser.flag("--set", group=group, action="append", default=[], **options)
    saving = parser.add_mutually_exclusive_group()
    name = "NAME.nc" if command == "run" else f"NAME-{command}.nc"
    help = f"the result file (default: {name} beside NAME.toml)"
    parser.flag("-o", "--output", group=saving, type=Path, metavar="FILE", help=help)
    parser.flag("--no-output", group=saving, action="store_true", help="only print the result")


def _add_settings(parser: StrictParser, group: object, settings: Sequence[flags.Flag]) -> None:
    for flag in settings:
        options = {"dest": flag.name, "metavar": flag.metavar, "help": flag.help}
        parser.flag(flag.name, group=group, action="append", default=[], **options)


def _init(parser: StrictParser) -> None:
    help = "where to write it (default run.toml), or - for standard output"
    parser.add_argument("file", nargs="?", default="run.toml", metavar="FILE", help=help)


def _resume(parser: StrictParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the result file, which grows")
    parser.flag("--t-final", metavar="X", help="a later end for the run")
    help = "keep every Nth step of the added part (default: as before)"
    parser.flag("--every", type=int, metavar="N", help=help)


def _plot(parser: StrictParser) -> None:
    parser.usage = "logkg plot FILE [options]"
    help = "a result; a run file, for its initial data; or a table of observations"
    parser.add_argument("file", type=Path, metavar="FILE", help=help)
    help = ".png, .pdf or .svg; for a movie .gif, .html or .mp4 (default: FILE as .png)"
    parser.flag("-o", "--output", type=Path, metavar="FILE", help=help)
    help = "spacetime, profiles, map, slices, drift, records, lines, status, traces or field"
    parser.flag("--kind", metavar="NAME", help=help)
    for name, (metavar, help) in _PICTURE_OPTIONS.items():
        parser.flag(name, metavar=metavar, help=help)
    _add_settings(parser, parser.add_argument_group("how to read a table"), flags.TABLE)


def _info(parser: StrictParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a result file")


def _paper(parser: StrictParser) -> None:
    help = "only this table; may be repeated (1 and 2 take minutes, 3 takes seconds)"
    parser.flag("--table", type=int, choices=[1, 2, 3], action="append", help=help)
