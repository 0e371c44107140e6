"""A run's store on disk: entries are written as they come, and checkpoints say how many count."""

import dataclasses
import errno
import shutil
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from logkg_jax.files import checkpoints, paths
from logkg_jax.files.checkpoints import Rows
from logkg_jax.files.document import Document, joined
from logkg_jax.files.paths import replacing, write_all
from logkg_jax.files.solutions import FRAME_VARIABLES, solution_document, time_axes
from logkg_jax.files.writing import write, write_into
from logkg_jax.stepping.chunks import Chunk
from logkg_jax.stepping.legs import FRAMES, NO_SLOT, Legs
from logkg_jax.stepping.march import Buffers, Task, Track, entry_shapes
from logkg_jax.stepping.plan import Plan
from logkg_jax.stepping.provenance import (
    Planned,
    Provenance,
    Samples,
    provenance_of,
    with_provenance,
)
from logkg_jax.stepping.samples import observed, samples_of
from logkg_jax.stepping.solution import Solution
from logkg_jax.stepping.store import Store


class Past(NamedTuple):
    """What an output held before this run, with its arrays on disk."""

    document: Document
    solution: Solution


class _Mark(NamedTuple):
    """A point to resume from, with the number of this run's entries on each stream."""

    track: Track
    counts: list[int]


class Journal(Store):
    """The store of the run that `plan` lays out from `track`. Its buffers stay empty.

    Attributes:
        outline: The document of this run, with no entries in its series.
    """

    def __init__(self, path: Path, task: Task, track: Track, plan: Plan, past: Past | None) -> None:
        super().__init__(entry_shapes(task, track.state), (0,) * len(plan.slots))
        self.filled = tuple(np.zeros(count, bool) for count in plan.slots)
        self._path, self._task, self._plan, self._past = path, task, plan, past
        self._start, self._mark = track.state, _Mark(track, [0] * len(plan.slots))
        unsampled = Provenance(samples=Samples(None, {}))
        self.outline = solution_document(with_provenance(self._solution_at(track), unsampled))
        self._axes = time_axes(self.outline)
        self._rows: dict[str, Rows] = {}
        self._resumes_checkpoint = past is not None and checkpoints.is_from_checkpoint(
            past.document
        )
        self._safe: _Mark | None = None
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
        self.checkpoint()

    def close(self) -> None:
        """Close every file, so that any system can remove or replace them."""
        for rows in self._rows.values():
            rows.close()
        if self._past is not None:
            self._past.document.close()

    def put(self, legs: Legs, seen: Buffers) -> None:
        for stream, axis in enumerate(self._axes):
            (rows,) = np.nonzero((legs.stream == stream) & (legs.slot != NO_SLOT))
            if not len(rows):
                continue
            # A stream's times rise, so its slots come in order.
            slots = legs.slot[rows]
            first = self._progress["written"][axis] + int(slots[0])
            self._rows[axis].put(first, np.asarray(self._plan.times[stream])[slots])
            for name, values in self._named(stream, seen[stream]).items():
                self._rows[name].put(first, values[rows])
            self.filled[stream][slots] = True

    def put_chunk(self, legs: Legs, chunk: Chunk) -> None:
        super().put_chunk(legs, chunk)
        if not chunk.all_failed:
            streams = legs.stream[chunk.finished][legs.slot[chunk.finished] != NO_SLOT]
            counts = [n + int(np.sum(streams == i)) for i, n in enumerate(self._mark.counts)]
            self._mark = _Mark(chunk.track, counts)
            if time.monotonic() - self._checkpointed >= self._seconds:
                self.checkpoint()

    def padded(self) -> Buffers:
        return self.buffers

    def checkpoint(self) -> None:
        """Make all up to the last good chunk safe."""
        if (mark := self._mark) is self._safe:
            return
        track, counts = mark
        for rows in self._rows.values():
            rows.sync()
        document = self._document(self._solution_at(track))
        for name, variable in self._series.items():
            empty = np.empty((0, *variable.data.shape[1:]), variable.data.dtype)
            document.variables[name] = variable._replace(data=empty)
        before = self._progress["written"]
        written = {axis: before[axis] + n for axis, n in zip(self._axes, counts, strict=True)}
        document.kind = "checkpoint"
        document.settings["progress"] = {**self._progress, "written": written}
        if self._safe is not None:
            # It is kept apart, since the drift of the finished run must not depend on checkpoints.
            drift = [float(x) for x in observed(self._task, track, FRAMES)[0].energies]
            if np.isfinite(drift).all():
                document.settings["progress"]["drift"] = drift
        write(document, paths.checkpoint_of(self._path))
        self._safe, self._checkpointed = mark, time.monotonic()

    def roll_back(self) -> None:
        """Leave the output as this run found it. Rows beyond a checkpoint's count are ignored."""
        if self._resumes_checkpoint:
            checkpoint = paths.checkpoint_of(self._path)
            with replacing(checkpoint, checkpoint.parent) as file:
                write_all(file, paths.backup_of(self._path).read_bytes())
        else:
            paths.discard(self._path)

    def finish(self, ended: Solution, target: Path) -> None:
        """Write the whole run, given its result, which has times but no entries, and close."""
        document = self._document(ended)
        for stream, axis in enumerate(self._axes):
            times, before = document[axis], self._progress["written"][axis]
            past = self._past.document[axis] if self._past else times[:0]
            # A run that stops where it resumed sees that time again.
            if len(times) == 1 and ended.stopped and times[0] <= past.max(initial=-np.inf):
                times = times[:0]
            seen = min(int(self.filled[stream].sum()), len(times))
            for name in self._names(stream):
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

    def _names(self, stream: int) -> list[str]:
        """The variables of a stream's values, in the order of their leaves."""
        axis, series = self._axes[stream], checkpoints.series_of(self.outline)
        return [name for name, each in series.items() if each.dims[0] == axis and name != axis]

    def _named(self, stream: int, values: Any) -> dict[str, np.ndarray]:
        if stream == FRAMES:
            return {name: getattr(values, name) for name in FRAME_VARIABLES}
        return dict(zip(self._names(stream), jax.tree.leaves(values), strict=True))

    def _solution_at(self, track: Track) -> Solution:
        task, plan = self._task, self._plan
        clock = plan.clock.cut_short(int(track.state.step))
        times, going = [np.empty(0)] * len(self.buffers), track._replace(stopped=np.False_)
        return plan.outputs.solution(
            task.problem, task.scheme, clock, self._start, going, times, self.buffers
        )

    def _document(self, solution: Solution) -> Document:
        if self._past is not None:
            earlier = self._past.solution.stats
            stats = {n: np.add(count, earlier.get(n, 0)) for n, count in solution.stats.items()}
            solution = dataclasses.replace(solution, stats=stats)
        # The first checkpoint must not wait for a compilation, and has no new steps to sample.
        if self._safe is not None:
            with_provenance(solution, Provenance(self._task, self._plan.outputs))
            self._samples = samples_of(solution, self._samples and self._samples.source)
        samples = self._samples or Samples(None, {})
        provenance = Provenance(planned=self._planned, samples=samples)
        document = solution_document(with_provenance(dataclasses.replace(solution), provenance))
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
        slots, needed = dict(zip(self._axes, self._plan.slots, strict=True)), 0
        for dims, data, _ in self._series.values():
            entry = int(np.prod(data.shape[1:])) * data.dtype.itemsize
            needed += entry * (2 * slots[dims[0]] + len(data))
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
