"""The folder beside an output that is being written, and the lock on it."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from logkg_jax.base.cautions import caution
from logkg_jax.files.paths import naming_failure

SUFFIX = ".unfinished"


def folder_of(path: Path) -> Path:
    """Where the work on `path` lies until it is done."""
    return path.parent / (path.name + SUFFIX)


def checkpoint_of(path: Path) -> Path:
    """The file whose presence says that the run in `path` is unfinished."""
    return folder_of(path) / "checkpoint.nc"


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[Path]:
    """The folder of `path`, for this caller alone. It is removed unless it has a checkpoint.

    The system drops the lock when a process dies, so none is ever stale.
    """
    folder = folder_of(path)
    with naming_failure(path):
        descriptor = _locked(path, folder / "lock")
    try:
        _remove(folder, ".*.tmp")
        yield folder
    finally:
        with contextlib.suppress(OSError):
            if not checkpoint_of(path).exists():
                _remove(folder, "*.rows", "lock")
                folder.rmdir()
        os.close(descriptor)


def discard(path: Path) -> None:
    """Forget the unfinished run of a claimed `path`."""
    _remove(folder_of(path), checkpoint_of(path).name, "*.rows")


def refuse_unfinished(path: Path, advice: str) -> None:
    """Protect the work of a run that can be resumed."""
    if checkpoint_of(path).exists():
        raise FileExistsError(
            f"{path} has an unfinished run, in {folder_of(path).name}. "
            f"Continue it with resume({str(path)!r}), or {advice}."
        )


def _remove(folder: Path, *patterns: str) -> None:
    for pattern in patterns:
        for file in folder.glob(pattern):
            file.unlink()


def _locked(path: Path, lock: Path) -> int:
    while True:
        lock.parent.mkdir(exist_ok=True)
        # The last holder may remove the lock's file and folder at any of these steps.
        with contextlib.suppress(FileNotFoundError), contextlib.ExitStack() as on_failure:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
            on_failure.callback(os.close, descriptor)
            _lock(descriptor, path)
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                on_failure.pop_all()
                return descriptor


def _lock(descriptor: int, path: Path) -> None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise BlockingIOError(
            f"Another process is writing {path}. Wait for it, stop it, or choose another name."
        ) from None
    except OSError:
        message = f"The file system of {path} has no locks. Let only one process write that file."
        caution(message, UserWarning)
