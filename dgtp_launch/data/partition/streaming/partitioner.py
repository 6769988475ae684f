"""Nodes are clustered until METIS can hold the graph of clusters, and its cut is refined on the whole graph.

The clustering is size-constrained label propagation. No step follows the number of threads or the budget, so
the same graph always gets the same parts.
"""

import numpy as np
from scipy import sparse

from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.hashes import mix
from dgtp_launch.data.partition.balance import NodeWeights
from dgtp_launch.data.partition.libraries import pymetis_metis
from dgtp_launch.data.partition.streaming.clusters import clusters_of, contracted, renumber
from dgtp_launch.data.partition.streaming.level import Level
from dgtp_launch.data.partition.streaming.refinement import refine, totals_by
from dgtp_launch.spec.progress import Bar

_CLUSTERS_PER_PART = 20
_MOST_CLUSTERS = 1 << 16
_WHOLE_SIZE = 1 << 30
# A small graph of clusters is cut several times, and a small graph gets more rounds, within this much work.
_MOST_TRIES, _EDGES_TRIED = 4, 1 << 20
_FEWEST_ROUNDS, _MOST_ROUNDS, _EDGES_REFINED = 4, 16, 1 << 28


def stream_parts(graph: Graph, parts: int, bar: Bar) -> np.ndarray:
    """Each node's part. `bar` counts to 1."""
    whole, weights = Level.of(graph), NodeWeights(graph)
    labels, coarse = _coarsened(whole, weights, parts, bar)
    renumber(labels, _cut(coarse, totals_by(labels, coarse.nodes, weights), parts))
    # The narrower the labels are, the more of them the processor's cache holds.
    labels = labels.astype(np.min_scalar_type(parts - 1))
    bar.update(0.7, "refining")
    rounds = min(_MOST_ROUNDS, max(_FEWEST_ROUNDS, _EDGES_REFINED // max(1, len(whole.indices))))
    refine(whole, labels, weights, parts, rounds)
    return labels


def _coarsened(level: Level, weights: NodeWeights, parts: int, bar: Bar) -> tuple[np.ndarray, Level]:
    """Each node's cluster, and the graph of the clusters."""
    # A node's size is its mean share of the things to balance.
    sizes, factors = np.empty(level.nodes, np.uint32), _WHOLE_SIZE / len(weights.totals) / weights.totals
    for rows in weights.chunks():
        sizes[rows] = np.ceil((weights[rows] * factors).sum(axis=1))
    largest, labels = int(sizes.sum(dtype=np.int64)) // (_CLUSTERS_PER_PART * parts), None
    while labels is None or level.nodes > max(_MOST_CLUSTERS, 4 * _CLUSTERS_PER_PART * parts):
        bar.update(0 if labels is None else 0.6, f"clustering {level.nodes:,}")
        clusters, sizes = clusters_of(level, sizes, largest)
        if len(sizes) > 0.9 * level.nodes:
            largest *= 2
        bar.update(0.5 if labels is None else 0.6, f"joining {len(sizes):,} clusters")
        level = contracted(level, clusters, len(sizes))
        if labels is None:
            labels = clusters
        else:
            renumber(labels, clusters)
    return labels, level


def _cut(level: Level, weights: np.ndarray, parts: int) -> np.ndarray:
    """The best of METIS's cuts of the clusters, which it is given in several orders."""
    if level.nodes <= parts:
        return np.arange(level.nodes)
    strengths = level.strengths if len(level.indices) else np.empty(0, np.int64)
    matrix = sparse.csr_matrix((strengths, level.indices, level.indptr), (level.nodes,) * 2)
    rows, found = np.repeat(np.arange(level.nodes), np.diff(level.indptr)), []
    for attempt in range(min(_MOST_TRIES, max(1, _EDGES_TRIED // (level.nodes + len(level.indices))))):
        order = np.argsort(mix(attempt * level.nodes + np.arange(level.nodes)))
        tried, labels = matrix[order][:, order], np.empty(level.nodes, np.min_scalar_type(parts - 1))
        labels[order] = pymetis_metis(tried.indptr, tried.indices, weights[order], parts, tried.data)
        overload = refine(level, labels, weights, parts, _FEWEST_ROUNDS)
        cut = 1 + int(strengths[labels[rows] != labels[level.indices]].sum())
        found.append((cut * max(1, overload) ** 2, attempt, labels))
    return min(found)[2]
