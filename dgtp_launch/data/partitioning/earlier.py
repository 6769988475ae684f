"""Cutting a graph as a cached partition of it was cut."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from dgtp_launch.data.arrays import map_array
from dgtp_launch.data.graph import Graph
from dgtp_launch.data.node_ids import NodeIds
from dgtp_launch.spec.data.partition import Partition


def assignment_in(partition: Partition, folder: Path, graph: Graph) -> np.ndarray | None:
    """The part that has each of the graph's nodes. None if the partition has other nodes."""
    if [each.nodes for each in partition.types.node_types] != np.diff(graph.type_starts).tolist():
        return None
    ids = NodeIds(partition, map_array(folder, "original_ids"))
    ranges = enumerate(pairwise(graph.type_starts))
    nodes = np.concatenate([ids.find(graph.original_ids[start:stop], t) for t, (start, stop) in ranges])
    return None if (nodes < 0).any() else np.searchsorted(partition.boundaries, nodes, "right") - 1
