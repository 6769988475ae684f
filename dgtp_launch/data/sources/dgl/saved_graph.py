"""A file from `dgl.save_graphs` holds one graph, with its data by type."""

from pathlib import Path

import numpy as np

from dgtp_launch.data.ingest.checks import Checker
from dgtp_launch.data.room import require_memory
from dgtp_launch.data.sources.base import Bundle
from dgtp_launch.data.sources.dgl.files import as_arrays, load_graphs
from dgtp_launch.spec.errors import InputError


def read(path: Path, with_edge_data: bool) -> Bundle:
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
        name: (np.arange(graph.num_nodes(name)), shared | as_arrays(graph.nodes[name].data))
        for name in graph.ntypes
    }
    edges = {}
    for triple in graph.canonical_etypes:
        checkers = (Checker(str(path), nodes[name][0]) for name in triple[::2])
        ends = zip(checkers, graph.edges(etype=triple), strict=True)
        pairs = np.stack([checker.node_numbers(end.numpy(), "an edge") for checker, end in ends], axis=1)
        edges[triple] = pairs, as_arrays(graph.edges[triple].data)
    return Bundle(nodes, edges, unused=unused)
