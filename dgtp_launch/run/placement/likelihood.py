"""How likely each node is to be in a worker's batch, propagated hop by hop as in SALIENT++.

The time is linear in the graph, and the memory is a few values per node however many workers there are.
"""

import os
import tempfile
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np

# Few enough that a pass's temporary arrays stay in the CPU's cache.
_EDGES_PER_PASS = 1 << 18


def likelihood_of_nodes(
    array: Callable[[str], np.ndarray],
    boundaries: Sequence[int],
    seeds: np.ndarray,
    seeds_per_batch: int,
    fanouts: Sequence[int],
    has_relations: bool = False,
) -> np.ndarray:
    """`array` reads the partition. A node that is in `seeds` twice is twice as likely a seed."""
    log_missed = np.zeros(boundaries[-1], np.float32)
    log_not_drawn = np.float32(np.log1p(-min(0.999999, seeds_per_batch / max(len(seeds), 1))))
    for start in range(0, len(seeds), _EDGES_PER_PASS):  # A link task has a seed for each edge.
        np.add.at(log_missed, seeds[start : start + _EDGES_PER_PASS], log_not_drawn)
    before = np.empty_like(log_missed)
    for fanout in reversed(fanouts):
        before[:] = log_missed
        for part, (first, end) in enumerate(pairwise(boundaries)):
            indptr, indices = array(f"part{part}/indptr"), array(f"part{part}/indices")
            relations = array(f"part{part}/relations") if has_relations else None
            _add_draws(log_missed, indptr, indices, relations, before[first:end], fanout)
    return np.negative(np.expm1(log_missed, out=log_missed), out=log_missed)


def _add_draws(
    log_missed: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    relations: np.ndarray | None,
    before: np.ndarray,
    fanout: int,
) -> None:
    """Only the edges of nodes that a batch can have reached are read, which in a large graph are few."""
    cuts = np.searchsorted(
        indptr, np.arange(_EDGES_PER_PASS, len(indices), _EDGES_PER_PASS, dtype=indptr.dtype)
    )
    for start, stop in pairwise([0, *cuts.tolist(), len(before)]):
        if not len(reached := start + np.flatnonzero(before[start:stop] < 0)):
            continue
        firsts = indptr[reached]
        degrees = indptr[reached + 1] - firsts
        drawn = -np.expm1(before[reached])
        edges: slice | np.ndarray = slice(indptr[start], indptr[stop])
        starts = np.cumsum(degrees) - degrees
        if (count := int(degrees.sum())) < indptr[stop] - indptr[start]:
            edges = np.repeat(firsts - starts, degrees) + np.arange(count)
        if relations is not None:  # each has a fan-out of its own
            runs = np.union1d(starts[degrees > 0], np.flatnonzero(np.diff(relations[edges])) + 1)
            drawn, degrees = drawn[starts.searchsorted(runs, "right") - 1], np.diff(runs, append=count)
        if fanout >= 0:
            drawn *= np.minimum(1, fanout / np.maximum(degrees, 1))
        neighbours = indices[edges]
        np.add.at(
            log_missed, neighbours, np.repeat(np.log1p(-np.minimum(drawn, np.float32(0.999999))), degrees)
        )


class Shelf:
    """Likelihoods in unnamed files, as the upper half of each `float32`, which is plenty for a ranking."""

    def __init__(self, folder: Path, compute: Callable[[int], np.ndarray]) -> None:
        self._folder, self._compute = folder, compute
        self._readers: dict[int, Callable[[], np.ndarray]] = {}

    def __getitem__(self, worker: int) -> np.ndarray:
        halves = self._readers[worker]() if worker in self._readers else self._computed(worker)
        return np.left_shift(halves, 16, dtype=np.uint32).view(np.float32)

    def _computed(self, worker: int) -> np.ndarray:
        bits = self._compute(worker).view(np.uint32)
        halves = np.right_shift(bits, 16, out=bits).astype(np.uint16)
        with suppress(OSError):  # without room on the disk, it is computed again when it is needed again
            with tempfile.TemporaryFile(dir=self._folder) as file:
                file.write(halves.data)
                file.flush()
                kept = os.fdopen(os.dup(file.fileno()), "rb")
            weakref.finalize(self, kept.close)
            self._readers[worker] = lambda: np.memmap(kept, np.uint16, "r")
        return halves
