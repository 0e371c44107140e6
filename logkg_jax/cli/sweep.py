"""`logkg sweep`."""

import argparse

from logkg_jax.cli import reports
from logkg_jax.cli.exits import Exit
from logkg_jax.cli.notes import notes_of
from logkg_jax.cli.outputs import result_path, resumable
from logkg_jax.cli.settings import progress_of, run_file_of
from logkg_jax.sweeping.sweep import sweep


def execute(arguments: argparse.Namespace) -> Exit:
    """Run all members, saving them as they finish."""
    run_file = run_file_of(arguments)
    keywords = run_file.sweep_arguments()
    output = result_path(arguments, run_file)
    if output is not None:
        keywords |= {"output": output, "overwrite": arguments.overwrite}
        keywords["notes"] = notes_of(run_file)
    with resumable(output):
        dataset = sweep(**keywords, progress=progress_of(arguments))
    return reports.of_sweep(dataset).show(arguments, output)
