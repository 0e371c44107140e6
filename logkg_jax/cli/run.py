"""`logkg run`."""

import argparse

from logkg_jax.cli import reports
from logkg_jax.cli.exits import Exit
from logkg_jax.cli.notes import notes_of
from logkg_jax.cli.outputs import result_path, resumable
from logkg_jax.cli.settings import progress_of, run_file_of
from logkg_jax.solving.solve import solve


def execute(arguments: argparse.Namespace) -> Exit:
    """Solve, writing frames and checkpoints as the run goes."""
    run_file = run_file_of(arguments)
    keywords, checkpoints = run_file.solve_arguments(), run_file.checkpoint_arguments()
    output = result_path(arguments, run_file)
    if output is not None:
        keywords |= {"output": output, "overwrite": arguments.overwrite, **checkpoints}
        keywords["notes"] = notes_of(run_file)
    with resumable(output):
        solution = solve(**keywords, throw=False, progress=progress_of(arguments))
    return reports.of_run(solution, run_file.records()).show(arguments, output)
