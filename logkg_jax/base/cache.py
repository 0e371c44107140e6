"""The user's folder of compiled code, which several processes may use at once."""

import contextlib
import hashlib
import os
from pathlib import Path

import platformdirs

MAX_CACHE_BYTES = 500_000_000


def cache_folder() -> Path | None:
    """The user's cache, or `None` if it cannot be used."""
    # On Windows, platformdirs does not look at this variable.
    given = Path(os.environ.get("XDG_CACHE_HOME", ""))
    try:
        folder = (given if given.is_absolute() else platformdirs.user_cache_path()) / "logkg-jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        facts = folder.stat()
    except (OSError, RuntimeError):
        return None
    # The entries are machine code, so nobody else may be able to put one there.
    if os.name == "posix" and (facts.st_uid != os.getuid() or facts.st_mode & 0o022):
        return None
    return folder


def make_room(folder: Path) -> None:
    """JAX's own limit would lock the folder at every read, and list it at every write."""
    with contextlib.suppress(OSError):
        entries, total = {path: path.stat() for path in folder.iterdir() if path.is_file()}, 0
        for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
            total += entries[path].st_size
            # JAX never rewrites an entry, so one that a full disk left empty would stay so.
            if total > MAX_CACHE_BYTES or not entries[path].st_size:
                path.unlink()


def read(name: str) -> bytes | None:
    """An entry, if it is there and whole."""
    if (folder := cache_folder()) is None:
        return None
    try:
        stored = (folder / name).read_bytes()
    except OSError:
        return None
    digest, content = stored[:32], stored[32:]
    return content if hashlib.sha256(content).digest() == digest else None


def write(name: str, content: bytes) -> None:
    """Keep an entry if that is possible. Writers of one name all write the same bytes."""
    if (folder := cache_folder()) is not None:
        with contextlib.suppress(OSError):
            (folder / name).write_bytes(hashlib.sha256(content).digest() + content)
        make_room(folder)
