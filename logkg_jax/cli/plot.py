"""`logkg plot`."""

import argparse
import contextlib
from pathlib import Path
from typing import Any

import matplotlib

from logkg_jax.base.arguments import choice, must_be, numbers
from logkg_jax.cli.exits import Exit
from logkg_jax.cli.grammar import PICTURE_OPTIONS
from logkg_jax.cli.outputs import check_output
from logkg_jax.cli.runfile.runfile import RunFile
from logkg_jax.cli.runfile.section import blaming
from logkg_jax.cli.runfile.syntax import parse_value
from logkg_jax.cli.settings import table_of
from logkg_jax.files.api import load
from logkg_jax.files.paths import as_path, claimed
from logkg_jax.files.reading import ForeignFile
from logkg_jax.plotting.api import animate, plot
from logkg_jax.stepping.solution import Solution

_STILLS, _MOVIES = (".png", ".pdf", ".svg"), (".gif", ".html", ".mp4")
# Beyond these, a slip of the finger would fill the memory with pixels.
_LARGEST = {"dpi": 1200, "figsize": 40}


def execute(arguments: argparse.Namespace) -> Exit:
    """Write a picture or a movie, as the output's suffix says. It needs no display."""
    source, options = arguments.file, _options(arguments)
    result = _read(arguments)
    output = arguments.output or source.with_suffix(".png")
    choice("the output's suffix", output.suffix.lower(), [*_STILLS, *_MOVIES])
    check_output(output, [source], overwrite=arguments.overwrite)
    with claimed(as_path(output)):
        # Another writer may have finished since the first look.
        check_output(output, [source], overwrite=arguments.overwrite)
        _draw(arguments, result, options, output)
    print(output)
    return Exit.OK


def _draw(
    arguments: argparse.Namespace, result: Any, options: dict[str, Any], output: Path
) -> None:
    saving = {"dpi": options.pop("dpi")} if "dpi" in options else {}

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    if output.suffix.lower() in _STILLS:
        if {"fps", "max_frames"} & options.keys():
            raise ValueError("--fps and --max-frames are for a movie, such as -o movie.gif.")
        drawing: Any = plot(result, arguments.kind, **options)
    elif not isinstance(result, Solution):
        raise ValueError(f"Only a run can be animated, but {arguments.file} holds none.")
    elif arguments.kind is not None:
        raise ValueError("A movie has no --kind. Choose what it shows with --part and --field.")
    else:
        drawing = animate(result, **options)
    try:
        drawing.save(output, **saving)
    finally:
        plt.close(drawing.figure)


def _read(arguments: argparse.Namespace) -> Any:
    source = arguments.file
    if source.suffix.lower() == ".toml":
        return RunFile.read(source).model()
    with contextlib.suppress(ForeignFile):
        return load(source)
    return table_of(arguments)


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    options = {}
    for name in PICTURE_OPTIONS:
        if (text := getattr(arguments, name)) is not None:
            with blaming(f"--{name.replace('_', '-')}"):
                options[name] = parse_value(text)
    for name in _LARGEST.keys() & options.keys():
        values, shape = numbers(f"--{name}", options[name], real=True), (2,) * (name == "figsize")
        if values.shape != shape or not 1 <= values.min() <= values.max() <= _LARGEST[name]:
            wanted = f"{'two numbers' if shape else 'a number'} from 1 to {_LARGEST[name]}"
            raise ValueError(must_be(f"--{name}", wanted, options[name]))
    return options
