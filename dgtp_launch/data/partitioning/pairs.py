"""Sets of pairs of nodes, and drawing pairs that are no edge."""

import numpy as np

from dgtp_launch.data.arrays import edge_chunks
from dgtp_launch.data.graph import Graph
from dgtp_launch.data.hashes import id_hashes, mix
from dgtp_launch.spec.errors import InputError

_FIRST_DRAW = 1 << 62


def pair_codes(first: np.ndarray, second: np.ndarray, nodes: int) -> np.ndarray:
    """One number per pair, for up to three billion nodes."""
    return first.astype(np.int64) * nodes + second.astype(np.int64, copy=False)


def contains(ascending: np.ndarray, values: np.ndarray) -> np.ndarray:
    if len(ascending) == 0:
        return np.zeros(len(values), dtype=bool)
    return ascending.take(np.searchsorted(ascending, values), mode="clip") == values


def first_of_each(codes: np.ndarray) -> np.ndarray:
    """A mask that leaves out repeats."""
    mask = np.zeros(len(codes), dtype=bool)
    mask[np.unique(codes, return_index=True)[1]] = True
    return mask


def draw_non_edges(graph: Graph, count: int, name: str) -> np.ndarray:
    """[count, 2] uniform pairs of two nodes with no edge in either direction.

    A pair repeats only if the graph has too few of them.
    """
    if count == 0:
        return np.empty((0, 2), dtype=np.int64)
    # Draws count along this order, which does not follow the nodes' numbers.
    order = np.argsort(id_hashes(graph.original_ids))
    if graph.nodes**2 <= 16 * (graph.edges + count + graph.nodes):
        # So dense that listing all pairs is linear too, while drawing might never end.
        pairs = np.stack(np.triu_indices(graph.nodes, 1), axis=1)
        draws = mix(_FIRST_DRAW + np.arange(len(pairs)))
        pairs = np.where((draws & np.uint64(1)).astype(bool)[:, None], pairs[:, ::-1], pairs)
        pairs = _distinct_non_edges(graph, order[pairs[np.argsort(draws)]])
        if len(pairs) == 0:
            raise InputError(
                f"In {name} every node is joined to every other, so there are no links to predict. "
                "Check its edges."
            )
        return np.resize(pairs, (count, 2))
    tries = count + count // 4 + 16
    while True:
        places = mix(_FIRST_DRAW + np.arange(2 * tries)) % np.uint64(graph.nodes)
        pairs = _distinct_non_edges(graph, order[places.astype(np.int64)].reshape(-1, 2))
        if len(pairs) >= count:
            return pairs[:count]
        tries *= 2


def _distinct_non_edges(graph: Graph, pairs: np.ndarray) -> np.ndarray:
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    codes, rows = np.unique(pair_codes(pairs.max(axis=1), pairs.min(axis=1), graph.nodes), return_index=True)
    wanted = np.zeros(len(pairs), dtype=bool)
    wanted[rows] = True
    for sources, destinations in edge_chunks(graph.indptr, graph.indices):
        if graph.symmetric:
            # Half of the edges are enough, and these ascend, which makes searching fast.
            edges = pair_codes(destinations, sources, graph.nodes)[sources < destinations]
        else:
            edges = pair_codes(
                np.maximum(sources, destinations), np.minimum(sources, destinations), graph.nodes
            )
        wanted[rows[np.searchsorted(codes, edges[contains(codes, edges)])]] = False
    return pairs[wanted]
