"""The edges' data of a homogeneous DGL partition, in which a repeated edge keeps its own."""

from dataclasses import replace

import numpy as np

from dgtp_launch.data.graph import Graph
from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.dgl.config import DglConfig
from dgtp_launch.data.readers.dgl.files import Data
from dgtp_launch.data.readers.dgl.part_data import whole_edge_data
from dgtp_launch.data.readers.dgl.parts import TRAINER_ID, edge_order, load_part
from dgtp_launch.data.readers.meaning.arrays import Arrays
from dgtp_launch.data.readers.meaning.fields import Account
from dgtp_launch.data.readers.meaning.links import marked_edges
from dgtp_launch.data.readers.meaning.nodes import not_ignored
from dgtp_launch.data.typed.edge_data import EdgeData, edge_data_of, wanted_data, with_edge_data
from dgtp_launch.spec.data.dataset import DataOptions


def read_edge_arrays(config: DglConfig, account: Account) -> Data:
    """With their rows by destination, as a `Graph` has its edges."""
    rows, counts = [], list[int]()
    for number in range(len(config.parts)):
        part = load_part(config, number)
        places = np.argsort(edge_order(config, number, part))
        rows.append(sum(counts) + places[np.argsort(part.destinations, kind="stable")])
        counts.append(len(places))
    order, data = np.concatenate(rows), whole_edge_data(config, {"": counts}, account)[""]
    return {name: values[order] for name, values in data.items() if name != TRAINER_ID}


def chosen_data(config: DglConfig, arrays: Data, options: DataOptions, account: Account) -> EdgeData:
    fields = Arrays(config.path, arrays, arrays.__getitem__)
    free = not_ignored(fields.names, options)
    account.unused += [name for name in arrays if name not in free]
    # The partition's edges stay as they are, so no array may split them or mark them as no edge.
    as_data = options.model_copy(update={"task": "classify"})
    columns = marked_edges(np.empty((config.edges, 0)), "", fields, free, as_data, account).columns
    if options.task == "link":
        # It would tell the model which pairs are true.
        for name in names.find_all(names.EDGE_LABELS, columns):
            account.unused.append(name)
            del columns[name]
    data = edge_data_of(columns, config.edges)
    account.unused += data.left_out
    return data


def with_own_data(graph: Graph, as_read: Graph, data: EdgeData, options: DataOptions) -> Graph:
    """`data` lies beside the edges of `as_read`. `graph` differs from that in its self-loops at most."""
    trained = options.trained_types.relations[0].fields if options.trained_types else None
    data = wanted_data(data, as_read.edges, options, trained, "its edges")
    if not data.fields:
        return graph
    is_loop = _loops(as_read)
    nodes, firsts = np.unique(as_read.indices[is_loop], return_index=True)
    of_loops = EdgeData(data.fields, data.values[is_loop][firsts])
    graph = with_edge_data(graph, np.stack([nodes, nodes], axis=1), of_loops, options)
    if not options.self_loops:
        return replace(graph, edge_data=data.values)
    assert graph.edge_data is not None
    graph.edge_data[~_loops(graph)] = data.values[~is_loop]
    return graph


def _loops(graph: Graph) -> np.ndarray:
    return graph.indices == np.repeat(np.arange(graph.nodes), np.diff(graph.indptr))
