"""`save` and `load`, and what can be learnt about a file without loading it."""

from collections.abc import Mapping
from typing import Any

from logkg_jax.base.arguments import instance
from logkg_jax.base.cautions import caution
from logkg_jax.files import workspace
from logkg_jax.files.description import description
from logkg_jax.files.document import checked_notes
from logkg_jax.files.kinds.catalogue import document_of, result_of
from logkg_jax.files.paths import PathLike, as_path, naming_failure, writable_result
from logkg_jax.files.reading import UnreadableFile
from logkg_jax.files.unfinished import is_unfinished, latest
from logkg_jax.files.writing import write

__all__ = ["UnfinishedWarning", "UnreadableFile", "describe", "load", "read_notes", "save"]


class UnfinishedWarning(UserWarning):
    """A loaded run has not reached its planned end."""


def save(result: Any, path: PathLike, *, notes: Mapping[str, str] | None = None) -> None:
    """Write a result as NetCDF. A file of that name is replaced, or on any failure left intact.

    Args:
        result: A `Solution`, a sweep's dataset, a `FitResult`, a `Convergence`, `Observations` or
            a `Problem`.
        path: The file's name, usually ending in `.nc`.
        notes: Any texts to keep with it, by name.
    """
    target, texts = writable_result(path), checked_notes(notes)
    document = document_of(result)
    document.notes = texts
    with workspace.claimed(target) as folder:
        workspace.refuse_unfinished(target, "delete that folder")
        with naming_failure(target):
            write(document, target, folder)


def load(path: PathLike, *, lazy: bool | None = None) -> Any:
    """What `save`, or a run or sweep with `output`, wrote. No code in the file is run.

    An unfinished run gives what it had at its last checkpoint, with an `UnfinishedWarning`. If JAX
    has float64 switched off, float64 values come as NumPy arrays.

    Args:
        path: The file's name.
        lazy: Whether a run's fields and recorded arrays stay on disk, as `StoredArray`s. By default
            they do if they take over 512 MiB, or over half of the free memory.

    Raises:
        UnreadableFile: A `ValueError` for a truncated, damaged, foreign or newer file.
    """
    instance("lazy", lazy, bool | None, "True, False or None")
    document = latest(source := as_path(path))
    result = result_of(document, source, lazy)
    if document.kind == "solution" and is_unfinished(document):
        caution(
            f"The run in {source} is unfinished: it has reached t = {result.clock.t_final:g} of "
            f"{document.settings['plan']['t_final']:g}.",
            UnfinishedWarning,
        )
    return result


def read_notes(path: PathLike) -> dict[str, str]:
    """The `notes` that were saved with a result."""
    return latest(as_path(path)).notes


def describe(path: PathLike) -> str:
    """A file's kind, versions and settings, and how far its run or sweep has got."""
    return description(latest(source := as_path(path)), source)
