"""`logkg resume`."""

import argparse

from logkg_jax.cli import reports
from logkg_jax.cli.exits import Exit
from logkg_jax.cli.notes import notes_of, saved_settings
from logkg_jax.cli.outputs import resumable
from logkg_jax.cli.settings import progress_of
from logkg_jax.files.paths import as_path
from logkg_jax.files.runfile.runfile import RunFile
from logkg_jax.files.unfinished import latest
from logkg_jax.stepping.solve import resume
from logkg_jax.studies.sweeping.sweep import sweep


def execute(arguments: argparse.Namespace) -> Exit:
    """Go on with the run or sweep in a file, under the settings that it keeps."""
    path, progress = arguments.file, progress_of(arguments)
    if path.suffix == ".toml":
        raise ValueError(f"Give the result to resume, such as {path.stem}.nc, not its run file.")
    kind, settings = latest(as_path(path)).kind, saved_settings(path)
    run_file = None if settings is None else RunFile(settings)
    if kind == "solution":
        keywords = {} if run_file is None else run_file.resume_arguments()
        with resumable(path):
            solution = resume(
                path, t_final=arguments.t_final, **keywords, throw=False, progress=progress
            )
        records = None if run_file is None else run_file.records()
        return reports.of_run(solution, records).show(arguments, path)
    if kind != "sweep":
        raise ValueError(f"Only a run or a sweep can be resumed, but {path} is of the kind {kind}.")
    if run_file is None:
        raise ValueError(f"{path} was swept from Python. Repeat that call to continue it.")
    if arguments.t_final is not None:
        raise ValueError("--t-final extends only a run. A sweep keeps no fields to go on from.")
    keywords = run_file.sweep_arguments()
    with resumable(path):
        dataset = sweep(**keywords, output=path, notes=notes_of(run_file), progress=progress)
    return reports.of_sweep(dataset).show(arguments, path)
