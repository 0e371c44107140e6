"""`logkg fit`."""

import argparse

from logkg_jax.base.errors import Interrupted, SolverError
from logkg_jax.cli import reports
from logkg_jax.cli.console import tell
from logkg_jax.cli.exits import Exit
from logkg_jax.cli.notes import notes_of
from logkg_jax.cli.outputs import claimed_result_path
from logkg_jax.cli.settings import progress_of, run_file_of
from logkg_jax.files.api import save_claimed
from logkg_jax.files.paths import as_path
from logkg_jax.fitting.fit import fit
from logkg_jax.fitting.result import FitResult


def execute(arguments: argparse.Namespace) -> Exit:
    """Fit, then print and save the result. After Ctrl-C, print the best values so far."""
    run_file = run_file_of(arguments)
    keywords = run_file.fit_arguments()
    with claimed_result_path(arguments, run_file) as output:
        try:
            result = fit(**keywords, progress=progress_of(arguments))
            report = reports.of_fit(result)
        except SolverError as error:
            if not isinstance(result := error.solution, FitResult):
                tell(error, "error")
                return Exit.RUN_FAILED
            report = reports.of_fit(result)._replace(code=Exit.FIT_UNCONVERGED, trouble=str(error))
        except Interrupted as interruption:
            if interruption.solution is not None:
                reports.of_fit(interruption.solution).show(arguments, None)
            raise
        try:
            if output is not None:
                save_claimed(result, as_path(output), notes_of(run_file))
        except OSError:
            # A full disk must not cost the numbers too.
            report.show(arguments, None)
            raise
    return report.show(arguments, output)
