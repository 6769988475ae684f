"""Drawing pairs of nodes that are no edge."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from dgtp_launch.data import scratch
from dgtp_launch.data.arrays import index_type, row_chunks
from dgtp_launch.data.dataset import spelt
from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.hashes import mix, node_hashes, relation_hashes, signed
from dgtp_launch.data.sorting import Coded, ascending, sorted_codes
from dgtp_launch.data.splits.codes import (
    columns_of,
    edge_codes,
    is_first,
    link_chunks,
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
    types, dtype = graph.types, index_type(graph.nodes)
    if len(links) == 0:
        return links
    keys = node_hashes(graph.original_ids, types, graph.type_starts)
    # Draws count along these orders, which do not follow the nodes' numbers.
    orders = [
        start + np.argsort(keys[start:stop]).astype(dtype) for start, stop in pairwise(graph.type_starts)
    ]
    del keys
    counts = np.sum(
        [np.bincount(each[2], minlength=len(types.relations)) for each in link_chunks(links)], axis=0
    )
    wanted, undirected = counts > 0, undirected_relations(graph) | (not types.has_names)
    edges = ascending(_joined_pairs(graph, wanted))
    if not types.has_names:
        return _draw(
            orders[0],
            None,
            graph.edges,
            len(links),
            _FIRST_DRAW,
            partial(_unjoined, graph, edges, 0, True),
            name,
        )
    drawn, seeds = scratch.zeros(links.shape, dtype), relation_hashes(types)
    for number in np.flatnonzero(wanted).tolist():
        relation, done = types.relations[number], 0
        pairs = _draw(
            orders[relation.source],
            None if undirected[number] else orders[relation.destination],
            relation.edges,
            int(counts[number]),
            int(seeds[number]) % _FIRST_DRAW,
            partial(_unjoined, graph, edges, number, undirected[number]),
            f"the relation {spelt(types.triple(number))} of {name}",
        )
        for rows in scratch.passing(links, drawn):
            own = rows.start + np.flatnonzero(columns_of(links[rows])[2] == number)
            drawn[own, :2], drawn[own, 2:] = pairs[done : (done := done + len(own))], number
    return drawn


def _joined_pairs(graph: Graph, wanted: np.ndarray) -> Iterator[np.ndarray]:
    """The codes of the `wanted` relations' edges. In a homogeneous graph, the lesser end is the source."""
    for sources, destinations, relations in typed_chunks(graph):
        if graph.types.has_names:
            yield edge_codes(graph, sources, destinations, relations)[wanted[relations]]
        else:
            codes = edge_codes(
                graph, np.minimum(sources, destinations), np.maximum(sources, destinations), relations
            )
            yield codes[sources < destinations] if graph.symmetric else codes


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

    def sifted(places: Iterable[np.ndarray]) -> np.ndarray:
        pairs = (np.stack([ends[0][each[:, 0]], ends[1][each[:, 1]]], axis=1) for each in places)
        return sieve(scratch.collected(pairs, sources.dtype, 2))

    if sizes[0] * sizes[1] <= 16 * (edges + count + max(sizes)):
        # So dense that listing all pairs is linear too, while drawing might never end.
        pairs = sifted(each for _, each in sorted_codes(_every_pair(sizes, destinations is None, first_draw)))
        if len(pairs) == 0:
            raise InputError(
                f"In {name} every node is joined to every other, so there are no links to predict. "
                "Check its edges, or name another relation with --target."
            )
        return scratch.joined([pairs] * (count // len(pairs)) + [pairs[: count % len(pairs)]])
    tries = count + count // 4 + 16
    while True:
        runs = (range(tries)[rows] for rows in row_chunks(np.broadcast_to(0, (tries, 2))))
        draws = (mix(first_draw + np.arange(2 * run.start, 2 * run.stop)).reshape(-1, 2) for run in runs)
        pairs = sifted((each % np.array(sizes, np.uint64)).astype(np.int64) for each in draws)
        if len(pairs) >= count:
            return pairs[:count]
        tries *= 2


def _every_pair(sizes: tuple[int, int], is_undirected: bool, first_draw: int) -> Iterator[Coded]:
    """Each with a draw, which also turns half of the undirected ones round."""
    for rows in row_chunks(np.broadcast_to(0, sizes)):
        firsts = np.arange(sizes[0])[rows]
        pairs = np.argwhere((firsts[:, None] < np.arange(sizes[1])) | (not is_undirected))
        pairs[:, 0] += rows.start
        draws = mix(np.arange(first_draw, first_draw := first_draw + len(pairs)))
        if is_undirected:
            pairs = np.where((draws & np.uint64(1)).astype(bool)[:, None], pairs[:, ::-1], pairs)
        yield signed(draws), pairs


def _unjoined(
    graph: Graph, edges: np.ndarray, relation: int, undirected: bool, pairs: np.ndarray
) -> np.ndarray:
    """The pairs of two nodes that are not among `edges`, each the first time that it comes."""
    pairs = scratch.selected(pairs, lambda some: some[:, 0] != some[:, 1])
    ends = (np.sort(pairs[rows], axis=1) if undirected else pairs[rows] for rows in scratch.passing(pairs))
    codes = (edge_codes(graph, each[:, 0], each[:, 1], np.array(relation)) for each in ends)
    return scratch.where(is_first(codes, len(pairs), edges), pairs)
