"""A run that writes its output as it goes, and goes on from its last checkpoint."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from logkg_jax.base.arguments import instance, positive_number
from logkg_jax.files import schedules, workspace
from logkg_jax.files.document import Document, checked_notes
from logkg_jax.files.journal import Journal, Past
from logkg_jax.files.kinds.catalogue import result_of
from logkg_jax.files.kinds.solutions import time_axes
from logkg_jax.files.paths import PathLike, naming_failure, writable, writable_result
from logkg_jax.files.unfinished import is_unfinished, latest, series_of
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import State
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.plan import Outputs, Plan
from logkg_jax.stepping.run import needs_tracing, prepared, run_concrete
from logkg_jax.stepping.solution import Solution
from logkg_jax.stepping.unfinished import Interrupted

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
        schedules.require_rising(outputs)
        track = plan.track_from(task, start)
        if self.past is not None:
            plan = _remaining(plan, self.past)
            track = track._replace(energies=self.past.solution.energy_range)
        journal = Journal(self.path, task, track, plan, self.past)
        if self.past is not None:
            schedules.require_same_records(self.past.document, journal.outline)
            _require_known_series(self.path, self.past.document, journal.outline)
        with naming_failure(self.path):
            journal.open(self.seconds, schedules.plan_settings(clock, outputs), self.notes)
        call = f"resume({str(self.path)!r})"
        with naming_failure(self.path, f"Once that is mended, {call} goes on from the checkpoint."):
            try:
                ended = run_concrete(task, track, plan, journal, progress)
                # Joining takes time and room, and a failure there must not cost any steps.
                journal.checkpoint()
                journal.finish(ended)
            except KeyboardInterrupt:
                journal.checkpoint()
                so_far = self._result(problem, scheme)
                message = f"Interrupted at t = {so_far.clock.t_final:g}. {call} goes on from there."
                raise Interrupted(message, so_far) from None
        workspace.discard(self.path)
        return self._result(problem, scheme)

    def loaded(self) -> Solution:
        """All that the output holds."""
        return result_of(latest(self.path, trusted=True), self.path)

    def _result(self, problem: Problem, scheme: Scheme) -> Solution:
        """With the caller's own problem, which still has its functions."""
        return dataclasses.replace(self.loaded(), problem=problem, scheme=scheme)


@dataclasses.dataclass(frozen=True)
class EarlierOutput(RunOutput):
    """The output of a run that is to go on."""

    past: Past

    @property
    def earlier(self) -> Solution:
        """The run so far."""
        return self.past.solution

    @property
    def is_finished(self) -> bool:
        """Whether that run came to its end."""
        return not is_unfinished(self.past.document)

    def continued(
        self, so_far: Clock, t_final: Any, steps: int | None, given: Outputs, has_saveat: bool
    ) -> tuple[Clock, Outputs]:
        """The clock and the outputs of the whole run, to its new end or else its planned one."""
        document, has_new_end = self.past.document, t_final is not None or steps is not None
        plan = document.settings.get("plan", {})
        outputs = schedules.continued(document, given, has_saveat, has_new_end)
        end: Any
        if has_new_end:
            ahead = so_far.continued(t_final, steps)
            end, last = ahead.t_final, ahead.last
        else:
            end, last = np.float64(plan["t_final"]), plan["last_step"]
        if plan and "ts" in plan["saveat"] and last > plan["last_step"] and not has_saveat:
            raise ValueError("The run kept frames at given times, so give saveat for the new part.")
        return dataclasses.replace(so_far, t_final=end, last=last), outputs


@contextlib.contextmanager
def created(
    output: PathLike, overwrite: bool, seconds: Any, notes: Mapping[str, str] | None
) -> Iterator[RunOutput]:
    """The output of a new run."""
    instance("overwrite", overwrite, bool, "True or False")
    path = writable_result(output, "output")
    opened = RunOutput(path, _interval(seconds), checked_notes(notes), None)
    with workspace.claimed(path):
        if not overwrite:
            workspace.refuse_unfinished(path, "start again with overwrite=True")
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
    with workspace.claimed(path):
        document = latest(path)
        if document.kind != "solution":
            advice = " Call sweep again with the same arguments." * (document.kind == "sweep")
            raise ValueError(f"{path} must hold a run, but its kind is {document.kind}.{advice}")
        past = Past(document, result_of(document, path, lazy=True))
        yield EarlierOutput(path, interval, document.notes | texts, past)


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
