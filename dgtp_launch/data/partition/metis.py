"""METIS gives each node its part, and needs the whole graph in memory for that."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.partition.balance import NodeWeights
from dgtp_launch.data.partition.libraries import Metis

_CHUNK_EDGES = 1 << 22
# METIS sees a graph with more edges than this through a sample, of about this many per node at least.
METIS_WHOLE_EDGES = 32_000_000
METIS_SAMPLED_DEGREE = 24


def assign_parts(graph: Graph, parts: int, metis: Metis) -> np.ndarray:
    """Degrees are balanced as the whole graph has them, also when METIS sees a sample."""
    return metis(*_skeleton(graph), NodeWeights(graph)[:], parts)


def metis_bytes(graph: Graph) -> int:
    edges = graph.edges if graph.symmetric else 2 * graph.edges
    if graph.edges > METIS_WHOLE_EDGES:
        edges = min(edges, round(1.2 * METIS_SAMPLED_DEGREE * graph.nodes))
    # Graphs with communities take about 55 bytes per edge, and those that coarsen badly twice as much.
    return 120 * edges + 250 * graph.nodes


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
