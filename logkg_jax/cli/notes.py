"""The settings that a result file keeps, so that `logkg resume` needs nothing else."""

import json
from pathlib import Path
from typing import Any

from logkg_jax.cli.runfile.runfile import RunFile
from logkg_jax.cli.runfile.section import blaming
from logkg_jax.files.api import read_notes

_NAME = "run_file"


def notes_of(run_file: RunFile) -> dict[str, str]:
    """The notes to save with a result."""
    return {_NAME: json.dumps(run_file.portable_settings())}


def saved_settings(path: Path) -> dict[str, Any] | None:
    """The settings in a result file, or `None` if the command did not write it."""
    if (text := read_notes(path).get(_NAME)) is None:
        return None
    with blaming(f"The note {_NAME!r} of {path}"):
        if not isinstance(settings := json.loads(text), dict):
            raise ValueError("It does not hold settings.")
    return settings
