"""A set of edges is one number for each. Links have their relation, if any, as a third column."""

from collections.abc import Iterable, Iterator

import numpy as np

from dgtp_launch.data import scratch
from dgtp_launch.data.arrays import edge_chunks
from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.sorting import Coded, ascending, contains, distinct_codes

Chunk = tuple[np.ndarray, np.ndarray, np.ndarray]
_NONE = np.empty(0, np.int64)


def pair_codes(first: np.ndarray, second: np.ndarray, nodes: int) -> np.ndarray:
    """One number per pair, for up to three billion nodes."""
    return first.astype(np.int64) * nodes + second.astype(np.int64, copy=False)


def edge_codes(
    graph: Graph, sources: np.ndarray, destinations: np.ndarray, relations: np.ndarray
) -> np.ndarray:
    """They ascend in the order in which a graph stores its edges, which makes searching fast."""
    if graph.relations is not None:
        destinations = pair_codes(destinations, relations, len(graph.types.relations))
    return pair_codes(destinations, sources, graph.nodes)


def columns_of(links: np.ndarray) -> Chunk:
    return links[:, 0], links[:, 1], links[:, 2] if links.shape[1] == 3 else np.zeros(len(links), np.uint8)


def typed_chunks(graph: Graph) -> Iterator[Chunk]:
    """Sources, destinations and relations."""
    done = 0
    for sources, destinations in edge_chunks(graph.indptr, graph.indices):
        rows = slice(done, done := done + len(sources))
        relations = np.zeros(len(sources), np.uint8) if graph.relations is None else graph.relations[rows]
        yield sources, destinations, relations
        scratch.release(graph.indices)


def undirected_relations(graph: Graph) -> np.ndarray:
    """A mask of those in which an edge and its mirror image are one link."""
    if not graph.types.has_names:
        return np.array([graph.symmetric])
    return np.array([each.reverse == number for number, each in enumerate(graph.types.relations)])


def with_giveaways(graph: Graph, links: Iterable[np.ndarray]) -> np.ndarray:
    """The ascending codes of some arrays of links, and of the edges that would give those away."""

    def chunks() -> Iterator[np.ndarray]:
        for sources, destinations, relations in link_chunks(*links):
            yield edge_codes(graph, sources, destinations, relations)
            for relation in np.unique(relations).tolist():
                ends = sources[relations == relation], destinations[relations == relation]
                for other, is_turned in graph.types.giveaways(relation):
                    yield edge_codes(graph, ends[is_turned], ends[not is_turned], np.array(other))

    return ascending(chunks())


def link_chunks(*arrays: np.ndarray) -> Iterator[Chunk]:
    return (columns_of(links[rows]) for links in arrays for rows in scratch.passing(links))


def relations_of(links: np.ndarray) -> set[int]:
    return {number for _, _, relations in link_chunks(links) for number in np.unique(relations).tolist()}


def is_first(codes: Iterable[np.ndarray], count: int, known: np.ndarray = _NONE) -> np.ndarray:
    """A mask over `count` codes that leaves out repeats, and those among the ascending `known`."""

    def numbered() -> Iterator[Coded]:
        done = 0
        for chunk in codes:
            yield chunk, np.arange(done, done := done + len(chunk))

    mask = scratch.zeros((count,), bool)
    for distinct, rows in distinct_codes(numbered()):
        mask[rows[~contains(known, distinct)]] = True
    return mask
