"""A graph in a file from `dgl.save_graphs`."""

from pathlib import Path

import numpy as np

from dgtp_launch.data.graph import Graph
from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.checks import Checker
from dgtp_launch.data.readers.dgl_config import TO_HOMOGENEOUS
from dgtp_launch.data.readers.dgl_files import as_arrays, load_graphs
from dgtp_launch.data.readers.meaning.arrays import Arrays
from dgtp_launch.data.readers.meaning.fields import Account
from dgtp_launch.data.readers.meaning.links import Edges, marked_edges
from dgtp_launch.data.readers.meaning.nodes import NodeData, check_ignored, not_ignored
from dgtp_launch.data.room import require_memory
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError


def read(path: Path, options: DataOptions) -> Graph:
    require_memory(2 * path.stat().st_size, f"Reading {path}")
    graphs, beside = load_graphs(path)
    if len(graphs) != 1:
        raise InputError(f"{path} holds {len(graphs):,} graphs, and one can be trained. Save one alone.")
    (graph,) = graphs
    if not graph.is_homogeneous:
        raise InputError(
            f"{path} is heterogeneous: it has the node types {names.listed(graph.ntypes)} and the edge types "
            f"{names.listed(graph.etypes)}. Only one of each can be trained. Save {TO_HOMOGENEOUS} instead."
        )
    if "inner_node" in graph.ndata:
        raise InputError(f"{path} is one part of a partition. Pass the partition's JSON file instead.")
    node_data, edge_data = as_arrays(beside) | as_arrays(graph.ndata), as_arrays(graph.edata)
    check_ignored([*node_data, *edge_data], str(path), options)
    arrays, account = Arrays(path, node_data, node_data.__getitem__), Account()
    nodes = NodeData(arrays, arrays.id_names(), options, account)
    checker = Checker(str(path), arrays.original_ids(graph.num_nodes()))

    def read_edges() -> Edges:
        pairs = checker.pairs(np.stack([end.numpy() for end in graph.edges()], axis=1))
        marks = Arrays(path, edge_data, edge_data.__getitem__)
        free = not_ignored(marks.names, options)
        account.unused += [name for name in marks.names if name not in free]
        return marked_edges(pairs, path.name, marks, free, options, account)

    return nodes.graph(checker, nodes.features(checker.nodes), read_edges)
