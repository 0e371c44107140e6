"""How much memory there is for results."""

from collections.abc import Iterator
from pathlib import Path

import jax
import psutil

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For each version: its folder, the file with the limit, and the entry of memory.stat with the
# memory that cannot be reclaimed.
_CGROUP_V2 = ("", "memory.max", "anon")
_CGROUP_V1 = ("memory", "memory.limit_in_bytes", "total_rss")


def available_memory() -> int:
    """The bytes that both the host and JAX's default device can still give."""
    # In a container or a batch job, psutil sees the whole machine.
    limits = [psutil.virtual_memory().available, *_room_in_cgroups()]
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


def _room_in_cgroups() -> Iterator[int]:
    """What is left under each limit, from this process's own control group up to the root."""
    own = psutil.Process().memory_info().rss
    for line in _lines(_OWN_CGROUPS):
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit_file, usage = _CGROUP_V1 if controllers else _CGROUP_V2
        group = Path(name.lstrip("/"))
        for folder in (_CGROUPS / mount / each for each in (group, *group.parents)):
            limit = "".join(_lines(folder / limit_file))
            if limit.isdecimal():
                # A job's other processes count against its limit too.
                stat = dict(entry.split() for entry in _lines(folder / "memory.stat"))
                yield max(int(limit) - int(stat.get(usage, own)), 0)


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text("utf-8").splitlines()
    except OSError:
        return []


def _readable(size: int) -> str:
    for unit, scale in [("TB", 1e12), ("GB", 1e9)]:
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{size / 1e6:.0f} MB"
