"""Watching long work: a progress bar, and Ctrl-C."""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType

from logkg_jax.base.arguments import must_be

_QUIET_SECONDS = 2.0


def check_progress(progress: bool | None) -> None:
    """Refuse anything but the three settings."""
    if progress is not None and not isinstance(progress, bool):
        raise TypeError(must_be("progress", "True, False or None", progress))


def is_watched() -> bool:
    """Whether this process is a notebook's kernel, or reports to a terminal."""
    return _in_kernel() or (sys.stderr is not None and sys.stderr.isatty())


def _in_kernel() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@contextlib.contextmanager
def progress_bar(
    progress: bool | None, total: int | None, unit: str
) -> Iterator[Callable[..., None]]:
    """A function `show(done, note="")`. `None` shows a bar on long work that is watched."""
    if not (is_watched() if progress is None else progress):
        yield lambda done, note="": None
        return
    # Text in a notebook too: a widget dies with its kernel, and reopens as an error message.
    from tqdm import tqdm

    # A notebook paints standard error red.
    file = sys.stdout if _in_kernel() else sys.stderr
    delay, leave = 0 if progress else _QUIET_SECONDS, bool(progress)
    with tqdm(total=total, unit=unit, file=file, delay=delay, leave=leave, miniters=0) as bar:

        def show(done: int, note: str = "") -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(done - bar.n)

        yield show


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
