"""Turning sampled neighbours into the layers of a batch."""

import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dgtp_launch.spec.data.partition import Partition


class Layer(NamedTuple):
    """Target i's neighbours are `indices[indptr[i]:indptr[i + 1]]`. The targets are the first sources."""

    indptr: np.ndarray
    indices: np.ndarray
    folded: np.ndarray | None = None
    """For each edge, how many more neighbours it stands for. None unless some edges lead to sums."""
    relations: np.ndarray | None = None
    edge_data: np.ndarray | None = None


def owner_runs(nodes: np.ndarray, boundaries: np.ndarray) -> list[tuple[int, slice]]:
    """Stretches of `nodes` that one part owns. They are few, as each hop's new nodes ascend."""
    if not len(nodes):
        return []
    starts = [0, *((nodes[1:] < nodes[:-1]).nonzero()[0] + 1).tolist(), len(nodes)]
    runs = []
    for start, stop in itertools.pairwise(starts):
        cuts = (start + nodes[start:stop].searchsorted(boundaries)).tolist()
        runs += [(part, slice(a, b)) for part, (a, b) in enumerate(itertools.pairwise(cuts)) if a < b]
    return runs


def by_part(values: np.ndarray, runs: list[tuple[int, slice]]) -> dict[int, np.ndarray]:
    pieces = defaultdict(list)
    for part, run in runs:
        pieces[part].append(values[run])
    return {part: np.concatenate(found) if found[1:] else found[0] for part, found in pieces.items()}


def positions_by_part(runs: list[tuple[int, slice]]) -> dict[int, np.ndarray]:
    return by_part(np.arange(runs[-1][1].stop if runs else 0), runs)


def nodes_by_type(nodes: np.ndarray, partition: Partition) -> list[np.ndarray]:
    """Each type's keep their order."""
    if (types := len(partition.types.node_types)) == 1:
        return [nodes]
    runs = owner_runs(nodes, np.array(partition.ranges))
    return [
        np.concatenate([nodes[:0], *(nodes[run] for place, run in runs if place % types == node_type)])
        for node_type in range(types)
    ]


class LayerBuilder:
    """Numbers a batch's nodes through a table over the whole graph, which beats hashing them."""

    def __init__(self, graph_nodes: int) -> None:
        self._numbers = np.zeros(graph_nodes, np.int32)  # 0: not in the batch

    def extend(
        self, nodes: np.ndarray, counts: np.ndarray, neighbours: np.ndarray
    ) -> tuple[Layer, np.ndarray]:
        """The layer whose targets are `nodes`, and its sources: `nodes`, then each new neighbour once."""
        self._numbers[nodes] = 1
        unseen = np.sort(neighbours[self._numbers.take(neighbours) == 0])
        is_first = np.ones(len(unseen), bool)
        is_first[1:] = unseen[1:] != unseen[:-1]
        sources = np.concatenate([nodes, unseen[is_first]])
        self._numbers[sources] = np.arange(len(sources), dtype=np.int32)
        indptr = np.zeros(len(nodes) + 1, np.int32)
        np.cumsum(counts, dtype=np.int32, out=indptr[1:])
        layer = Layer(indptr, self._numbers.take(neighbours))
        self._numbers[sources] = 0
        return layer, sources

    def distinct(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each of these once, ascending, and where each is among those."""
        layer, found = self.extend(nodes[:0], np.empty(0, np.int32), nodes)
        return found, layer.indices


def extend_in_time(
    nodes: np.ndarray, moments: np.ndarray, counts: np.ndarray, neighbours: np.ndarray
) -> tuple[Layer, np.ndarray, np.ndarray]:
    """As `LayerBuilder.extend`, for nodes at numbered moments. A neighbour is at its target's moment."""
    bits = int(moments.max(initial=0)).bit_length()
    codes = np.concatenate([nodes, neighbours]).astype(np.int64) << bits
    codes |= np.concatenate([moments, moments.repeat(counts)])
    different, places = np.unique(codes, return_inverse=True)
    numbers = np.full(len(different), -1, np.int32)
    numbers[places[: len(nodes)]] = np.arange(len(nodes))
    unseen = different[is_new := numbers < 0]
    numbers[is_new] = len(nodes) + np.arange(len(unseen))
    layer = Layer(np.append(0, counts.cumsum()).astype(np.int32), numbers[places[len(nodes) :]])
    sources = np.concatenate([nodes, (unseen >> bits).astype(nodes.dtype)])
    return layer, sources, np.append(moments, unseen & (1 << bits) - 1)
