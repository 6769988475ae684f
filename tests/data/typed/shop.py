"""A small shop with types, and what a partition holds in the user's own terms."""

import numpy as np

from dgtp_launch.data.dataset import Dataset, EdgeSet, Features, NodeSet
from dgtp_launch.data.node_ids import NodeIds
from dgtp_launch.data.partition.writer import write_arrays
from dgtp_launch.spec.data.partition import features_name
from dgtp_launch.spec.data.types import EdgeField
from dgtp_launch.spec.progress import Bar
from tests.data.helpers import graph_of


def edge_data_of(columns):
    return {
        EdgeField(
            name=name, is_weight=name.lower() == "weight", is_integer=values.dtype.kind == "i"
        ): values.astype(np.float32).reshape(-1, 1)
        for name, values in columns.items()
    }


def shop():
    """Users and items share ids. All who like an item have rated it."""
    random = np.random.default_rng(0)
    nodes = [
        NodeSet("user", np.arange(40)[::-1] * 3),
        NodeSet("item", np.arange(30), Features.of(random.integers(9, size=(30, 2)).astype(np.uint8))),
        NodeSet("tag", np.array(["x", "10", "é"]), Features.of(np.eye(3, dtype=np.float16))),
    ]
    rated = random.integers([40, 30], size=(200, 2))
    data = edge_data_of({"weight": random.integers(1, 99, size=200) / 4, "day": np.arange(200)})
    return nodes, [
        EdgeSet("user", "rates", "item", rated, data),
        EdgeSet("user", "likes", "item", rated[:120]),
        EdgeSet("user", "follows", "user", random.integers(40, size=(300, 2))),
        EdgeSet("item", "has", "tag", np.stack([np.arange(30), np.arange(30) % 3], axis=1)),
    ]


def assemble(nodes, edges, **options):
    return graph_of(Dataset(nodes, edges), **{"task": "link", "edge_data": True} | options)


def users_edges(nodes, edges):
    """Each ((type, id), relation, (type, id)) with the data of its first row."""
    ids, found = {each.name: each.ids.tolist() for each in nodes}, {}
    for each in edges:
        for row, (source, destination) in enumerate(each.pairs.tolist()):
            ends = (
                (each.source, ids[each.source][source]),
                (each.destination, ids[each.destination][destination]),
            )
            found.setdefault(
                (ends[0], each.name, ends[1]),
                [value for column in each.data.values() for value in column[row].tolist()],
            )
    return found


def with_reverses(edges):
    return edges | {(b, f"rev_{name}", a): data for (a, name, b), data in edges.items()}


def store(graph, parts, folder):
    """Cut at random."""
    folder /= f"cut{len(list(folder.iterdir()))}"
    folder.mkdir()
    assignment = np.random.default_rng(parts).permutation(graph.nodes) % parts
    return Stored(write_arrays(graph, assignment, parts, "shop", folder, Bar()), folder)


class Stored:
    """A partition, read as a host would."""

    def __init__(self, partition, folder):
        self.partition, self.folder = partition, folder
        self.ids = NodeIds(self.partition, self.load("original_ids"))
        every = np.arange(partition.nodes)
        self.nodes = [(self.ids.type_names(n).item(), self.ids.ids(n).item()) for n in every[:, None]]

    def load(self, name):
        return np.load(self.folder / f"{name}.npy")

    def _triple(self, source, destination, relation=0):
        ends = self.nodes[source], self.nodes[destination]
        kind, name, other = self.partition.types.triple(relation)
        assert (kind, other) == (ends[0][0], ends[1][0])
        return ends[0], name, ends[1]

    def triples(self, name):
        return [self._triple(*row) for row in self.load(name).tolist()]

    def edges(self):
        found, partition = {}, self.partition
        for part, first in enumerate(partition.boundaries[:-1]):
            arrays = {name.split("/")[1]: self.load(name) for name in partition.own_arrays(part)}
            rows = np.repeat(first + np.arange(len(arrays["indptr"]) - 1), np.diff(arrays["indptr"]))
            relations = arrays.get("relations", np.zeros(len(rows), int))
            order = list(zip(rows.tolist(), relations.tolist(), strict=True))
            assert order == sorted(order)
            data = arrays.get("edge_data", np.empty((len(rows), 0)))
            for source, (row, relation), values in zip(arrays["indices"], order, data, strict=True):
                width = partition.types.relations[relation].data_width
                assert not values[width:].any()
                found[self._triple(source, row, relation)] = values[:width].tolist()
        assert len(found) == partition.edges == sum(each.edges for each in partition.types.relations)
        return found

    def features(self):
        return {
            self.nodes[node]: row
            for part in range(self.partition.parts)
            for kind in range(len(self.partition.types.node_types))
            for node, row in zip(
                self.partition.owned(part, kind), self.load(features_name(part, kind)).tolist(), strict=True
            )
        }
