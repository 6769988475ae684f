"""Which part each node goes to."""

import dgl
import numpy as np
import torch

from dgtp_launch.data.graph import Graph


def assign_parts(graph: Graph, parts: int) -> np.ndarray:
    """METIS's assignment, balanced in training nodes, other nodes, and the edges of both."""
    if parts == 1:
        return np.zeros(graph.nodes, dtype=np.int64)
    destinations = np.repeat(np.arange(graph.nodes), np.diff(graph.indptr))
    proper = graph.indices != destinations
    ends = torch.from_numpy(graph.indices[proper]).long(), torch.from_numpy(destinations[proper])
    return dgl.metis_partition_assignment(
        dgl.graph(ends, num_nodes=graph.nodes),
        parts,
        balance_ntypes=torch.from_numpy(graph.mask("train")).long(),
        balance_edges=True,
    ).numpy()
