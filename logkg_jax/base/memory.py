"""How much memory there is for results."""

from pathlib import Path

import jax
import psutil

_CGROUP = Path("/sys/fs/cgroup")


def available_memory() -> int:
    """The bytes that both the host and JAX's default device can still give."""
    limits = [psutil.virtual_memory().available]
    # In a container, psutil sees the whole machine.
    for path in (_CGROUP / "memory.max", _CGROUP / "memory/memory.limit_in_bytes"):
        try:
            limit = int(path.read_text())
        except (OSError, ValueError):
            continue
        limits.append(limit - psutil.Process().memory_info().rss)
    device = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in device:
        limits.append(device["bytes_limit"] - device.get("bytes_in_use", 0))
    return min(limits)


def require_memory(size: int, what: str, advice: str) -> None:
    """Refuse at once what would later exhaust the memory."""
    if size > 2**24 and size > (available := available_memory()):
        raise ValueError(
            f"{what} would need {_readable(size)} of memory, but {_readable(available)} is "
            f"available. {advice}"
        )


def _readable(size: int) -> str:
    for unit, scale in [("TB", 1e12), ("GB", 1e9)]:
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{size / 1e6:.0f} MB"
