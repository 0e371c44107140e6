"""`logkg init`."""

import argparse
import os
import shlex
from importlib import resources
from pathlib import Path

from logkg_jax.cli.exits import Exit


def execute(arguments: argparse.Namespace) -> Exit:
    """Write the commented run file."""
    template = resources.files(__package__).joinpath("template.toml").read_text("utf-8")
    if arguments.file == "-":
        print(template, end="")
        return Exit.OK
    path = Path(os.path.expanduser(arguments.file))
    try:
        with path.open(
            "w" if arguments.overwrite or path.is_dir() else "x", encoding="utf-8"
        ) as file:
            file.write(template)
    except FileExistsError:
        raise ValueError(f"{path} exists. Give another name, or add --overwrite.") from None
    print(f"Wrote {path}. Next: logkg run {shlex.quote(str(path))}")
    return Exit.OK
