"""A host's cache of other hosts' feature rows, shared by its samplers.

The launcher decides which rows are admitted. They enter as batches fetch them, so filling the cache
costs no traffic and no waiting of its own.
"""

import fcntl
import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.files.system import memory_file
from dgtp_launch.spec.rows import RowFormat
from dgtp_launch.tasks.batches.rows import flat_size, rows_by_type

_NO_SLOT = 0  # never marked present


def create_cache(admitted: np.ndarray, partition: Partition, rows: RowFormat) -> int:
    """A memfd with a slot for each node that the mask admits. Pages are taken as rows arrive.

    It holds the number of each node type's slots, each node's slot, the rows, and a mark for each slot.
    """
    nodes, dtype, widths = np.flatnonzero(admitted), rows.dtype, rows.widths
    types = partition.types_of(nodes)
    slots = np.bincount(types, minlength=len(widths)) + 1  # each type's first is for no node
    fd = memory_file("dgtp-cache")
    os.ftruncate(
        fd,
        slots.nbytes + 4 * len(admitted) + flat_size(slots.tolist(), widths) * dtype.itemsize + slots.sum(),
    )
    with mmap.mmap(fd, 0) as memory:
        memory.write(slots.tobytes())
        order = types.argsort(kind="stable")
        np.frombuffer(memory, np.int32, len(admitted), slots.nbytes)[nodes[order]] = (
            np.arange(len(nodes)) + types[order] + 1
        )
    return fd


class FeatureCache:
    def __init__(self, fd: int, partition: Partition, rows: RowFormat) -> None:
        self._fd = fd
        memory, dtype, widths = mmap.mmap(fd, 0), rows.dtype, rows.widths
        slots = np.frombuffer(memory, np.int64, len(widths))
        self._first_slots = (slots.cumsum() - slots).tolist()
        self._slot_of = np.frombuffer(memory, np.int32, partition.nodes, slots.nbytes)
        flat = np.frombuffer(
            memory, dtype, flat_size(slots.tolist(), widths), slots.nbytes + self._slot_of.nbytes
        )
        self._rows = rows_by_type(flat, slots.tolist(), widths)
        self._present = np.frombuffer(memory, bool, offset=len(memory) - slots.sum())

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Orders a row's bytes before its mark. Two samplers that write one row write the same bytes."""
        fcntl.lockf(self._fd, fcntl.LOCK_EX)
        try:
            yield
        finally:
            fcntl.lockf(self._fd, fcntl.LOCK_UN)

    def admits(self, nodes: np.ndarray) -> np.ndarray:
        return self._slot_of.take(nodes) != _NO_SLOT

    def holds(self, nodes: np.ndarray) -> np.ndarray:
        with self._locked():
            return self._present.take(self._slot_of.take(nodes))

    def read(self, node_type: int, nodes: np.ndarray, target: np.ndarray) -> None:
        """Rows that the cache does not hold come out as junk, for the caller to overwrite."""
        rows = self._slot_of.take(nodes) - self._first_slots[node_type]
        np.take(self._rows[node_type], rows, axis=0, out=target, mode="clip")

    def offer(self, node_type: int, nodes: np.ndarray, rows: np.ndarray) -> None:
        slots = self._slot_of.take(nodes)
        admitted = slots != _NO_SLOT
        self._rows[node_type][slots[admitted] - self._first_slots[node_type]] = rows[admitted]
        with self._locked():
            self._present[slots[admitted]] = True
