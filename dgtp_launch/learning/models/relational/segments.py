"""A block's edges in segments: those of one target that go through one weight matrix."""

from typing import NamedTuple

import numpy as np
from scipy import sparse


def counting_sort(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The stable order of keys below `count`, and where each key starts in it. Both are `int32`."""
    one_each = np.arange(len(keys) + 1, dtype=np.int32)
    entries = (np.ones(len(keys), bool), keys.astype(np.int32, copy=False), one_each)
    by_key = sparse.csr_matrix(entries, shape=(len(keys), count)).tocsc()
    return by_key.indices, by_key.indptr


class Segments(NamedTuple):
    """Ordered by group, and then by target. Only those that have edges are here."""

    sources: np.ndarray
    """Of each edge."""
    indptr: np.ndarray
    """Where each segment's edges start."""
    targets: np.ndarray
    group_starts: list[int]
    """Where each group's segments start, and where the last one's end."""

    drawn: np.ndarray
    """How many neighbours each segment stands for, which is more than its edges if some lead to sums."""

    @classmethod
    def of(
        cls,
        sources: np.ndarray,
        targets: np.ndarray,
        groups: np.ndarray,
        count: int,
        folded: np.ndarray | None = None,
    ) -> "Segments":
        """The edges of a group must come in the order of their targets. Group `count` is left out."""
        order, edge_starts = counting_sort(groups, count + 1)
        order, edge_starts = order[: edge_starts[count]], edge_starts[:-1]
        targets = targets.take(order)
        is_first = np.ones(len(order) + 1, bool)
        np.not_equal(targets[1:], targets[:-1], out=is_first[1:-1])
        is_first[edge_starts] = True
        indptr = np.flatnonzero(is_first).astype(np.int32)
        drawn, group_starts = np.diff(indptr), indptr.searchsorted(edge_starts).tolist()
        if folded is not None:
            drawn += np.add.reduceat(folded.take(order), indptr[:-1], dtype=np.int32)
        return cls(sources.take(order), indptr, targets.take(indptr[:-1]), group_starts, drawn)

    def edges(self, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """The offsets and sources of segments `first` to `last`, exclusive."""
        indptr = self.indptr[first : last + 1]
        return indptr - indptr[0], self.sources[indptr[0] : indptr[-1]]
