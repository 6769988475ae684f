"""Sums at the owner: where a first layer only adds rows up, a store can send their sum in their place.

Each edge from a far row must be covered by that row, or by the sum that the row's owner makes for the edge's
target. The fewest rows and sums are a minimum vertex cover of a sparse bipartite graph.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numba import types

from dgtp_launch.learning.compiler import IDS, compiled_now
from dgtp_launch.tasks.batches.batch import Batch
from dgtp_launch.tasks.batches.blocks import Layer

_ROUNDS = 4


class Summands(NamedTuple):
    """What one store is to add up: sum i has the next `sizes[i]` of `nodes`."""

    nodes: np.ndarray
    sizes: np.ndarray


def _summed_edges(sums: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A mask over the edges, each of which names the sum and the row that could cover it.

    An end that has no other edge is never the better choice. That rule settles nearly every edge, and the
    rest get their rows.
    """
    is_summed, is_sent = np.zeros(sums.max() + 1, bool), np.zeros(rows.max() + 1, bool)
    open_sums, open_rows = sums, rows
    for _ in range(_ROUNDS):
        sum_is_alone = np.bincount(open_sums)[open_sums] == 1
        is_sent[open_rows[sum_is_alone]] = True
        is_summed[open_sums[~sum_is_alone & (np.bincount(open_rows)[open_rows] == 1)]] = True
        is_open = ~(is_summed[open_sums] | is_sent[open_rows])
        open_sums, open_rows = open_sums[is_open], open_rows[is_open]
    is_sent[open_rows] = True
    return ~is_sent[rows]


def fold(batch: Batch, is_far: np.ndarray, boundaries: np.ndarray) -> tuple[Batch, dict[int, Summands]]:
    """The batch without the rows that sums replace, and those sums by part. Their rows come after the others.

    `is_far` marks the batch's nodes whose rows would have to be fetched.
    """
    indptr, indices, *_ = batch.layers[0]
    targets = len(indptr) - 1
    if batch.hidden_degrees is not None:  # an owner would weigh such a row by its stored degree
        is_far = is_far & (batch.hidden_degrees == 0)
    far_edges = np.flatnonzero(is_far[indices] & (indices >= targets))  # targets need their own rows anyway
    if not len(far_edges):
        return batch, {}
    sources = indices[far_edges]
    owners = (np.searchsorted(boundaries, batch.nodes, "right") - 1)[sources]
    sums = owners * targets + np.repeat(np.arange(targets), np.diff(indptr))[far_edges]
    chosen = np.flatnonzero(_summed_edges(sums, sources))
    chosen = chosen[sums[chosen].argsort(kind="stable")]
    edges, sources, sums = far_edges[chosen], sources[chosen], sums[chosen]
    firsts = np.flatnonzero(np.diff(sums, prepend=-1))
    sizes = np.diff(firsts, append=len(sums)).astype(np.int32)

    is_kept = np.ones(len(batch.nodes), bool)
    is_kept[sources] = False
    numbered = (np.cumsum(is_kept, dtype=np.int32) - 1)[indices]
    numbered[edges] = -1
    numbered[edges[firsts]] = is_kept.sum() + np.arange(len(firsts))  # one edge stands for each sum
    folded = np.bincount(sums[firsts] % targets, sizes - 1, targets).astype(np.int32)
    shortened = indptr - np.concatenate([[0], folded.cumsum()]).astype(np.int32)
    layers = [Layer(shortened, numbered[numbered >= 0], folded), *batch.layers[1:]]
    by_part = {
        part: Summands(batch.nodes[sources[sums // targets == part]], sizes[sums[firsts] // targets == part])
        for part in np.unique(sums[firsts] // targets).tolist()
    }
    hidden_degrees = None if batch.hidden_degrees is None else batch.hidden_degrees[is_kept]
    return replace(batch, nodes=batch.nodes[is_kept], layers=layers, hidden_degrees=hidden_degrees), by_part


_ROWS = types.Array(types.float32, 2, "C", readonly=True)


@compiled_now(types.void(_ROWS, IDS, IDS, types.float32[::1], types.float32[:, ::1]))
def _add_up(features: Any, rows: Any, sizes: Any, weights: Any, sums: Any) -> None:
    end = 0
    for index in range(len(sizes)):
        total = sums[index]
        total[:] = 0
        for summand in range(end, end + sizes[index]):
            row, weight = features[rows[summand]], weights[summand]
            for column in range(len(total)):
                total[column] += weight * row[column]
        end += sizes[index]


def add_up(
    features: np.ndarray, rows: np.ndarray, sizes: np.ndarray, degrees: np.ndarray | None, sums: np.ndarray
) -> None:
    """With `degrees`, each row is weighted as GCN weights it."""
    weights = np.ones(len(rows), np.float32) if degrees is None else (degrees + 1).astype(np.float32) ** -0.5
    _add_up(features, rows.astype(np.int64), sizes.astype(np.int64), weights, sums)
