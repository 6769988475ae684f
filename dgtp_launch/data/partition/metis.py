"""Which part each node goes to."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.partition.libraries import Metis
from dgtp_launch.data.room import METIS_SAMPLED_DEGREE, METIS_WHOLE_EDGES

_CHUNK_EDGES = 1 << 22
# Each thing to balance costs some cut edges, and METIS cannot balance a handful of nodes.
_MOST_BALANCED_TYPES = 8
_FEWEST_BALANCED_NODES = 64


def assign_parts(graph: Graph, parts: int, metis: Metis) -> np.ndarray:
    if parts == 1:
        return np.zeros(graph.nodes, dtype=np.int64)
    return _without_empty_parts(metis(*_skeleton(graph), node_weights(graph), parts), parts)


def node_weights(graph: Graph) -> np.ndarray:
    """[nodes, constraints]: what the parts should have equally much of.

    That is training nodes, other nodes, and the edges of both; for links, it is nodes, stored edges and the
    training edges that start in the part. Degrees are the whole graph's, also when METIS sees a sample.
    The other nodes count type by type.
    """
    training, degrees = graph.mask("train"), np.diff(graph.indptr).astype(np.int64)
    columns = [*_by_type(graph, ~training), training, degrees * ~training, degrees * training]
    if graph.links:
        columns.append(np.bincount(graph.links["train"][:, 0], minlength=graph.nodes))
    return np.stack([column for column in columns if column.any()], axis=1).astype(np.int64)


def _by_type(graph: Graph, mask: np.ndarray) -> list[np.ndarray]:
    """A mask for each of the largest types, those with learned rows first, and one for the rest."""
    types, starts, rest = graph.types.node_types, graph.type_starts, mask.copy()
    masks: list[np.ndarray] = []
    for number in sorted(range(len(types)), key=lambda t: (types[t].feature_width > 0, -types[t].nodes)):
        nodes = slice(starts[number], starts[number + 1])
        if len(masks) < _MOST_BALANCED_TYPES and np.count_nonzero(mask[nodes]) >= _FEWEST_BALANCED_NODES:
            masks.append(np.zeros_like(mask))
            masks[-1][nodes], rest[nodes] = mask[nodes], False
    if masks and np.count_nonzero(rest) < _FEWEST_BALANCED_NODES:
        return [*masks[:-1], masks[-1] | rest]
    return [*masks, rest]


def _skeleton(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """What METIS cuts: symmetric and without self-loops.

    METIS needs over 50 bytes per edge, so in a large graph it gets a sample of the edges between
    well-connected nodes. A node with few edges keeps them all.
    """
    random = np.random.default_rng(0)
    degrees = np.diff(graph.indptr)
    cuts = np.searchsorted(graph.indptr, np.arange(_CHUNK_EDGES, graph.edges, _CHUNK_EDGES))
    kept = []
    for start, stop in pairwise([0, *cuts, graph.nodes]):
        sources = graph.indices[graph.indptr[start] : graph.indptr[stop]]
        destinations = np.repeat(np.arange(start, stop, dtype=sources.dtype), degrees[start:stop])
        ends = np.stack([sources, destinations])
        ends = ends.compress(sources < destinations if graph.symmetric else sources != destinations, axis=1)
        if graph.edges > METIS_WHOLE_EDGES:
            smaller_degree = np.minimum(degrees[ends[0]], degrees[ends[1]])
            ends = ends.compress(random.random(ends.shape[1]) * smaller_degree < METIS_SAMPLED_DEGREE, axis=1)
        kept.append(ends)
    sources, destinations = np.concatenate(kept, axis=1)
    del kept
    matrix = sparse.csr_matrix((np.ones(len(sources), bool), (destinations, sources)), (graph.nodes,) * 2)
    matrix = matrix + matrix.T
    return matrix.indptr, matrix.indices


def _without_empty_parts(assignment: np.ndarray, parts: int) -> np.ndarray:
    """METIS may leave a part of a tiny graph empty. It gets half of the largest."""
    for empty in np.setdiff1d(np.arange(parts), assignment):
        largest = np.flatnonzero(assignment == np.bincount(assignment).argmax())
        assignment[largest[len(largest) // 2 :]] = empty
    return assignment
