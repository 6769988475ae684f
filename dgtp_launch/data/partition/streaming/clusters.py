"""A level is coarsened by label propagation into clusters of a bounded size."""

from collections.abc import Iterator

import numpy as np

from dgtp_launch.data.arrays import index_type, row_chunks
from dgtp_launch.data.partition.streaming import loops
from dgtp_launch.data.partition.streaming.level import Level, Run
from dgtp_launch.data.sorting import Coded, sorted_codes

_ROUNDS = 3
# A cluster keeps about this many of its edges at least. A few clusters keep more, up to the total.
_SAMPLED_DEGREE, _SAMPLED_EDGES = 16, 1 << 21


def clusters_of(level: Level, sizes: np.ndarray, largest: int) -> tuple[np.ndarray, np.ndarray]:
    """Each node's cluster, numbered without gaps, and each cluster's size. Sizes are positive integers."""
    labels, cluster_sizes = np.arange(level.nodes, dtype=index_type(level.nodes)), sizes.copy()
    favourites = np.empty_like(labels)

    def propose(run: Run) -> tuple[int, np.ndarray]:
        first, table = run.nodes.start, np.zeros((3, loops.TABLE_SLOTS), np.int64)
        wishes = np.empty(len(run.offsets) - 1, labels.dtype)
        state = labels, sizes, cluster_sizes, largest, salt
        loops.propose_clusters(first, run.offsets, run.seen, run.strengths, *state, table, wishes, favourites)
        return first, wishes

    for salt in range(0, _ROUNDS * level.nodes, level.nodes):  # noqa: B007
        for wave in level.waves(labels, propose):
            for first, wishes in wave:
                loops.join_clusters(first, wishes, labels, sizes, cluster_sizes, largest)
    loops.group_strays(
        labels, sizes, cluster_sizes, favourites, largest, np.full(level.nodes + 1, loops.STAY, labels.dtype)
    )
    in_use = cluster_sizes > 0
    renumber(labels, np.cumsum(in_use, dtype=labels.dtype, out=favourites))
    labels -= 1
    return labels, cluster_sizes[in_use]


def renumber(labels: np.ndarray, numbers: np.ndarray) -> None:
    for rows in row_chunks(labels):
        labels[rows] = numbers[labels[rows]]


def contracted(level: Level, labels: np.ndarray, count: int) -> Level:
    """The graph of the clusters. An edge's strength counts the edges that it stands for, from a sample."""
    volumes = np.zeros(count, np.int64)
    for rows in row_chunks(labels):
        np.add.at(volumes, labels[rows], np.diff(level.indptr[rows.start : rows.stop + 1]).astype(np.int64))
    strides = np.maximum(1, volumes // max(_SAMPLED_DEGREE, _SAMPLED_EDGES // count)).astype(np.int32)
    del volumes

    def between(run: Run) -> Coded:
        codes, weights = np.empty((2, len(run.seen)), np.int64)
        edges = run.offsets, run.neighbours, run.seen, run.strengths
        found = loops.edges_between(run.nodes.start, *edges, labels, strides, codes, weights)
        return codes[:found].copy(), weights[:found].copy()

    def added_up() -> Iterator[Coded]:
        for codes, weights in sorted_codes(each for wave in level.waves(labels, between) for each in wave):
            starts = np.flatnonzero(np.diff(codes, prepend=-1))
            yield codes[starts], np.add.reduceat(weights, starts)

    return Level.from_codes(added_up(), count)
