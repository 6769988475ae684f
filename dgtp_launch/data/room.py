"""Refusing work that would not fit in memory or on the disk, before it starts."""

import errno
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from dgtp_launch.data.named.catalogue import Shape
from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.files.cgroups import cgroup_limits
from dgtp_launch.spec.files.units import format_size

MEMORY_FIX = (
    "Free some memory, or run `dgtp-launch partition` on a larger machine and copy its data folder here. "
    "A partition made by DGL's distributed tools works too: pass its JSON as --dataset."
)
DISK_FIX = "Free some space, or choose another disk with --data-dir."

# METIS sees a graph with more edges than this through a sample, of about this many per node at least.
METIS_WHOLE_EDGES = 32_000_000
METIS_SAMPLED_DEGREE = 24


def graph_bytes(nodes: int, edges: int, feature_bytes: int) -> int:
    return feature_bytes + 4 * edges + 32 * nodes


def partitioning_bytes(nodes: int, edges: int, data_bytes: int, parts: int) -> int:
    """The peak memory beyond the graph itself: that of METIS, or of writing the parts.

    `data_bytes` are those of the features, and of the edges' relations and data.
    """
    sampled = edges if edges <= METIS_WHOLE_EDGES else min(edges, round(1.2 * METIS_SAMPLED_DEGREE * nodes))
    # Generated graphs take about 55 bytes per edge. Graphs that coarsen badly take more.
    metis = 70 * sampled + 200 * nodes if parts > 1 else 0
    return max(metis, data_bytes + 12 * edges + 48 * edges // parts)


def require_memory_for(shape: Shape, parts: int, name: str) -> None:
    """For a graph that is yet to be read or made."""
    sizes = shape.nodes, 2 * shape.undirected_edges, 4 * shape.feature_values
    require_memory(graph_bytes(*sizes) + partitioning_bytes(*sizes, parts), f"Partitioning {name}")


def require_memory(needed_bytes: float, work: str) -> None:
    """`work` begins the message: "Reading graph.npz"."""
    available = min(psutil.virtual_memory().available, cgroup_limits().free_memory_bytes)
    if needed_bytes > available:
        raise InputError(
            f"{work} needs about {format_size(needed_bytes)} of memory, and {format_size(available)} "
            f"is available. {MEMORY_FIX}"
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
