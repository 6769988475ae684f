"""The edges that one part of a DGL partition owns, checked against the partition's JSON."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgtp_launch.data.graph import index_type
from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.dgl.config import DglConfig
from dgtp_launch.data.readers.dgl.files import Data, damaged, load_graphs

GLOBAL_ID = "_ID"
# DGL adds this to the user's edge data where a machine has several trainers.
TRAINER_ID = "trainer_id"


@dataclass(frozen=True)
class PartGraph:
    graph: Any
    sources: np.ndarray
    """Of its own edges, in the whole partition's node numbers."""
    destinations: np.ndarray

    def of_own_nodes(self, name: str) -> np.ndarray:
        return self.graph.ndata[name].numpy()[self.graph.ndata["inner_node"].numpy() != 0]

    def of_own_edges(self, name: str) -> np.ndarray:
        return self.graph.edata[name].numpy()[self.graph.edata["inner_edge"].numpy() != 0]


def load_part(config: DglConfig, number: int) -> PartGraph:
    file, nodes = config.parts[number].graph, config.boundaries[-1]
    start, stop = config.boundaries[number : number + 2]
    graph = next(iter(load_graphs(file)[0]), None)
    if graph is None or {GLOBAL_ID, "inner_node"} - set(graph.ndata) or "inner_edge" not in graph.edata:
        raise damaged(file, "it is a graph, but not a part of one")
    global_ids, inner = graph.ndata[GLOBAL_ID].numpy(), graph.ndata["inner_node"].numpy() != 0
    if not np.array_equal(global_ids[inner], np.arange(start, stop)):
        raise damaged(file, f"it does not own nodes {start} to {stop - 1}, as the JSON says")
    ends = np.stack([end.numpy() for end in graph.edges()])[:, graph.edata["inner_edge"].numpy() != 0]
    if ends.size and not 0 <= ends.min() <= ends.max() < len(global_ids):
        raise damaged(file, "an edge names a node that is not in it")
    if not inner[ends[1]].all() or global_ids.min() < 0 or global_ids.max() >= nodes:
        raise damaged(file, "its edges do not fit the nodes that the JSON gives it")
    return PartGraph(graph, *global_ids.astype(index_type(nodes))[ends])


def edge_order(config: DglConfig, number: int, part: PartGraph) -> np.ndarray:
    """Its own edges in the order of their ids, which is that of their data's rows."""
    if GLOBAL_ID not in part.graph.edata:
        raise damaged(config.parts[number].graph, "its edges have no ids")
    return np.argsort(part.of_own_edges(GLOBAL_ID), kind="stable")


def with_plain_masks(data: Data) -> Data:
    """DGL takes any number but 0 as true, and such a mask must not pass for a list of ids."""
    return {
        name: values != 0 if names.by_split(names.NODE_SPLIT_FORMS, [name]) else values
        for name, values in data.items()
    }
