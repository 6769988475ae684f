"""Drawing pairs of nodes that are no edge."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from dgtp_launch.data.arrays import edge_chunks
from dgtp_launch.data.dataset import spelt
from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.hashes import mix, node_hashes, relation_hashes
from dgtp_launch.data.splits.codes import (
    columns_of,
    contains,
    edge_codes,
    first_of_each,
    pair_codes,
    typed_chunks,
    undirected_relations,
)
from dgtp_launch.spec.errors import InputError

_FIRST_DRAW = 1 << 62
_Sieve = Callable[[np.ndarray], np.ndarray]


def draw_non_edges(graph: Graph, links: np.ndarray, name: str) -> np.ndarray:
    """For each of `links`, a uniform pair of two nodes of the same types that is no edge of its relation.

    In a homogeneous graph it is none in either direction. A pair repeats only if there are too few of them.
    """
    drawn, types, relations = links.astype(np.int64), graph.types, columns_of(links)[2]
    if len(links) == 0:
        return drawn
    keys = node_hashes(graph.original_ids, types, graph.type_starts)
    # Draws count along these orders, which do not follow the nodes' numbers.
    orders = [start + np.argsort(keys[start:stop]) for start, stop in pairwise(graph.type_starts)]
    if not types.has_names:
        sieve: _Sieve = partial(_unjoined, graph)
        return _draw(orders[0], None, graph.edges, len(links), _FIRST_DRAW, sieve, name)
    wanted = np.isin(np.arange(len(types.relations)), relations)
    edges = np.sort(
        np.concatenate([edge_codes(graph, *each)[wanted[each[2]]] for each in typed_chunks(graph)])
    )
    undirected, seeds = undirected_relations(graph), relation_hashes(types)
    for number in np.flatnonzero(wanted).tolist():
        relation, rows = types.relations[number], np.flatnonzero(relations == number)
        drawn[rows, :2] = _draw(
            orders[relation.source],
            None if undirected[number] else orders[relation.destination],
            relation.edges,
            len(rows),
            int(seeds[number]) % _FIRST_DRAW,
            partial(_outside_relation, graph, edges, number, undirected[number]),
            f"the relation {spelt(types.triple(number))} of {name}",
        )
    return drawn


def _draw(
    sources: np.ndarray,
    destinations: np.ndarray | None,
    edges: int,
    count: int,
    first_draw: int,
    sieve: _Sieve,
    name: str,
) -> np.ndarray:
    """Without `destinations` both ends are `sources`, and a pair is the same either way round."""
    ends = sources, sources if destinations is None else destinations
    sizes = len(ends[0]), len(ends[1])

    def sifted(places: np.ndarray) -> np.ndarray:
        return sieve(np.stack([ends[0][places[:, 0]], ends[1][places[:, 1]]], axis=1))

    if sizes[0] * sizes[1] <= 16 * (edges + count + max(sizes)):
        # So dense that listing all pairs is linear too, while drawing might never end.
        every = np.triu_indices(sizes[0], 1) if destinations is None else np.nonzero(np.ones(sizes, bool))
        pairs = np.stack(every, axis=1)
        draws = mix(first_draw + np.arange(len(pairs)))
        if destinations is None:
            pairs = np.where((draws & np.uint64(1)).astype(bool)[:, None], pairs[:, ::-1], pairs)
        pairs = sifted(pairs[np.argsort(draws)])
        if len(pairs) == 0:
            raise InputError(
                f"In {name} every node is joined to every other, so there are no links to predict. "
                "Check its edges, or name another relation with --target."
            )
        return np.resize(pairs, (count, 2))
    tries = count + count // 4 + 16
    while True:
        places = mix(first_draw + np.arange(2 * tries)).reshape(-1, 2) % np.array(sizes, np.uint64)
        pairs = sifted(places.astype(np.int64))
        if len(pairs) >= count:
            return pairs[:count]
        tries *= 2


def _outside_relation(
    graph: Graph, edges: np.ndarray, relation: int, undirected: bool, pairs: np.ndarray
) -> np.ndarray:
    sources, destinations = (np.sort(pairs, axis=1) if undirected else pairs).T
    codes = edge_codes(graph, sources, destinations, np.array(relation))
    return pairs[(sources != destinations) & first_of_each(codes) & ~contains(edges, codes)]


def _unjoined(graph: Graph, pairs: np.ndarray) -> np.ndarray:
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
