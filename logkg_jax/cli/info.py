"""`logkg info`."""

import argparse
import json
import warnings
from typing import Any

from logkg_jax.base.results import as_text
from logkg_jax.cli import reports
from logkg_jax.cli.console import print_json
from logkg_jax.cli.exits import Exit
from logkg_jax.cli.notes import saved_settings
from logkg_jax.cli.runfile.runfile import RunFile
from logkg_jax.files.api import UnfinishedWarning, describe, load
from logkg_jax.files.checkpoints import is_unfinished, latest
from logkg_jax.files.paths import as_path


def execute(arguments: argparse.Namespace) -> Exit:
    """Describe a result file, and the settings that made it."""
    path = arguments.file
    settings = saved_settings(path)
    if not arguments.json:
        print(describe(path))
        if settings:
            rows = [
                (name, json.dumps(table, ensure_ascii=False)) for name, table in settings.items()
            ]
            print(as_text("Settings", rows))
        return Exit.OK

    document = latest(as_path(path))
    with warnings.catch_warnings(action="ignore", category=UnfinishedWarning):
        result = load(path, lazy=True)
    facts: dict[str, Any] = {"kind": document.kind, "finished": not is_unfinished(document)}
    if document.kind == "solution":
        facts |= reports.of_run(result, RunFile(settings).records() if settings else None).facts
    elif document.kind == "fit":
        facts |= reports.of_fit(result).facts
    elif document.kind == "sweep" and {"ok", "status", "energy_drift"} <= result.keys():
        facts |= reports.of_sweep(result).facts
    print_json({**facts, "version": document.written_by, "settings": settings})
    return Exit.OK
