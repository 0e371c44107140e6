"""A run that writes its output as it goes, and goes on from its last checkpoint."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from logkg_jax.base.arguments import check_type, must_be, positive_number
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
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import State
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.march import Task
from logkg_jax.stepping.plan import Outputs, Plan
from logkg_jax.stepping.provenance import Planned, provenance_of, with_provenance
from logkg_jax.stepping.run import needs_tracing, prepared, run_concrete
from logkg_jax.stepping.solution import Solution

_CHECKPOINT_SECONDS = 60.0
_TRACED = (
    "A run with output cannot be inside a JAX transformation, or on several hosts. "
    "Leave output out, and save the result afterwards."
)


@dataclasses.dataclass(frozen=True)
class RunOutput:
    """A path that this process has claimed, and any `past` run in it."""

    path: Path
    seconds: float
    notes: dict[str, str]
    past: Past | None

    def run(
        self,
        problem: Problem,
        scheme: Scheme,
        start: State,
        clock: Clock,
        outputs: Outputs,
        progress: bool | None,
    ) -> Solution:
        """Step `start` to the end of `clock`, and give all that the output then holds."""
        task, plan = prepared(problem, scheme, start, clock, outputs, in_memory=False)
        if needs_tracing(task, start, plan):
            raise TypeError(_TRACED)
        require_rising(outputs)
        track, since = plan.track_from(task, start), int(start.step)
        if self.past is not None:
            plan = _remaining(plan, self.past)
            track = track._replace(energies=get_energy_range(self.past.document))
            before = provenance_of(self.past.solution).planned
            if before and before.stop_when_from is not None and not self.past.solution.stopped:
                since = before.stop_when_from
        journal = Journal(self.path, task, track, plan, self.past)
        if self.past is not None:
            require_same_records(self.past.document, journal.outline)
            _require_known_series(self.path, self.past.document, journal.outline)
        call = f"resume({str(self.path)!r})"
        advice = f"Once that is mended, {call} goes on from the checkpoint."
        with ignoring_repeated_interrupts(), contextlib.closing(journal):
            with naming_failure(self.path):
                journal.open(self.seconds, Planned.of(clock, outputs, since), self.notes)
            with naming_failure(self.path, advice):
                try:
                    ended = run_concrete(task, track, plan, journal, progress)
                    # Joining takes time and room, and a failure there must not cost any steps.
                    journal.checkpoint()
                    target = self._target(ended)
                    journal.finish(ended, target)
                except KeyboardInterrupt:
                    journal.checkpoint()
                    so_far = _result(self.path, task, outputs)
                    raise Interrupted(
                        f"Interrupted at t = {so_far.clock.t_final:g}. {call} goes on from there, "
                        "and logkg_jax.last_unfinished() gives the run so far.",
                        so_far,
                    ) from None
        if target == self.path:
            paths.discard(self.path)
        else:
            journal.roll_back()
        return _result(target, task, outputs)

    def loaded(self) -> Solution:
        """All that the output holds."""
        return loaded(latest(self.path, trusted=True), self.path)

    def _target(self, ended: Solution) -> Path:
        return self.path


@dataclasses.dataclass(frozen=True)
class EarlierOutput(RunOutput):
    """The output of a run that is to go on."""

    past: Past
    # A failure must not take the place of steps that were good, and may yet be continued.
    failure_path: Path

    @property
    def earlier(self) -> Solution:
        """The run so far."""
        return self.past.solution

    @property
    def is_finished(self) -> bool:
        """Whether that run came to its end."""
        return not is_unfinished(self.past.document)

    def continued(
        self, clock: Clock, given: Outputs, has_saveat: bool, has_new_end: bool
    ) -> Outputs:
        """The outputs of the whole run along `clock`."""
        outputs = continued(self.earlier, given, has_saveat, has_new_end)
        planned = provenance_of(self.earlier).planned
        if (
            planned
            and planned.saveat.ts is not None
            and clock.last > planned.last
            and not has_saveat
        ):
            raise ValueError("The run kept frames at given times, so give saveat for the new part.")
        return outputs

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
) -> Iterator[RunOutput]:
    """The output of a new run."""
    check_type("overwrite", overwrite, bool, "True or False")
    path = writable_result(output, "output")
    opened = RunOutput(path, _interval(seconds), checked_notes(notes), None)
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
) -> Iterator[EarlierOutput]:
    """The output of an earlier run, finished or not."""
    path, interval, texts = writable(given), _interval(seconds), checked_notes(notes)
    with paths.claimed(path), contextlib.closing(latest(path)) as document:
        if document.kind != "solution":
            advice = " Call sweep again with the same arguments." * (document.kind == "sweep")
            raise ValueError(f"{path} must hold a run, but its kind is {document.kind}.{advice}")
        past = Past(document, result_of(document, path, lazy=True))
        # All that is still to be read is in the series, and the next checkpoint replaces this one.
        if close := document.open_files.pop(paths.checkpoint_of(path), None):
            close()
        failure = paths.failure_beside(path)
        yield EarlierOutput(path, interval, document.notes | texts, past, failure)


def _result(path: Path, task: Task, outputs: Outputs) -> Solution:
    """All that `path` holds, with the caller's own functions."""
    filed = loaded(latest(path, trusted=True), path)
    solution = dataclasses.replace(filed, problem=task.problem, scheme=task.scheme)
    attach_notes(solution, attached_notes(filed))
    provenance = dataclasses.replace(provenance_of(filed), task=task, outputs=outputs)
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


