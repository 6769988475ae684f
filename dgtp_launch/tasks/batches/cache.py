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

_NO_SLOT = 0  # never marked present


def create_cache(admitted: np.ndarray, row_bytes: int) -> int:
    """A memfd with a slot for each node that the mask admits. Pages are taken as rows arrive."""
    fd = os.memfd_create("dgtp-cache")
    slots = int(admitted.sum()) + 1
    os.ftruncate(fd, 4 * len(admitted) + slots * (row_bytes + 1))
    with mmap.mmap(fd, 0) as memory:
        np.frombuffer(memory, np.int32, len(admitted))[admitted] = np.arange(1, slots, dtype=np.int32)
    return fd


class FeatureCache:
    def __init__(self, fd: int, graph_nodes: int, dtype: np.dtype, width: int) -> None:
        self._fd = fd
        memory = mmap.mmap(fd, 0)
        slots = (len(memory) - 4 * graph_nodes) // (width * dtype.itemsize + 1)
        self._slot_of = np.ndarray((graph_nodes,), np.int32, memory)
        self._rows = np.ndarray((slots, width), dtype, memory, self._slot_of.nbytes)
        self._present = np.ndarray((slots,), bool, memory, self._slot_of.nbytes + self._rows.nbytes)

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

    def read(self, nodes: np.ndarray, target: np.ndarray) -> None:
        """Rows that the cache does not hold come out as junk, for the caller to overwrite."""
        np.take(self._rows, self._slot_of.take(nodes), axis=0, out=target, mode="clip")

    def offer(self, nodes: np.ndarray, rows: np.ndarray) -> None:
        slots = self._slot_of.take(nodes)
        admitted = slots != _NO_SLOT
        self._rows[slots[admitted]] = rows[admitted]
        with self._locked():
            self._present[slots[admitted]] = True
