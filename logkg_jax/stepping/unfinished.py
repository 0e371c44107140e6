"""The exceptions that carry unfinished work, and keeping that work within reach."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any

_latest: Any = None


def last_unfinished() -> Any:
    """The work of the latest `Interrupted` or `SolverError` that carried any, or else `None`.

    That is a run's `Solution`, a sweep's dataset or a `FitResult`. In a notebook, where the
    exception has no name, call this in the next cell.
    """
    return _latest


class SolverError(RuntimeError):
    """A run, sweep or fit failed. `solution` and `last_unfinished()` have its result."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = _remembered(solution)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped the work. `solution` and `last_unfinished()` have what was done.

    If nothing was yet, `solution` is `None`.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = _remembered(solution)

    def _render_traceback_(self) -> list[str]:
        # IPython takes long over a traceback, and a second Ctrl-C then cuts off the message.
        return [f"Interrupted: {self}"]


def _remembered(work: Any) -> Any:
    global _latest
    if work is not None:
        _latest = work
    return work


@contextlib.contextmanager
def ignoring_repeated_interrupts() -> Iterator[None]:
    """Ignore Ctrl-C while an earlier one is being handled.

    Put it round the whole `try`, so that its `except KeyboardInterrupt` can gather the work.
    """
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    raised: KeyboardInterrupt | None = None

    def handler(number: int, frame: FrameType | None) -> None:
        nonlocal raised
        # A mere flag would deafen the run if a finaliser had swallowed the first Ctrl-C.
        if raised is not None and _is_being_handled(raised):
            return
        try:
            previous(number, frame)
        except KeyboardInterrupt as interrupt:
            raised = interrupt
            raise

    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _is_being_handled(exception: BaseException) -> bool:
    current = sys.exception()
    while current is not None and current is not exception:
        current = current.__context__
    return current is not None
