"""A graph in a file from `dgl.save_graphs`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dgtp_launch.data.graph import Graph
from dgtp_launch.data.readers.checks import Checker
from dgtp_launch.data.readers.dgl.files import as_arrays, load_graphs
from dgtp_launch.data.readers.dgl.graph import DglNodes, graph_of
from dgtp_launch.data.readers.meaning.fields import Account
from dgtp_launch.data.room import require_memory
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError


def read(path: Path, options: DataOptions) -> Graph:
    require_memory(2 * path.stat().st_size, f"Reading {path}")
    graphs, beside = load_graphs(path)
    if len(graphs) != 1:
        raise InputError(f"{path} holds {len(graphs):,} graphs, and one can be trained. Save one alone.")
    (graph,) = graphs
    if any("inner_node" in graph.nodes[name].data for name in graph.ntypes):
        raise InputError(f"{path} is one part of a partition. Pass the partition's JSON file instead.")
    # Nothing says to which of several types the tensors beside a graph belong.
    shared, unused = (as_arrays(beside), []) if len(graph.ntypes) == 1 else ({}, list(beside))
    nodes = {
        name: DglNodes(np.arange(graph.num_nodes(name)), shared | as_arrays(graph.nodes[name].data))
        for name in graph.ntypes
    }
    edge_data = {triple: as_arrays(graph.edges[triple].data) for triple in graph.canonical_etypes}

    def read_pairs() -> Iterator[np.ndarray]:
        for triple in edge_data:
            checkers = (Checker(str(path), nodes[name].ids) for name in triple[::2])
            ends = zip(checkers, graph.edges(etype=triple), strict=True)
            yield np.stack([checker.node_numbers(end.numpy(), "an edge") for checker, end in ends], axis=1)

    return graph_of(path, nodes, edge_data, read_pairs, options, Account(unused=unused))
