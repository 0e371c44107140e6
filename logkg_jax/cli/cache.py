"""Keeping compiled programs from one command to the next."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

MAX_BYTES = 500_000_000


@contextlib.contextmanager
def cached_compilations(*, enabled: bool) -> Iterator[None]:
    """Use JAX's persistent cache, in the folder that JAX is set to, or else in the user's."""
    settings: dict[str, object] = {}
    if not enabled:
        settings["jax_enable_compilation_cache"] = False
    elif _setting("jax_enable_compilation_cache"):
        if not _setting("jax_compilation_cache_dir") and (folder := _own_folder()):
            settings["jax_compilation_cache_dir"] = str(folder)
        # JAX keeps only what took a second, but a run's time goes into many shorter compilations.
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            settings["jax_persistent_cache_min_compile_time_secs"] = 0.0
    before = {name: _setting(name) for name in settings}
    _configure(settings)
    try:
        with warnings.catch_warnings():
            # An entry that cannot be read or written is compiled as if there were no cache.
            warnings.filterwarnings("ignore", ".*persistent compilation cache")
            yield
    finally:
        _configure(before)


def _setting(name: str) -> object:
    return getattr(jax.config, name)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _own_folder() -> Path | None:
    """The folder, with room made in it, or `None` if it cannot be used."""
    try:
        folder = _user_caches() / "logkg-jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        facts = folder.stat()
    except (OSError, RuntimeError):
        return None
    # The entries are machine code, so nobody else may be able to put one there.
    if os.name == "posix" and (facts.st_uid != os.getuid() or facts.st_mode & 0o022):
        return None
    with contextlib.suppress(OSError):
        _drop_oldest(folder)
    return folder


def _user_caches() -> Path:
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(given := os.environ.get(variable, "")):
            return Path(given)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _drop_oldest(folder: Path) -> None:
    """JAX's own limit needs the package filelock, and a lock around every entry."""
    entries, total = {path: path.stat() for path in folder.iterdir() if path.is_file()}, 0
    for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
        total += entries[path].st_size
        # JAX never rewrites an entry, so one that a full disk left empty would stay so.
        if total > MAX_BYTES or not entries[path].st_size:
            path.unlink()
