"""`logkg resume`."""

import argparse
import contextlib
from typing import Any

from logkg_jax.base.arguments import real_number
from logkg_jax.cli import reports
from logkg_jax.cli.exits import Exit
from logkg_jax.cli.notes import notes_of, saved_settings
from logkg_jax.cli.outputs import resumable
from logkg_jax.cli.runfile.overrides import Override
from logkg_jax.cli.runfile.runfile import RunFile
from logkg_jax.cli.runfile.scope import Scope
from logkg_jax.cli.runfile.section import Section
from logkg_jax.cli.settings import progress_of, strictness_of
from logkg_jax.files.checkpoints import is_unfinished, latest
from logkg_jax.files.paths import as_path, checkpoint_of, failure_beside, folder_of
from logkg_jax.solving.resume import resume
from logkg_jax.stepping.saving import SaveAt
from logkg_jax.sweeping.call import had_taylor_start
from logkg_jax.sweeping.sweep import sweep


def execute(arguments: argparse.Namespace) -> Exit:
    """Go on with the run or sweep in a file, under the settings that it keeps."""
    path = arguments.file
    if path.suffix.lower() == ".toml":
        raise ValueError(f"Give the result to resume, such as {path.stem}.nc, not its run file.")
    if not path.exists() and folder_of(path).exists() and not checkpoint_of(path).exists():
        raise ValueError(f"{path} was cut off before its first checkpoint. Run it again.")
    if arguments.every is not None and arguments.t_final is None:
        raise ValueError("--every is for the part that --t-final adds, so give that too.")
    with contextlib.closing(latest(as_path(path))) as document:
        is_idle = arguments.t_final is None and not is_unfinished(document)
    settings, failure = saved_settings(path), failure_beside(as_path(path))
    with resumable(path):
        if document.kind == "solution":
            report = _run(arguments, settings, document.settings["run"]["dt"])
        elif document.kind == "sweep":
            report = _sweep(arguments, settings, document.settings.get("call"))
        else:
            raise ValueError(f"Only a run or a sweep can be resumed, but {path} holds neither.")
    if document.kind == "solution" and report.code is Exit.RUN_FAILED:
        trouble = f"{report.trouble} {path} is as it was."
        return report._replace(trouble=trouble).show(arguments, failure)
    return report.show(arguments, path, verb="Nothing was left to do in" if is_idle else "Saved")


def _run(arguments: argparse.Namespace, settings: dict | None, dt: float) -> reports.Report:
    keywords: dict[str, Any] = {
        "progress": progress_of(arguments),
        "strict": not arguments.no_strict,
    }
    changes, records = strictness_of(arguments), None
    if arguments.t_final is not None:
        end = Scope(Section("", settings or {})).number("--t-final", arguments.t_final)
        keywords["t_final"] = float(real_number("--t-final", end))
        changes.append(Override(("time",), {"t_final": keywords["t_final"], "dt": dt}))
    if arguments.every is not None:
        changes.append(Override(("output", "every"), arguments.every))
        keywords["saveat"] = SaveAt(every=arguments.every)
    if settings is not None:
        run_file = RunFile(settings, changes)
        keywords |= {**run_file.resume_arguments(), **run_file.checkpoint_arguments()}
        keywords["notes"], records = notes_of(run_file), run_file.records()
    return reports.of_run(resume(arguments.file, **keywords, throw=False), records)


def _sweep(
    arguments: argparse.Namespace, settings: dict | None, call: dict | None
) -> reports.Report:
    if settings is None:
        raise ValueError(
            f"{arguments.file} was swept from Python. Repeat that call to continue it."
        )
    if arguments.t_final is not None:
        raise ValueError("--t-final extends only a run. A sweep keeps no fields to go on from.")
    run_file = RunFile(settings, strictness_of(arguments))
    keywords = run_file.sweep_arguments()
    if call is not None and had_taylor_start(call, keywords["scheme"]):
        run_file = RunFile(run_file.settings, [Override(("scheme", "start"), "taylor")])
        keywords = run_file.sweep_arguments()
    keywords["notes"] = notes_of(run_file)
    return reports.of_sweep(
        sweep(**keywords, output=arguments.file, progress=progress_of(arguments))
    )
