"""A small heterogeneous graph: as a run gives it to a model, and as plain DGL and PyG hold it."""

import numpy as np
import torch
from torch.nn import functional
from torch.testing import assert_close

from dgtp_launch.learning.models.base import Block, Inputs
from dgtp_launch.spec.data.types import EdgeField, GraphTypes, NodeType, Relation
from tests.learning.models.helpers import spec_for

COUNTS = {"user": 14, "item": 11, "tag": 5}
SHOP = [
    ("user", "buys", "item"),
    ("user", "follows", "user"),
    ("tag", "marks", "item"),
    ("item", "rev_buys", "user"),
    ("item", "rev_marks", "tag"),
]
FIELDS = [
    EdgeField(name="kind", is_integer=True),
    EdgeField(name="w", is_weight=True, is_integer=True),
    EdgeField(name="vector", width=2),
]


def one_type(fields):
    return TypedGraph([("node", "edge", "node")], [6], {"edge": fields}, {"node": 12})


class TypedGraph:
    """The types' nodes are interleaved. The last node of each type has no edges."""

    def __init__(self, triples=SHOP, widths=(6, 9, 4), fields=(), counts=COUNTS, **targets):
        random, self.names, self.triples = np.random.default_rng(0), list(counts), list(triples)
        self.kinds = random.permutation(np.repeat(np.arange(len(counts)), list(counts.values())))
        self.members = {name: np.flatnonzero(self.kinds == kind) for kind, name in enumerate(counts)}
        self.ranks = np.empty(len(self.kinds), np.int32)
        for members in self.members.values():
            self.ranks[members] = np.arange(len(members))
        self.x = {
            name: torch.tensor(random.normal(size=(count, width)), dtype=torch.float32)
            for (name, count), width in zip(counts.items(), widths, strict=True)
        }
        self.edges = {
            triple: torch.tensor(np.stack([random.integers(counts[end] - 1, size=20) for end in triple[::2]]))
            for triple in triples
        }
        self.types = GraphTypes(
            node_types=[NodeType(name=n, nodes=len(x), feature_width=x.shape[1]) for n, x in self.x.items()],
            relations=[
                Relation(
                    source=self.names.index(source),
                    name=name,
                    destination=self.names.index(destination),
                    edges=20,
                    is_added=name.startswith("rev_"),
                    fields=dict(fields).get(name, []),
                )
                for source, name, destination in triples
            ],
            **targets,
        )
        self.edge_data = {triple: torch.zeros(20, self.types.edge_width) for triple in triples}
        for relation, values in zip(self.types.relations, self.edge_data.values(), strict=True):
            values[:, : relation.data_width] = torch.tensor(random.integers(1, 5, (20, relation.data_width)))

    def spec(self, model="sage", *arguments, **changes):
        return spec_for(model, *arguments, types=self.types, learned_widths=[0] * len(self.x), **changes)

    def dgl(self):
        import dgl

        counts = {name: len(x) for name, x in self.x.items()}
        return dgl.heterograph({triple: tuple(ends) for triple, ends in self.edges.items()}, counts)

    @property
    def degrees(self):
        ends = [self.members[triple[2]][own[1]] for triple, own in self.edges.items()]
        return np.bincount(np.concatenate(ends), minlength=len(self.kinds)).astype(np.int32)

    @property
    def padded(self):
        width = max(x.shape[1] for x in self.x.values())
        return {name: functional.pad(x, (0, width - x.shape[1])) for name, x in self.x.items()}

    def flat(self):
        """All nodes' rows, all edges and their relations."""
        ends = [
            [self.members[triple[0]][own[0]], self.members[triple[2]][own[1]]]
            for triple, own in self.edges.items()
        ]
        relations = torch.arange(len(ends)).repeat_interleave(20)
        return self.of(self.padded, range(len(self.kinds))), torch.tensor(np.concatenate(ends, 1)), relations

    def assert_outputs(self, model, traits, whole, hops=2):
        """For a few targets, for one that has no edges, and for all nodes."""
        targets = self.members[self.names[self.types.target_type]]
        for seeds in (targets[[5, 0, 3]], targets[-1:], range(len(self.kinds))):
            outputs = model.outputs(self.batch(traits, seeds, hops))
            assert_close(outputs, self.of(whole, seeds), atol=1e-4, rtol=1e-4)

    def of(self, by_type, nodes):
        """The rows of these nodes, from a matrix for each type."""
        return torch.stack([by_type[self.names[self.kinds[node]]][self.ranks[node]] for node in nodes])

    def batch(self, traits, seeds, hops=2, key=0):
        numbers, blocks, expanded = {int(node): place for place, node in enumerate(seeds)}, [], 0
        for _ in range(hops):
            targets = list(numbers)
            blocks.insert(
                0, self._block(traits, targets, lambda n: numbers.setdefault(n, len(numbers)), expanded)
            )
            expanded = len(targets) if traits.expands_once else 0
        nodes = np.array(list(numbers))
        rows = [x[self.ranks[nodes[self.kinds[nodes] == kind]]] for kind, x in enumerate(self.x.values())]
        return Inputs(rows, blocks, nodes, key, self._arrays(traits, nodes))

    @torch.no_grad()
    def by_layers(self, model, traits, layers=2):
        rows, order = self.x, np.concatenate(list(self.members.values())).tolist()
        for depth in range(layers):
            arrays = {name: self._arrays(traits, nodes) for name, nodes in self.members.items()}
            messages = torch.cat([model.message(depth, rows[name], arrays[name]) for name in rows])
            blocks = {name: self._block(traits, nodes, order.index) for name, nodes in self.members.items()}
            rows = {
                name: model.combine(depth, blocks[name], rows[name], messages, arrays[name]) for name in rows
            }
        return rows

    def _block(self, traits, targets, number, expanded=0):
        indptr, indices, relations, values = [0], [], [], [torch.zeros(0, self.types.edge_width)]
        for place, node in enumerate(targets):
            for relation, (triple, ends) in enumerate(self.edges.items()):
                if place >= expanded and triple[2] == self.names[self.kinds[node]]:
                    chosen = ends[1] == self.ranks[node]
                    indices += [number(int(self.members[triple[0]][rank])) for rank in ends[0, chosen]]
                    relations += [relation] * int(chosen.sum())
                    values.append(self.edge_data[triple][chosen])
            indptr.append(len(indices))
        return Block(
            torch.tensor(indptr).int(),
            torch.tensor(indices).int(),
            relations=torch.tensor(relations, dtype=torch.uint8) if len(self.edges) > 1 else None,
            edge_data=torch.cat(values) if traits.edge_data else None,
        )

    def _arrays(self, traits, nodes):
        arrays = {"types": self.kinds.astype(np.uint8), "ranks": self.ranks, "degrees": self.degrees}
        return {name: torch.from_numpy(arrays[name][nodes]) for name in traits.node_arrays}
