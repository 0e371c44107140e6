"""What there is of a run that is still being written, or was cut off.

Its checkpoint is a solution with no frames and no entries in its records. On each time axis the
first entries are `inherited` from the file that is being extended, and the `written` ones follow.
"""

import contextlib
import dataclasses
from pathlib import Path

from logkg_jax.files import checksums, workspace
from logkg_jax.files.document import Document, Variable
from logkg_jax.files.kinds.solutions import time_axes
from logkg_jax.files.reading import UnreadableFile, read
from logkg_jax.files.rows import Rows
from logkg_jax.files.stored import joined


def latest(path: Path, *, trusted: bool = False) -> Document:
    """The document of `path`: up to its checkpoint if it has one, and otherwise the file's."""
    if path.suffix == workspace.SUFFIX and path.is_dir():
        raise UnreadableFile(path, f"it is a run's folder. Give the run's own name, {path.stem}")
    checkpoint = workspace.checkpoint_of(path)
    if checkpoint.exists():
        try:
            return _assembled(read(checkpoint, trusted=trusted), path)
        except (FileNotFoundError, UnreadableFile):
            # The run may have finished just now.
            if checkpoint.exists():
                raise
    document = read(path, trusted=trusted)
    if document.kind == "checkpoint":
        raise UnreadableFile(path, "it is only a checkpoint. Give the name of the run's output")
    return document


def is_unfinished(document: Document) -> bool:
    """Whether it is a run short of its planned end, or a sweep with members still to run."""
    if document.kind == "sweep" and "status" in document.variables:
        return "pending" in document["status"].ravel().tolist()
    status = document.settings.get("run", {}).get("status")
    return is_from_checkpoint(document) or status == "unfinished"


def is_from_checkpoint(document: Document) -> bool:
    """Whether it was put together from a run's folder."""
    return "progress" in document.settings


def series_of(document: Document) -> dict[str, Variable]:
    """The variables that grow as a run goes."""
    axes = time_axes(document)
    return {name: v for name, v in document.variables.items() if v.dims and v.dims[0] in axes}


def rows_files(document: Document, path: Path) -> dict[str, Path]:
    """Where the written entries of each series lie. Records' names need not suit a file system."""
    names = sorted(series_of(document))
    return {name: workspace.folder_of(path) / f"{i}.rows" for i, name in enumerate(names)}


def lineage(document: Document, counts: dict[str, int]) -> int:
    """A checksum of so many entries of the one-dimensional series, to know a file again."""
    total = 0
    for _, variable in sorted(series_of(document).items()):
        if len(variable.dims) == 1:
            total = checksums.of_values(variable.data[: counts[variable.dims[0]]], total)
    return total


def _assembled(checkpoint: Document, path: Path) -> Document:
    progress, variables = checkpoint.settings["progress"], dict(checkpoint.variables)
    with contextlib.ExitStack() as on_failure:
        on_failure.callback(checkpoint.close)
        base = None
        if any(progress["inherited"].values()):
            base = read(path) if path.exists() else Document("missing")
            checkpoint.open_files |= base.open_files
            _require_base(base, path, progress)
        for name, file in rows_files(checkpoint, path).items():
            variable, axis = variables[name], variables[name].dims[0]
            inherited, written = progress["inherited"][axis], progress["written"][axis]
            parts = [] if base is None else [(base.variables[name].data, inherited)]
            rows = Rows(file, variable.data)
            checkpoint.open_files[file] = rows.close
            data = joined(variable.data, [*parts, (rows.array(written), written)])
            variables[name] = variable._replace(data=data)
        on_failure.pop_all()
    return dataclasses.replace(checkpoint, kind="solution", variables=variables)


def _require_base(base: Document, path: Path, progress: dict) -> None:
    counts = progress["inherited"]
    same_axes = base.kind == "solution" and {*time_axes(base)} == counts.keys()
    if not same_axes or lineage(base, counts) != progress["lineage"]:
        folder = workspace.folder_of(path).name
        cause = f"it is not the file that the run in {folder} extends. Put that back, or delete "
        raise UnreadableFile(path, cause + "the folder")
