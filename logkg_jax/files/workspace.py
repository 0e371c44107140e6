"""The folder beside an output that is being written, and the claim on it."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from pathlib import Path

from logkg_jax.files.paths import naming_failure

SUFFIX = ".unfinished"
# Empty files that say how the writer holds the folder.
_WITH_LOCK, _WITHOUT_LOCK = "claim", "claim-without-lock"


def folder_of(path: Path) -> Path:
    """Where the work on `path` lies until it is done."""
    return path.parent / (path.name + SUFFIX)


def checkpoint_of(path: Path) -> Path:
    """The file whose presence says that the run in `path` is unfinished."""
    return folder_of(path) / "checkpoint.nc"


def backup_of(path: Path) -> Path:
    """Where a resumed run keeps the checkpoint that it began from."""
    return folder_of(path) / ".checkpoint.tmp"


def failure_beside(path: Path) -> Path:
    """An unused name for a failed attempt to continue `path`."""
    numbers = itertools.chain([""], (f"-{n}" for n in itertools.count(2)))
    names = (path.with_name(f"{path.stem}.failed{n}{path.suffix}") for n in numbers)
    return next(name for name in names if not name.exists() and not folder_of(name).exists())


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[Path]:
    """The folder of `path`, for this caller alone. It is removed unless it has a checkpoint.

    The system drops the lock when a process dies. Where there are no locks, a dead writer cannot
    be told from a live one, so the user is asked to remove its claim.
    """
    folder = folder_of(path)
    with naming_failure(path):
        descriptor, claim = _claim(path)
    try:
        _remove(folder, ".*.tmp")
        yield folder
    finally:
        _release(path, descriptor, claim)


def discard(path: Path) -> None:
    """Forget the unfinished run of a claimed `path`."""
    checkpoint_of(path).unlink(missing_ok=True)
    # On Windows a result whose frames are on disk may hold them. A later writer then removes them.
    with contextlib.suppress(PermissionError):
        _remove(folder_of(path), "*.rows")


def clear(path: Path) -> None:
    """`discard`, for a run that needs the names of the rows for its own."""
    discard(path)
    _remove(folder_of(path), "*.rows")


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


def _claim(path: Path) -> tuple[int, Path]:
    """The open lock file, and this writer's claim."""
    lock = folder_of(path) / "lock"
    while True:
        lock.parent.mkdir(exist_ok=True)
        # The last holder may remove the lock's file and folder at any of these steps.
        with contextlib.suppress(FileNotFoundError), contextlib.ExitStack() as on_failure:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
            on_failure.callback(os.close, descriptor)
            has_lock = _lock(descriptor, path)
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                claim = _announce(path, has_lock)
                on_failure.pop_all()
                return descriptor, claim


def _lock(descriptor: int, path: Path) -> bool:
    """Whether the lock was taken. It is not where the file system has none."""
    import filelock

    try:
        is_free = filelock.lock_descriptor(descriptor, blocking=False)
    except OSError:
        return False
    if not is_free:
        raise BlockingIOError(
            f"Another process is writing {path}. Wait for it, stop it, or choose another name."
        )
    return True


def _announce(path: Path, has_lock: bool) -> Path:
    """Leave a claim, and only then look for another: one host may have locks and the next none."""
    names = (_WITH_LOCK, _WITHOUT_LOCK) if has_lock else (_WITHOUT_LOCK, _WITH_LOCK)
    own, other = (folder_of(path) / name for name in names)
    try:
        own.touch(exist_ok=has_lock)
    except FileExistsError:
        other = own
    else:
        if not other.exists():
            return own
        own.unlink()
    raise BlockingIOError(
        f"Another process is writing {path}, or crashed while it did: without locks on this file "
        f"system there is no telling which. If it has ended, delete {other} and try again."
    )


def _release(path: Path, descriptor: int, claim: Path) -> None:
    folder, is_done = folder_of(path), not checkpoint_of(path).exists()
    lock, removed = folder / "lock", False
    with contextlib.suppress(OSError):
        _remove(folder, ".*.tmp")
        if is_done:
            _remove(folder, "*.rows")
    with contextlib.suppress(OSError):
        claim.unlink()
        if is_done:
            # While it is held, or the next writer could lock a file that is about to go.
            lock.unlink()
            removed = True
    os.close(descriptor)
    # Windows removes only a file that nobody has open, and NFS keeps an open one in its folder.
    with contextlib.suppress(OSError):
        if is_done:
            if not removed:
                lock.unlink()
            folder.rmdir()
