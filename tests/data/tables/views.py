"""What a graph holds, by the user's own ids and names, as text."""

import numpy as np


def _named(graph, rows):
    """Rows of two nodes and perhaps a relation, as `source relation destination`."""
    names = [each.name or "-" for each in graph.types.relations]
    ids = graph.original_ids
    return [f"{ids[row[0]]} {names[row[2] if len(row) > 2 else 0]} {ids[row[1]]}" for row in rows]


def _edges(graph):
    columns = [graph.indices, np.repeat(np.arange(graph.nodes), np.diff(graph.indptr)), graph.relations]
    return _named(graph, np.column_stack([each for each in columns if each is not None]))


def edges_of(graph):
    return sorted(_edges(graph))


def data_of(graph):
    return dict(zip(_edges(graph), graph.edge_data.tolist(), strict=True))


def splits_of(graph, given):
    """`given` is the graph's `links` or `negatives`."""
    return {split: sorted(_named(graph, rows)) for split, rows in given.items() if len(rows)}


def nodes_of(graph):
    """Each type's features, by id."""
    matrices, starts = map(graph.feature_rows, range(len(graph.features))), graph.type_starts
    return {
        each.name: dict(zip(map(str, graph.original_ids[start:]), rows.tolist(), strict=False))
        for each, start, rows in zip(graph.types.node_types, starts, matrices, strict=False)
    }
