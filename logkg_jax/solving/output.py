"""A run that writes its output as it goes, and goes on from its last checkpoint."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from logkg_jax.base.arguments import check_type, must_be, positive_number
from logkg_jax.base.arrays import is_traced
from logkg_jax.base.errors import Interrupted, SolverError
from logkg_jax.base.progress import ignoring_repeated_interrupts
from logkg_jax.base.results import attach_notes, attached_notes
from logkg_jax.files import paths
from logkg_jax.files.api import loaded, result_of
from logkg_jax.files.checkpoints import is_unfinished, latest, series_of
from logkg_jax.files.document import Document, checked_notes
from logkg_jax.files.journal import Journal, Past
from logkg_jax.files.paths import PathLike, naming_failure, writable, writable_result
from logkg_jax.files.solutions import get_energy_range, get_record, schedule_settings, time_axes
from logkg_jax.schemes.state import State
from logkg_jax.solving.same_code import with_own_aux
from logkg_jax.stepping.energy import EnergyRange
from logkg_jax.stepping.provenance import Planned, provenance_of, with_provenance
from logkg_jax.stepping.run import Run
from logkg_jax.stepping.saving import SaveAt
from logkg_jax.stepping.solution import Solution
from logkg_jax.stepping.spec import RunSpec

_CHECKPOINT_SECONDS = 60.0
_TRACED = (
    "A run with output cannot be inside a JAX transformation, or on several hosts. "
    "Leave output out, and save the result afterwards."
)


@dataclasses.dataclass(frozen=True)
class OutputFile:
    """A path that this process has claimed, and any `past` run in it."""

    path: Path
    seconds: float
    notes: dict[str, str]
    past: Past | None

    def solve(
        self, spec: RunSpec, start: State, energies: EnergyRange | None, progress: bool | None
    ) -> Solution:
        """Step `start` to the end, and give all that the file then holds."""
        if is_traced(spec, start):
            raise TypeError(_TRACED)
        past, saved, since = self.past, None, int(start.step)
        _require_rising(spec)
        if past is not None:
            saved = [past.document[axis] for axis in time_axes(past.document)]
            energies, before = get_energy_range(past.document), provenance_of(past.solution).planned
            if before and before.stop_when_from is not None and not past.solution.stopped:
                since = before.stop_when_from
        run = Run(spec, start, energies, saved=saved, in_memory=False)
        if not run.is_host_driven:
            raise TypeError(_TRACED)
        journal = Journal(self.path, partial(run.so_far, run.start), run.schedule.counts, past)
        if past is not None:
            _require_no_missed_time(run, past)
            _require_same_records(past.document, journal.outline)
            _require_known_series(self.path, past.document, journal.outline)
        call = f"resume({str(self.path)!r})"
        advice = f"Once that is mended, {call} goes on from the checkpoint."
        with ignoring_repeated_interrupts(), contextlib.closing(journal):
            with naming_failure(self.path):
                journal.open(self.seconds, Planned.of(spec, since), self.notes)
            with naming_failure(self.path, advice):
                try:
                    ended = run.solve_into(journal, progress)
                    target = self._target(ended)
                    journal.join(ended, target)
                except KeyboardInterrupt:
                    journal.save_checkpoint()
                    so_far = _result(self.path, run.spec)
                    raise Interrupted(
                        f"Interrupted at t = {so_far.clock.t_final:g}. {call} goes on from there, "
                        "and logkg_jax.last_unfinished() gives the run so far.",
                        so_far,
                    ) from None
        if target == self.path:
            paths.discard(self.path)
        else:
            journal.roll_back()
        return _result(target, run.spec)

    def loaded(self) -> Solution:
        """All that the output holds."""
        return loaded(latest(self.path, trusted=True), self.path)

    def _target(self, ended: Solution) -> Path:
        return self.path


@dataclasses.dataclass(frozen=True)
class ResumedFile(OutputFile):
    """The output of a run that is to go on."""

    past: Past
    # A failure must not take the place of steps that were good, and may yet be continued.
    failure_path: Path

    @property
    def is_finished(self) -> bool:
        """Whether that run came to its end."""
        return not is_unfinished(self.past.document)

    def continued(self, given: RunSpec, has_saveat: bool, has_new_end: bool) -> RunSpec:
        """The spec of the whole run. Only a new end allows new times."""
        past = self.past.solution
        planned, names = provenance_of(past).planned, [*past.records]
        if given.record.keys() != {*names}:
            raise ValueError(
                f"record must have the run's own entries, {names}, but had {[*given.record]}. "
                "A file holds no functions, so give them again."
            )
        spec = given.replace(record={name: given.record[name] for name in names})
        if planned is None:
            return spec
        if not past.stopped:
            planned.require_stop_when(spec.stop_when)
        if not has_saveat:
            spec = spec.replace(saveat=planned.saveat)
        if not has_new_end:
            _require_same_times("saveat", planned.saveat, spec.saveat)
            for name, when in planned.records.items():
                _require_same_times(f"record[{name!r}]", when, spec.record[name].when)
        if planned.saveat.ts is not None and spec.clock.last > planned.last and not has_saveat:
            raise ValueError("The run kept frames at given times, so give saveat for the new part.")
        return spec

    @contextlib.contextmanager
    def explaining_failure(self) -> Iterator[None]:
        """Say where the work of a failed run is."""
        try:
            yield
        except SolverError as error:
            if not self.failure_path.exists():
                raise
            message = f"{self.path} is as it was, and the failed run is in {self.failure_path}."
            raise SolverError(f"{error} {message}", error.solution) from None

    def _target(self, ended: Solution) -> Path:
        return self.path if ended.ok else self.failure_path


@contextlib.contextmanager
def created(
    output: PathLike, overwrite: bool, seconds: Any, notes: Mapping[str, str] | None
) -> Iterator[OutputFile]:
    """The output of a new run."""
    check_type("overwrite", overwrite, bool, "True or False")
    path = writable_result(output, "output")
    opened = OutputFile(path, _interval(seconds), checked_notes(notes), None)
    with paths.claimed(path):
        if not overwrite:
            paths.refuse_unfinished(path, "start again with overwrite=True")
            if path.exists():
                raise FileExistsError(
                    f"{path} exists. Choose another output, or replace it with overwrite=True."
                )
        yield opened


@contextlib.contextmanager
def reopened(
    given: PathLike, seconds: Any, notes: Mapping[str, str] | None
) -> Iterator[ResumedFile]:
    """The output of an earlier run, finished or not."""
    path, interval, texts = writable(given), _interval(seconds), checked_notes(notes)
    with paths.claimed(path), contextlib.closing(latest(path)) as document:
        if document.kind != "solution":
            advice = (
                " Call sweep again with the same arguments." if document.kind == "sweep" else ""
            )
            raise ValueError(f"{path} must hold a run, but its kind is {document.kind}.{advice}")
        past = Past(document, result_of(document, path, lazy=True))
        # All that is still to be read is in the series, and the next checkpoint replaces this one.
        if close := document.open_files.pop(paths.checkpoint_of(path), None):
            close()
        failure = paths.failure_beside(path)
        yield ResumedFile(path, interval, document.notes | texts, past, failure)


def _result(path: Path, spec: RunSpec) -> Solution:
    """All that `path` holds, with the caller's own functions."""
    filed = loaded(latest(path, trusted=True), path)
    solution = with_own_aux(dataclasses.replace(filed, problem=spec.problem, scheme=spec.scheme))
    attach_notes(solution, attached_notes(filed))
    provenance = dataclasses.replace(provenance_of(filed), spec=spec)
    return with_provenance(solution, provenance)


