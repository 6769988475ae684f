"""A memory cgroup of a benchmark's own stands in for a small machine. It needs root."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


class MemoryCgroup:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.peak_bytes = 0
        """The most that `sample` saw held, without the files' pages, which the kernel can take back."""

    def enter(self) -> None:
        (self.folder / "cgroup.procs").write_text(str(os.getpid()))

    def sample(self) -> None:
        counts = dict(line.split() for line in (self.folder / "memory.stat").read_text().splitlines())
        held = sum(int(counts.get(kind, 0)) for kind in ("rss", "anon", "shmem"))
        self.peak_bytes = max(self.peak_bytes, held)


@contextmanager
def memory_cgroup(limit_bytes: int) -> Iterator[MemoryCgroup]:
    root = Path("/sys/fs/cgroup")
    is_v1 = (root / "memory").is_dir()
    own = [line.split(":") for line in Path("/proc/self/cgroup").read_text().splitlines()]
    parent = (
        root / "memory" / next(path for _, kind, path in own if kind == "memory").lstrip("/")
        if is_v1
        else root
    )
    (group := (parent if parent.is_dir() else root / "memory") / f"dgtp-benchmark-{os.getpid()}").mkdir()
    try:
        (group / ("memory.limit_in_bytes" if is_v1 else "memory.max")).write_text(str(limit_bytes))
        for swap, value in (("memory.memsw.limit_in_bytes", limit_bytes), ("memory.swap.max", 0)):
            if (group / swap).exists():
                (group / swap).write_text(str(value))
        yield MemoryCgroup(group)
    finally:
        for _ in range(100):  # A command's children may take a moment to follow it.
            with suppress(OSError):
                group.rmdir()
                break
            time.sleep(0.1)
