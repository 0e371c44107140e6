"""A sweep that keeps its finished members in a file, and skips them when it is called again.

The measures fit in memory, so the whole file is simply replaced.
"""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from logkg_jax.base.arguments import instance
from logkg_jax.base.cautions import caution
from logkg_jax.files import workspace
from logkg_jax.files.document import Document, checked_notes
from logkg_jax.files.kinds.datasets import get_sweep, sweep_document
from logkg_jax.files.paths import PathLike, naming_failure, writable_result
from logkg_jax.files.reading import read
from logkg_jax.files.sweep_call import call_settings, sure_difference, traced_difference
from logkg_jax.files.writing import release, write
from logkg_jax.studies.sweeping.layouts import Layouts
from logkg_jax.studies.sweeping.ledger import Ledger
from logkg_jax.studies.sweeping.members import Members

# Between two writes the sweep works this many times as long as one takes.
_WORK_PER_WRITE = 10
_ADVICE = "Choose another output, or replace it with overwrite=True."


class SweepOutput:
    """The file of a sweep."""

    def __init__(self, output: PathLike, overwrite: bool, notes: Mapping[str, str] | None) -> None:
        instance("overwrite", overwrite, bool, "True or False")
        self._path, self._overwrite = writable_result(output, "output"), overwrite
        self._notes = checked_notes(notes)
        self._count, self._due = -1, 0.0

    @contextlib.contextmanager
    def keeping(
        self, members: Members, layouts: Layouts, dtype: np.dtype, ledger: Ledger
    ) -> Iterator[Callable[[], None]]:
        """Enter the file's members in `ledger`, and give a function that keeps any new ones."""
        path, call = self._path, call_settings(members, layouts, dtype)

        def keep(*, at_once: bool = False) -> None:
            began, count = time.monotonic(), int(ledger.done.sum())
            if count != self._count and (at_once or began >= self._due):
                with naming_failure(path):
                    write(self._document(ledger, call), path, workspace.folder_of(path))
                ended = time.monotonic()
                self._count, self._due = count, ended + _WORK_PER_WRITE * (ended - began)

        with workspace.claimed(path):
            if not self._overwrite:
                workspace.refuse_unfinished(path, "replace it with overwrite=True")
                if path.exists():
                    self._restore(ledger, call)
            try:
                workspace.discard(path)
                yield keep
            finally:
                if self._due or ledger.done.any():
                    keep(at_once=True)

    def _document(self, ledger: Ledger, call: dict[str, Any]) -> Document:
        dataset = ledger.dataset()
        document = sweep_document(dataset)
        # NaN in the gaps makes floats of integers, which may round them.
        exact = {
            name: document.add(f"exact_{name}", values)
            for name, values in ledger.measures.items()
            if values.dtype != dataset[name].dtype and ledger.is_pending.any()
        }
        document.settings |= {"call": call, "exact": exact}
        document.notes = self._notes
        return document

    def _restore(self, ledger: Ledger, call: dict[str, Any]) -> None:
        document = read(self._path)
        _require_same_sweep(self._path, document, call)
        exact = {name: document[each] for name, each in document.settings["exact"].items()}
        ledger.restore(get_sweep(document), exact)
        if self._notes.items() <= document.notes.items():
            self._count = int(ledger.done.sum())
        self._notes = document.notes | self._notes


def _require_same_sweep(path: Path, document: Document, call: dict[str, Any]) -> None:
    if "call" not in document.settings:
        raise FileExistsError(f"{path} exists, and is not the output of a sweep. {_ADVICE}")
    earlier = document.settings["call"]
    is_this_release = (document.written_by, earlier["jax"]) == (release(), call["jax"])
    traced = traced_difference(earlier, call)
    if part := sure_difference(earlier, call) or (is_this_release and traced):
        raise FileExistsError(f"{path} is from a sweep that differs in its {part}. {_ADVICE}")
    if traced:
        caution(
            f"{path} is from logkg_jax {document.written_by} and JAX {earlier['jax']}, whose "
            "functions cannot be compared with these. Its finished members are kept. If the "
            "problem, record, stop or measure has changed since, start again with overwrite=True.",
            UserWarning,
        )
