"""The launcher's memory and disk are checked here, to refuse work that cannot fit before it starts."""

import errno
import functools
import math
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import psutil

from dgtp_launch.data.named.catalogue import Shape
from dgtp_launch.spec.budget import held_bytes, memory_budget
from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.files.cgroups import cgroup_limits
from dgtp_launch.spec.files.units import format_size

MEMORY_FIX = (
    "Free some memory or raise --memory, or run `dgtp-launch partition` on a larger machine and copy its "
    "data folder here."
)
DISK_FIX = "Free some space, or choose another disk with --data-dir."

WORKING_BYTES = 400 << 20
"""What the interpreter, its libraries and the batches in flight take, for a graph of any size."""

_LEAST_BUDGET_BYTES = 500_000_000
# The launcher's process and the partitioner's, before either has read anything.
_IDLE_BYTES = 100 << 20

_budget: ContextVar[tuple[int, int] | None] = ContextVar("budget", default=None)


@contextmanager
def keeping_to(asked_bytes: int | None) -> Iterator[None]:
    """Give the block the launcher's budget. What a program that calls us already holds does not count."""
    token = _budget.set((memory_budget(asked_bytes), held_bytes()))
    try:
        yield
    finally:
        _budget.reset(token)


def budget_bytes() -> int:
    return kept[0] if (kept := _budget.get()) else memory_budget(None)


def spare_bytes() -> float:
    """What is left of the budget, as far as the machine and the cgroup have it free."""
    left = budget_bytes() - _IDLE_BYTES - (held_bytes() - kept[1] if (kept := _budget.get()) else 0)
    return max(0, min(left, psutil.virtual_memory().available, cgroup_limits().free_memory_bytes))


@functools.cache
def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(usable, cgroup_limits().cpus))


def require_memory_for(shape: Shape, parts: int, name: str) -> None:
    """For a graph that is made whole in memory."""
    require_memory(
        4 * shape.feature_values + 40 * shape.undirected_edges + 32 * shape.nodes, f"Making {name}"
    )


def require_memory(needed_bytes: float, work: str, fix: str = "") -> None:
    """`work` begins the message: "Reading graph.npz"."""
    if needed_bytes > (spare := spare_bytes()):
        raise InputError(
            f"{work} needs about {format_size(needed_bytes)} of memory, and {format_size(spare)} is "
            f"available of the launcher's {format_size(budget_bytes())}. {fix or MEMORY_FIX}"
        )


def require_room_for_batches() -> None:
    """Only a graph that is too large to pass in one batch needs this much."""
    if (budget := budget_bytes()) < _LEAST_BUDGET_BYTES:
        raise InputError(
            f"A graph of this size needs {format_size(_LEAST_BUDGET_BYTES)} of memory for its batches, "
            f"and the launcher's budget is {format_size(budget)}. {MEMORY_FIX}"
        )


def require_disk(needed_bytes: float, folder: Path, work: str) -> None:
    free = shutil.disk_usage(folder).free
    if needed_bytes > free:
        raise InputError(
            f"{work} needs about {format_size(needed_bytes)} of disk space, and the disk of {folder} has "
            f"{format_size(free)} free. {DISK_FIX}"
        )


@contextmanager
def explaining_disk_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise RunError(f"The disk of {folder} is full, or its quota is used up. {DISK_FIX}") from None
        raise InputError(
            f"Cannot use {error.filename or folder}: {error.strerror or error}. "
            "Check its permissions, or choose another folder with --data-dir."
        ) from None
