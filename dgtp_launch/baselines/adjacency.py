"""The graph that the model was trained on, as pieces of a sparse matrix. No held-out link is in it."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from dgtp_launch.data.arrays import CHUNK_VALUES, node_chunks
from dgtp_launch.learning.objectives import Objective


class Adjacency:
    """Row i has a 1 for each edge into node i, of any relation. The edges stay on the disk."""

    def __init__(self, objective: Objective) -> None:
        partition = objective.partition
        self.nodes, self._boundaries = partition.nodes, partition.boundaries
        self._parts = [
            (objective.array(f"part{part}/indptr"), objective.array(f"part{part}/indices"))
            for part in range(partition.parts)
        ]
        self.edges = sum(len(indices) for _, indices in self._parts)

    def pieces(self) -> Iterator[tuple[slice, sparse.csr_array]]:
        """All rows, in order."""
        for first, (indptr, indices) in zip(self._boundaries, self._parts, strict=False):
            for rows in node_chunks(indptr):
                offsets = indptr[rows.start : rows.stop + 1]
                piece = self._matrix(indices[offsets[0] : offsets[-1]], offsets - offsets[0])
                yield slice(first + rows.start, first + rows.stop), piece

    def degrees(self, nodes: np.ndarray) -> np.ndarray:
        found = np.zeros(len(nodes), np.int64)
        for (indptr, _), places, rows in self._by_part(nodes):
            found[places] = indptr[rows + 1] - indptr[rows]
        return found

    def rows(self, nodes: np.ndarray) -> sparse.csr_array:
        offsets = np.append(0, self.degrees(nodes).cumsum())
        neighbours = np.empty(offsets[-1], np.int64)
        for (indptr, indices), places, rows in self._by_part(nodes):
            counts = offsets[places + 1] - offsets[places]
            neighbours[runs(offsets[places], counts)] = indices[runs(indptr[rows], counts)]
        return self._matrix(neighbours, offsets)

    def _matrix(self, indices: np.ndarray, indptr: np.ndarray) -> sparse.csr_array:
        ones = np.ones(len(indices), np.float32)
        return sparse.csr_array((ones, indices, indptr), shape=(len(indptr) - 1, self.nodes))

    def _by_part(
        self, nodes: np.ndarray
    ) -> Iterator[tuple[tuple[np.ndarray, np.ndarray], np.ndarray, np.ndarray]]:
        for part, (first, end) in zip(self._parts, pairwise(self._boundaries), strict=True):
            if len(places := np.flatnonzero((first <= nodes) & (nodes < end))):
                yield part, places, nodes[places] - first


def runs(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The ranges with these starts and lengths, end to end."""
    return np.arange(counts.sum()) + np.repeat(starts - (counts.cumsum() - counts), counts)


def batches(sizes: np.ndarray) -> Iterator[slice]:
    """Consecutive items whose sizes add up to a bounded number. A larger item is alone."""
    return node_chunks(np.append(0, sizes.cumsum()), most=CHUNK_VALUES)
