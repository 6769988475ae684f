"""The limits that cgroups of either version put on this process."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

# The file with the limit, and the key in memory.stat of what cannot be given back.
_MEMORY_FILES = {"memory.max": "anon", "memory.limit_in_bytes": "total_rss"}


@dataclass(frozen=True)
class CgroupLimits:
    """The tightest among a process's cgroups and their ancestors; infinite where there is none."""

    cpus: float
    memory_bytes: float
    free_memory_bytes: float
    """What is left under the limits. The page cache gives way, so it counts as free."""


def cgroup_limits(
    membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")
) -> CgroupLimits:
    cpus = memory_bytes = free_bytes = math.inf
    for folder in _folders(membership, mount):
        quota = _numbers(folder, "cpu.max") or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(quota) == 2 and quota[0] > 0:
            cpus = min(cpus, quota[0] / quota[1])
        for name, used_key in _MEMORY_FILES.items():
            for limit in _numbers(folder, name):
                memory_bytes = min(memory_bytes, limit)
                free_bytes = min(free_bytes, max(0, limit - _used_bytes(folder, used_key)))
    return CgroupLimits(cpus, memory_bytes, free_bytes)


def _folders(membership: Path, mount: Path) -> Iterator[Path]:
    """A container sees only the last few of these."""
    for line in _text(membership).splitlines():
        _, controllers, path = line.split(":", 2)
        relative = Path(path.lstrip("/"))
        yield from (mount / controllers / level for level in (relative, *relative.parents))


def _text(file: Path) -> str:
    with suppress(OSError):
        return file.read_text(errors="surrogateescape")
    return ""


def _numbers(folder: Path, *names: str) -> list[int]:
    """Empty where the files are missing or say `max`."""
    with suppress(ValueError):
        return [int(word) for name in names for word in _text(folder / name).split()]
    return []


def _used_bytes(folder: Path, key: str) -> int:
    words = _text(folder / "memory.stat").split()
    return int(dict(zip(words[::2], words[1::2], strict=False)).get(key, 0))
