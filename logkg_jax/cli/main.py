"""The `logkg` command's arguments and exit codes."""

import argparse
import sys
from collections.abc import Sequence

import jax

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    parser = argparse.ArgumentParser(
        prog="logkg", description="Solve the logarithmic Klein-Gordon equation."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    paper = commands.add_parser(
        "paper",
        help="recompute the results of arXiv:2006.09370",
        description="Recompute the tables of arXiv:2006.09370 beside the published figures, "
        "with the order in eps of its Figure 1 and the energy drift of its Example 2.",
    )
    paper.add_argument(
        "--table",
        type=int,
        choices=[1, 2, 3],
        action="append",
        help="only this table; may be repeated (1 and 2 take minutes, 3 takes seconds)",
    )
    arguments = parser.parse_args(argv)

    jax.config.update("jax_enable_x64", True)
    try:
        from logkg_jax.cli.paper import print_paper

        print_paper(arguments.table or [1, 2, 3])
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return _INTERRUPTED
    return 0
