"""A sweep that keeps its finished members in a file, and skips them when it is called again.

The measures fit in memory, so the whole file is simply replaced.
"""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from logkg_jax.base.arguments import check_type
from logkg_jax.files import paths
from logkg_jax.files.document import Document, checked_notes
from logkg_jax.files.paths import PathLike, naming_failure, writable_result
from logkg_jax.files.reading import read
from logkg_jax.files.studies import get_sweep, sweep_document
from logkg_jax.files.writing import release, write
from logkg_jax.sweeping.call import call_settings, difference, digest_of, had_taylor_start
from logkg_jax.sweeping.layouts import Layouts
from logkg_jax.sweeping.ledger import SweepResults
from logkg_jax.sweeping.members import Members
from logkg_jax.sweeping.recheck import Recheck

# Between two writes the sweep works this many times as long as one takes.
_WORK_PER_WRITE = 10
_ADVICE = "Choose another output, or replace it with overwrite=True."


class SweepOutput:
    """The file of a sweep."""

    def __init__(self, output: PathLike, overwrite: bool, notes: Mapping[str, str] | None) -> None:
        check_type("overwrite", overwrite, bool, "True or False")
        self._path, self._overwrite = writable_result(output, "output"), overwrite
        self._notes = checked_notes(notes)
        self._count, self._due = -1, 0.0

    @contextlib.contextmanager
    def keeping(
        self,
        members: Members,
        layouts: Layouts,
        dtype: np.dtype,
        ledger: SweepResults,
        recheck: Recheck,
    ) -> Iterator[Callable[[], None]]:
        """Enter the file's members in `ledger`, and give a function that keeps any new ones."""
        path, call = self._path, call_settings(members, layouts, dtype)

        def keep(*, at_once: bool = False) -> None:
            began, count = time.monotonic(), int(ledger.done.sum())
            if count != self._count and (at_once or began >= self._due):
                with naming_failure(path):
                    write(self._document(ledger, layouts, call), path, paths.folder_of(path))
                ended = time.monotonic()
                self._count, self._due = count, ended + _WORK_PER_WRITE * (ended - began)

        with paths.claimed(path):
            if not self._overwrite:
                paths.refuse_unfinished(path, "replace it with overwrite=True")
                if path.exists():
                    self._restore(ledger, call, layouts, recheck)
            ledger.notes = self._notes
            try:
                paths.discard(path)
                yield keep
            finally:
                if self._due or ledger.done.any():
                    keep(at_once=True)

    def _document(self, ledger: SweepResults, layouts: Layouts, call: dict[str, Any]) -> Document:
        dataset = layouts.labelled(ledger.dataset())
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

    def _restore(
        self, ledger: SweepResults, call: dict[str, Any], layouts: Layouts, recheck: Recheck
    ) -> None:
        path, document = self._path, read(self._path)
        if "call" not in document.settings:
            raise FileExistsError(f"{path} exists, and is not the output of a sweep. {_ADVICE}")
        earlier = document.settings["call"]
        made_by = (document.written_by, earlier["jax"], earlier.get("code"))
        is_this_release = made_by == (release(), call["jax"], call["code"])
        part = difference(earlier, call, is_this_release)
        has_statuses_only = earlier["digests"]["measure"] == digest_of({})
        # A file without the frames or records that were asked for has no finished member.
        if not (part == "measure" and has_statuses_only and layouts.saved is not None):
            if part:
                message = f"{path} is from a sweep that differs in its {part}. {_ADVICE}"
                raise FileExistsError(message)
            exact = {name: document[each] for name, each in document.settings["exact"].items()}
            stored = SweepResults(ledger.axes, layouts.outcome_shapes, ledger.invalid)
            stored.restore(get_sweep(document), exact)
            is_sure = is_this_release and all(x["is_complete"] for x in call["parts"].values())
            if not is_sure and (mismatch := recheck(stored)):
                if had_taylor_start(earlier, layouts.scheme):
                    mismatch += ' It was made with start="taylor": give CNFD that to go on.'
                raise FileExistsError(f"{path} is from another sweep: {mismatch} {_ADVICE}")
            ledger.restore(get_sweep(document), exact)
            if self._notes.items() <= document.notes.items():
                self._count = int(ledger.done.sum())
        self._notes = document.notes | self._notes
