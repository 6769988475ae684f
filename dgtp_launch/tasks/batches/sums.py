"""Sums at the owner: where a first layer only adds rows up, a store can send their sum in their place.

Each edge from a far row must be covered by that row, or by the sum that the row's owner makes for the edge's
target. The fewest rows and sums are a minimum vertex cover of a sparse bipartite graph.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numba import types

from dgtp_launch.learning.compiler import IDS, compiled_now
from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.model import ModelTraits
from dgtp_launch.tasks.batches.batch import Batch, Summands
from dgtp_launch.tasks.batches.blocks import Layer, owner_runs

_ROUNDS = 4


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


def _means_of_edges(layer: Layer) -> np.ndarray:
    """Numbers the runs of edges that the model adds up: a target's, within one relation."""
    is_first = np.zeros(len(layer.indices) + 1, bool)
    is_first[layer.indptr] = True
    if layer.relations is not None:
        is_first[1:-1] |= layer.relations[1:] != layer.relations[:-1]
    return np.cumsum(is_first[:-1], dtype=np.int32) - 1


def fold(batch: Batch, is_far: np.ndarray, partition: Partition) -> Batch:
    """Returns the batch with sums in the place of some rows. Among the sources, sums come after the nodes.

    `is_far` marks the batch's nodes whose rows would have to be fetched.
    """
    layer, parts, kinds = batch.layers[0], partition.parts, len(partition.types.node_types)
    is_far = is_far.copy()
    is_far[: len(layer.indptr) - 1] = False  # targets need their own rows anyway
    if batch.hidden_degrees is not None:  # an owner would weigh such a row by its stored degree
        is_far &= batch.hidden_degrees == 0
    if not len(far_edges := np.flatnonzero(is_far.take(layer.indices))):
        return batch
    owners = np.empty(len(batch.nodes), np.int64)  # by node type, and then by part
    for place, run in owner_runs(batch.nodes, np.array(partition.ranges)):
        owners[run] = place % kinds * parts + place // kinds
    sources, means = layer.indices.take(far_edges), _means_of_edges(layer).take(far_edges)
    owners, mean_count = owners.take(sources), int(means[-1]) + 1
    chosen = np.flatnonzero(_summed_edges(owners % parts * mean_count + means, sources))
    chosen = chosen[owners[chosen].astype(np.min_scalar_type(kinds * parts)).argsort(kind="stable")]
    edges, sources, owners = far_edges[chosen], sources[chosen], owners[chosen]
    firsts = np.flatnonzero(np.diff(owners * mean_count + means[chosen], prepend=-1))
    sizes = np.diff(firsts, append=len(edges)).astype(np.int32)

    is_kept = np.ones(len(batch.nodes), bool)
    is_kept[sources] = False
    starts = owners.searchsorted(np.arange(1, kinds) * parts)
    summands = np.split(batch.nodes[sources], starts), np.split(sizes, firsts.searchsorted(starts))
    return replace(
        batch,
        nodes=batch.nodes[is_kept],
        layers=[_folded_layer(layer, is_kept, edges, firsts, sizes), *batch.layers[1:]],
        hidden_degrees=None if batch.hidden_degrees is None else batch.hidden_degrees[is_kept],
        sums=list(map(Summands, *summands)),
    )


def _folded_layer(
    layer: Layer, is_kept: np.ndarray, edges: np.ndarray, firsts: np.ndarray, sizes: np.ndarray
) -> Layer:
    """Of each sum's `edges`, the first stands for all."""
    numbered = (np.cumsum(is_kept, dtype=np.int32) - 1).take(layer.indices)
    numbered[edges] = -1
    numbered[edges[firsts]] = np.count_nonzero(is_kept) + np.arange(len(firsts))
    folded = np.zeros(len(numbered), np.uint8 if sizes.max(initial=0) <= 256 else np.int32)
    folded[edges[firsts]] = sizes - 1
    stays = numbered >= 0
    indptr = np.concatenate([[0], stays.cumsum(dtype=np.int32)], dtype=np.int32).take(layer.indptr)
    relations, data = (None if each is None else each[stays] for each in (layer.relations, layer.edge_data))
    return Layer(indptr, numbered[stays], folded[stays], relations, data)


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


def summand_weights(nodes: np.ndarray, traits: ModelTraits, array: Callable[[str], np.ndarray]) -> np.ndarray:
    """Returns the weight that the model's first layer gives to each of these nodes' rows."""
    if traits.summands == "by_degree":
        return (array("degrees")[nodes] + 1).astype(np.float32) ** -0.5
    return np.ones(len(nodes), np.float32)


def add_up(table: np.ndarray, rows: np.ndarray, sizes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sums = np.empty((len(sizes), table.shape[1]), np.float32)
    _add_up(table, rows.astype(np.int64, copy=False), sizes.astype(np.int64, copy=False), weights, sums)
    return sums
