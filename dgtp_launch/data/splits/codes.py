"""A set of edges is one number for each. Links have their relation, if any, as a third column."""

from collections.abc import Iterator

import numpy as np

from dgtp_launch.data.arrays import edge_chunks
from dgtp_launch.data.graph.graph import Graph

Chunk = tuple[np.ndarray, np.ndarray, np.ndarray]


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


def undirected_relations(graph: Graph) -> np.ndarray:
    """A mask of those in which an edge and its mirror image are one link."""
    if not graph.types.has_names:
        return np.array([graph.symmetric])
    return np.array([each.reverse == number for number, each in enumerate(graph.types.relations)])


def with_giveaways(graph: Graph, links: np.ndarray) -> np.ndarray:
    """The ascending codes of `links`, and of the edges that would give them away."""
    sources, destinations, relations = columns_of(links)
    codes = [edge_codes(graph, sources, destinations, relations)]
    for relation in np.unique(relations).tolist():
        ends = sources[relations == relation], destinations[relations == relation]
        for other, is_turned in graph.types.giveaways(relation):
            codes.append(edge_codes(graph, ends[is_turned], ends[not is_turned], np.array(other)))
    return np.sort(np.concatenate(codes))


def contains(ascending: np.ndarray, values: np.ndarray) -> np.ndarray:
    if len(ascending) == 0:
        return np.zeros(len(values), dtype=bool)
    return ascending.take(np.searchsorted(ascending, values), mode="clip") == values


def first_of_each(codes: np.ndarray) -> np.ndarray:
    """A mask that leaves out repeats."""
    mask = np.zeros(len(codes), dtype=bool)
    mask[np.unique(codes, return_index=True)[1]] = True
    return mask
