"""`save` and `load`, and what can be learnt about a file without loading it."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from logkg_jax.base.arguments import instance
from logkg_jax.base.cautions import caution
from logkg_jax.base.result import attached_notes
from logkg_jax.files import workspace
from logkg_jax.files.description import description, how_far
from logkg_jax.files.document import Document, checked_notes
from logkg_jax.files.kinds.catalogue import document_of, loaded
from logkg_jax.files.paths import PathLike, as_path, naming_failure, writable_result
from logkg_jax.files.reading import UnreadableFile, read
from logkg_jax.files.unfinished import is_unfinished, latest
from logkg_jax.files.writing import write

__all__ = ["UnfinishedWarning", "UnreadableFile", "describe", "load", "read_notes", "save"]


class UnfinishedWarning(UserWarning):
    """A loaded run has not reached its planned end."""


def save(
    result: Any, path: PathLike, *, notes: Mapping[str, str] | None = None, overwrite: bool = False
) -> None:
    """Write a result as NetCDF. It replaces one of its own kind, which any failure leaves intact.

    Args:
        result: A `Solution`, a sweep's dataset, a `FitResult`, a `Convergence`, `Observations` or
            a `Problem`.
        path: The file's name, usually ending in `.nc`.
        notes: Any texts to keep with it, by name. They are added to a loaded result's own.
        overwrite: Whether it may replace any other file, or an unfinished run or sweep.
    """
    instance("overwrite", overwrite, bool, "True or False")
    target, document = writable_result(path), _with_notes(result, checked_notes(notes))
    with workspace.claimed(target):
        if not overwrite:
            _require_replaceable(target, document.kind)
        _replace(target, document)


def save_claimed(result: Any, path: Path, notes: dict[str, str]) -> None:
    """`save`, for a caller who has claimed `path` and may replace what is there."""
    _replace(path, _with_notes(result, notes))


def load(path: PathLike, *, lazy: bool | None = None) -> Any:
    """What `save`, or a run or sweep with `output`, wrote. No code in the file is run.

    An unfinished run gives what it had at its last checkpoint, with the status `UNFINISHED` and an
    `UnfinishedWarning`. If JAX has float64 switched off, float64 values come as NumPy arrays.

    Args:
        path: The file's name.
        lazy: Whether a run's fields and recorded arrays stay on disk, as `StoredArray`s. By default
            they do if they take over 512 MiB, or over half of the free memory.

    Raises:
        UnreadableFile: A `ValueError` for a truncated, damaged, foreign or newer file.
    """
    instance("lazy", lazy, bool | None, "True, False or None")
    document = latest(source := as_path(path))
    result = loaded(document, source, lazy)
    if document.kind == "solution" and is_unfinished(document):
        message = f"The run in {source} is unfinished: it is {how_far(document)}."
        caution(message, UnfinishedWarning)
    return result


def read_notes(path: PathLike) -> dict[str, str]:
    """The `notes` that were saved with a result."""
    with contextlib.closing(latest(as_path(path))) as document:
        return document.notes


def describe(path: PathLike) -> str:
    """A file's kind, versions and settings, and how far its run or sweep has got."""
    with contextlib.closing(latest(source := as_path(path))) as document:
        return description(document, source)


def _with_notes(result: Any, notes: dict[str, str]) -> Document:
    document = document_of(result)
    document.notes = attached_notes(result) | notes
    return document


def _require_replaceable(path: Path, kind: str) -> None:
    workspace.refuse_unfinished(path, "replace it with overwrite=True")
    # An empty file, such as a temporary one, has nothing to lose.
    if not path.exists() or not path.stat().st_size:
        return
    advice = "Choose another name, or replace it with overwrite=True."
    try:
        with contextlib.closing(read(path)) as old:
            is_resumable = "call" in old.settings and is_unfinished(old)
    except UnreadableFile as error:
        raise FileExistsError(f"{path} exists, and {error.args[1]}. {advice}") from None
    if old.kind != kind:
        raise FileExistsError(f"{path} holds another kind of result: {old.kind}. {advice}")
    if is_resumable:
        raise FileExistsError(f"{path} holds a sweep that can still be continued. {advice}")


def _replace(path: Path, document: Document) -> None:
    with naming_failure(path):
        write(document, path, workspace.folder_of(path))
        workspace.discard(path)