def _remaining(plan: Plan, past: Past) -> Plan:
    """The part of the whole run's `plan` that the output does not have yet."""
    kept = [past.document[axis] for axis in time_axes(past.document)]
    rest = plan.after(int(past.solution.state.step), kept)
    for when, times, left in zip(plan.outputs.schedules, kept, rest.slots, strict=True):
        if when.ts is not None:
            passed = when.ts[: len(when.ts) - left]
            for missed in passed[~np.isin(passed.astype(times.dtype), times)][:1]:
                raise ValueError(
                    f"Every time in ts must be in the file or after t = "
                    f"{past.solution.clock.t_final:g}, where the run is, but one was {missed:g}."
                )
    return rest


def require_rising(outputs: Outputs) -> None:
    """Entries are written in the order in which the run meets them."""
    for when in outputs.schedules:
        if when.ts is not None and (np.diff(when.ts) <= 0).any():
            raise ValueError(
                must_be("ts", "in rising order in a run with output", when.ts.tolist())
            )


def continued(past: Solution, given: Outputs, has_saveat: bool, has_new_end: bool) -> Outputs:
    """The outputs with which the file's run goes on. Only a new end allows new times."""
    planned, names = provenance_of(past).planned, [*past.records]
    if given.record.keys() != {*names}:
        raise ValueError(
            f"record must have the run's own entries, {names}, but had {[*given.record]}. "
            "A file holds no functions, so give them again."
        )
    saveat = given.saveat if has_saveat or planned is None else planned.saveat
    record = {name: given.record[name] for name in names}
    outputs = dataclasses.replace(given, saveat=saveat, record=record)
    if planned is None:
        return outputs
    if not past.stopped:
        planned.require_stop_when(given.stop_when)
    pairs = {"saveat": (planned.saveat, saveat)}
    pairs |= {f"record[{n!r}]": (when, given.record[n].when) for n, when in planned.records.items()}
    for name, pair in pairs.items():
        before, now = map(schedule_settings, pair)
        if not has_new_end and before != now:
            raise ValueError(
                f"{name} must keep the run's own times, {_shown(before)}, but had "
                f"{_shown(now)}. To change them, give t_final too."
            )
    return outputs


def require_same_records(past: Document, now: Document) -> None:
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
