"""Rows for many nodes, on the disk where they are too many for memory."""

import mmap
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dgtp_launch.spec.errors import RunError
from dgtp_launch.spec.files.system import reserve
from dgtp_launch.spec.files.units import format_size
from dgtp_launch.tasks.context import TaskContext

CHUNK_BYTES = 8 << 20
# The rest is for the tables that pass in order, and for the process itself.
_RANDOM_ACCESS_SHARE = 1 / 3


def random_access_bytes(context: TaskContext) -> int:
    """How much of what a predictor reads at random can be expected to stay in its host's memory."""
    return max(1, int(_RANDOM_ACCESS_SHARE * context.leg.predictor_bytes[context.task.name]))


def new_table(rows: int, width: int, folder: Path) -> np.ndarray:
    """`float32`. Its file has no name, so it goes when the array or the process does."""
    size_bytes = 4 * rows * width
    if size_bytes <= 4 * CHUNK_BYTES:
        return np.empty((rows, width), np.float32)
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            reserve(file, size_bytes)
            return np.ndarray((rows, width), np.float32, mmap.mmap(file.fileno(), size_bytes))
    except OSError as error:
        raise RunError(
            f"Cannot keep {format_size(size_bytes)} of rows in {folder}: {error.strerror}. Free some space, "
            "name a larger disk with data_dir= in the hosts file, or train with --evaluation sampled."
        ) from None


def chunks(rows: int, width: int) -> Iterator[slice]:
    """At least one, even if it is empty."""
    step = max(1, CHUNK_BYTES // (4 * max(width, 1)))
    return (slice(start, min(start + step, rows)) for start in range(0, max(rows, 1), step))
