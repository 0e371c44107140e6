"""`logkg fit`."""

import argparse

from logkg_jax.cli import reports
from logkg_jax.cli.console import tell
from logkg_jax.cli.exits import Exit
from logkg_jax.cli.notes import notes_of
from logkg_jax.cli.outputs import result_path
from logkg_jax.cli.settings import progress_of, run_file_of
from logkg_jax.files.api import save
from logkg_jax.stepping.unfinished import Interrupted, SolverError
from logkg_jax.studies.fitting.fit import fit


def execute(arguments: argparse.Namespace) -> Exit:
    """Fit, then print and save the result. After Ctrl-C, print the best values so far."""
    run_file = run_file_of(arguments)
    keywords = run_file.fit_arguments()
    output = result_path(arguments, run_file)
    try:
        result = fit(**keywords, progress=progress_of(arguments))
    except SolverError as error:
        tell(error, "error")
        return Exit.RUN_FAILED
    except Interrupted as interruption:
        if interruption.solution is not None:
            reports.of_fit(interruption.solution).show(arguments, None)
        raise
    report = reports.of_fit(result)
    try:
        if output is not None:
            save(result, output, notes=notes_of(run_file))
    except OSError:
        # A full disk must not cost the numbers too.
        report.show(arguments, None)
        raise
    return report.show(arguments, output)
