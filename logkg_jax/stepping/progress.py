"""A progress bar for a terminal or a notebook."""

import contextlib
import sys
from collections.abc import Callable, Iterator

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