def _interval(seconds: Any) -> float:
    if seconds is None:
        return _CHECKPOINT_SECONDS
    return float(positive_number("checkpoint_every", seconds, or_zero=True))


def _require_known_series(path: Path, past: Document, now: Document) -> None:
    if unknown := series_of(past).keys() - series_of(now).keys():
        raise ValueError(
            f"{path} is from logkg_jax {past.written_by}, and has series that this release "
            f"cannot continue: {', '.join(sorted(unknown))}. Upgrade logkg-jax."
        )


def _require_rising(spec: RunSpec) -> None:
    """Entries are written in the order in which the run meets them."""
    for when in spec.output_times:
        if when.ts is not None and (np.diff(when.ts) <= 0).any():
            raise ValueError(
                must_be("ts", "in rising order in a run with output", when.ts.tolist())
            )


def _require_no_missed_time(run: Run, past: Past) -> None:
    axes, counts = time_axes(past.document), run.schedule.counts
    for when, axis, left in zip(run.spec.output_times, axes, counts, strict=True):
        if when.ts is None:
            continue
        passed, saved = when.ts[: len(when.ts) - left], past.document[axis]
        missed = passed[~np.isin(passed.astype(saved.dtype), saved)]
        if len(missed):
            raise ValueError(
                f"Every time in ts must be in the file or after t = "
                f"{past.solution.clock.t_final:g}, where the run is, but one was {missed[0]:g}."
            )


def _require_same_times(name: str, planned: SaveAt, given: SaveAt) -> None:
    before, now = schedule_settings(planned), schedule_settings(given)
    if before != now:
        raise ValueError(
            f"{name} must keep the run's own times, {_shown(before)}, but had {_shown(now)}. "
            "To change them, give t_final too."
        )


def _require_same_records(past: Document, now: Document) -> None:
    """New entries must fit the old ones."""
    for before, after in zip(past.settings["records"], now.settings["records"], strict=True):
        forms = [_form(past, before), _form(now, after)]
        if forms[0] != forms[1]:
            raise ValueError(
                f"record[{before['name']!r}] must give what it gave before, {forms[0]}, "
                f"but gave {forms[1]}."
            )


def _form(document: Document, record: dict[str, Any]) -> Any:
    def leaf(name: str) -> str:
        data = series_of(document)[name].data
        return f"{name}: {'complex' if data.dtype.kind == 'c' else 'real'}{list(data.shape[1:])}"

    return get_record(record, leaf).values


def _shown(settings: dict[str, Any]) -> str:
    if "ts" in settings:
        return f"ts={np.array2string(np.array(settings['ts']), threshold=6, separator=', ')}"
    return f"every={settings['every']}"
