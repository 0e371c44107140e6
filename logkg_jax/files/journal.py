"""A run's sink on disk: entries are written as they come, and checkpoints say how many count."""

import dataclasses
import errno
import shutil
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from logkg_jax.base.arrays import Numeric
from logkg_jax.files import checkpoints, paths
from logkg_jax.files.checkpoints import Rows
from logkg_jax.files.document import Document, joined
from logkg_jax.files.paths import replacing, write_all
from logkg_jax.files.solutions import solution_document, time_axes
from logkg_jax.files.writing import write, write_into
from logkg_jax.stepping.clock import just_after
from logkg_jax.stepping.provenance import (
    Planned,
    Provenance,
    Samples,
    energy_range_so_far,
    provenance_of,
    samples_of,
    with_provenance,
)
from logkg_jax.stepping.solution import Solution


class Past(NamedTuple):
    """What an output held before this run, with its arrays on disk."""

    document: Document
    solution: Solution


class _Restart(NamedTuple):
    """A point to resume from, with the number of this run's entries on each output."""

    so_far: Callable[[], Solution]
    counts: tuple[int, ...]


class Journal:
    """The `Sink` of a run that begins at `start()`, and plans so many entries of each output.

    Attributes:
        outline: The document of this run, with no entries in its series.
    """

    def __init__(
        self, path: Path, start: Callable[[], Solution], counts: Sequence[int], past: Past | None
    ) -> None:
        self._path, self._planned_counts, self._past = path, counts, past
        self._counts = [0] * len(counts)
        self._latest = _Restart(start, tuple(self._counts))
        self._saved: _Restart | None = None
        unsampled = Provenance(samples=Samples(None, {}))
        self.outline = solution_document(with_provenance(start(), unsampled))
        self._axes = time_axes(self.outline)
        # For each output, the variables of its values, in the order of their leaves.
        series = checkpoints.series_of(self.outline)
        self._names = [
            [name for name, each in series.items() if each.dims[0] == axis and name != axis]
            for axis in self._axes
        ]
        self._rows: dict[str, Rows] = {}
        self._resumes_checkpoint = past is not None and checkpoints.is_from_checkpoint(
            past.document
        )
        self._samples = None if past is None else provenance_of(past.solution).samples

    def open(self, seconds: float, planned: Planned, notes: dict[str, str]) -> None:
        """Write the first checkpoint. Another follows each time that `seconds` have passed."""
        self._seconds, self._planned, self._notes = seconds, planned, notes
        # The entries keep the types that they began with.
        self._series = checkpoints.series_of(self._past.document if self._past else self.outline)
        self._progress = self._progress_so_far()
        self._require_room()
        if self._resumes_checkpoint:
            shutil.copyfile(paths.checkpoint_of(self._path), paths.backup_of(self._path))
        else:
            paths.clear(self._path)
        files = checkpoints.rows_files(self.outline, self._path)
        for name, variable in self._series.items():
            self._rows[name] = Rows(files[name], variable.data, writable=True)
        self.save_checkpoint()

    def close(self) -> None:
        """Close every file, so that any system can remove or replace them."""
        for rows in self._rows.values():
            rows.close()
        if self._past is not None:
            self._past.document.close()

    def write(self, output: int, index: np.ndarray, t: np.ndarray, values: Any) -> None:
        # An output's times rise, so its entries come in order.
        axis = self._axes[output]
        first = self._progress["written"][axis] + int(index[0])
        self._rows[axis].put(first, t)
        for name, rows in zip(self._names[output], jax.tree.leaves(values), strict=True):
            self._rows[name].put(first, rows)
        self._counts[output] = int(index[-1]) + 1

    def checkpoint(self, so_far: Callable[[], Solution]) -> None:
        self._latest = _Restart(so_far, tuple(self._counts))
        if time.monotonic() - self._saved_at >= self._seconds:
            self.save_checkpoint()

    def finish(self, is_kept: Sequence[np.ndarray] | None = None) -> None:
        # Joining takes time and room, and a failure there must not cost any steps.
        self.save_checkpoint()

    def save_checkpoint(self) -> None:
        """Make all up to the latest good state safe."""
        if (latest := self._latest) is self._saved:
            return
        solution, counts = latest.so_far(), latest.counts
        for rows in self._rows.values():
            rows.sync()
        document = self._document(solution)
        for name, variable in self._series.items():
            empty = np.empty((0, *variable.data.shape[1:]), variable.data.dtype)
            document.variables[name] = variable._replace(data=empty)
        before = self._progress["written"]
        written = {axis: before[axis] + n for axis, n in zip(self._axes, counts, strict=True)}
        document.kind = "checkpoint"
        document.settings["progress"] = {**self._progress, "written": written}
        if self._saved is not None:
            # It is kept apart, since the drift of the finished run must not depend on checkpoints.
            drift = [float(x) for x in energy_range_so_far(solution)]
            if np.isfinite(drift).all():
                document.settings["progress"]["drift"] = drift
        write(document, paths.checkpoint_of(self._path))
        self._saved, self._saved_at = latest, time.monotonic()

    def roll_back(self) -> None:
        """Leave the output as this run found it. Rows beyond a checkpoint's count are ignored."""
        if self._resumes_checkpoint:
            checkpoint = paths.checkpoint_of(self._path)
            with replacing(checkpoint, checkpoint.parent) as file:
                write_all(file, paths.backup_of(self._path).read_bytes())
        else:
            paths.discard(self._path)

    def join(self, ended: Solution, target: Path) -> None:
        """Write the whole run, given its result, which has times but no entries, and close."""
        document = self._document(ended)
        for output, axis in enumerate(self._axes):
            times, before = document[axis], self._progress["written"][axis]
            past = self._past.document[axis] if self._past else times[:0]
            # A run that stops where it resumed sees that time again.
            if len(times) == 1 and ended.stopped and times[0] <= just_after(past):
                times = times[:0]
            seen = min(self._counts[output], len(times))
            for name in self._names[output]:
                like = self._series[name].data
                parts = [
                    (like, self._progress["inherited"][axis]),
                    (self._rows[name].array(before + seen), before + seen),
                    (_not_reached(like, len(times) - seen), len(times) - seen),
                ]
                document.variables[name] = self._series[name]._replace(data=joined(like, parts))
            whole = np.concatenate([past, times], dtype=past.dtype)
            document.variables[axis] = document.variables[axis]._replace(data=whole)
        with replacing(target, paths.folder_of(self._path)) as file:
            write_into(file, document)
            self.close()

    def _document(self, solution: Solution) -> Document:
        # The first checkpoint must not wait for a compilation, and has no new steps to sample.
        if self._saved is not None:
            self._samples = samples_of(solution, self._samples and self._samples.source)
        earlier = {} if self._past is None else self._past.solution.stats
        stats: dict[str, Numeric] = {
            name: np.add(n, earlier.get(name, 0)) for name, n in solution.stats.items()
        }
        samples = self._samples or Samples(None, {})
        provenance = Provenance(planned=self._planned, samples=samples)
        document = solution_document(
            with_provenance(dataclasses.replace(solution, stats=stats), provenance)
        )
        document.notes = self._notes
        return document

    def _progress_so_far(self) -> dict[str, Any]:
        if self._past is not None and self._resumes_checkpoint:
            return self._past.document.settings["progress"]
        base = self._past.document if self._past else self.outline
        inherited = {axis: len(base.variables[axis].data) for axis in self._axes}
        return {
            "inherited": inherited,
            "lineage": checkpoints.lineage(base, inherited),
            "written": dict.fromkeys(self._axes, 0),
        }

    def _require_room(self) -> None:
        counts, needed = dict(zip(self._axes, self._planned_counts, strict=True)), 0
        for dims, data, _ in self._series.values():
            entry = int(np.prod(data.shape[1:])) * data.dtype.itemsize
            needed += entry * (2 * counts[dims[0]] + len(data))
        if needed > (free := shutil.disk_usage(self._path.parent).free):
            raise OSError(
                errno.ENOSPC,
                f"The run needs {needed / 1e9:,.3f} GB, since its output is on disk twice while "
                f"it is joined, but {free / 1e9:,.3f} GB is free. Save less often, or make room",
            )


def _not_reached(like: Any, count: int) -> np.ndarray:
    """The entries after a failure."""
    nan = complex(np.nan, np.nan) if like.dtype.kind == "c" else np.nan
    return np.broadcast_to(np.array(nan, like.dtype), (count, *like.shape[1:]))
