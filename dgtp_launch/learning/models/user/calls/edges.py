"""A block's edges as a list, and their data in the forms that DGL and PyG know."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from dgtp_launch.learning.models.base import Block
from dgtp_launch.learning.models.sums import edge_targets
from dgtp_launch.spec.data.types import EdgeField, GraphTypes, Relation

Columns = list[list[int]]
"""For each relation, some columns of its edges' data."""


class Edges(NamedTuple):
    ends: Tensor
    """[2, edges]: sources, then targets."""
    relations: Tensor
    data: Tensor | None

    @classmethod
    def of(cls, *blocks: Block) -> "Edges":
        """Hop by hop, which is from the last block to the first."""
        ends = [torch.stack([block.indices, edge_targets(block)]) for block in blocks[::-1]]
        relations = [
            torch.zeros_like(b.indices) if b.relations is None else b.relations for b in blocks[::-1]
        ]
        data = [block.edge_data for block in blocks[::-1] if block.edge_data is not None]
        return cls(torch.cat(ends, 1).long(), torch.cat(relations).long(), torch.cat(data) if data else None)

    def with_loops(self, start: int, stop: int) -> "Edges":
        """With a self-loop, whose data are ones, at each of these nodes."""
        nodes = torch.arange(start, stop, device=self.ends.device)
        return Edges(
            torch.cat([self.ends, nodes.expand(2, -1)], 1),
            functional.pad(self.relations, (0, len(nodes))),
            None if self.data is None else functional.pad(self.data, (0, 0, 0, len(nodes)), value=1.0),
        )

    def by_relation(self, count: int) -> list["Edges"]:
        sizes = torch.bincount(self.relations, minlength=count).tolist()
        return [
            Edges(self.ends[:, own], self.relations[own], None if self.data is None else self.data[own])
            for own in self.relations.argsort(stable=True).split(sizes)
        ]

    def values(self, columns: Columns, only: int | None = None, fill: float = 0.0) -> Tensor | None:
        """[edges, width], filled up to the widest relation's, unless all are of relation `only`."""
        if self.data is None or not (any(columns) if only is None else columns[only]):
            return None
        if only is not None or len(columns) == 1:
            return self.data[:, columns[only or 0]]
        width, filler = max(map(len, columns)), self.data.shape[1]
        table = self.relations.new_tensor([each + [filler] * (width - len(each)) for each in columns])
        return functional.pad(self.data, (0, 1), value=fill).gather(1, table[self.relations])


def _columns(relation: Relation, chosen: Sequence[EdgeField]) -> list[int]:
    by_column = [field for field in relation.fields for _ in range(field.width)]
    return [column for column, field in enumerate(by_column) if field in chosen]


class EdgeFields:
    def __init__(self, types: GraphTypes) -> None:
        self._relations = relations = types.relations
        weights = [[field for field in each.fields if field.is_weight][:1] for each in relations]
        others = [
            [field for field in each.fields if field not in weight] or weight
            for each, weight in zip(relations, weights, strict=True)
        ]
        self._fields = {"edge_weight": weights, "edge_attr": others}
        self._columns = {key: list(map(_columns, relations, lists)) for key, lists in self._fields.items()}
        self.names = list(dict.fromkeys(field.name for each in relations for field in each.fields))
        self._named = {
            name: [_columns(each, [f for f in each.fields if f.name == name]) for each in relations]
            for name in self.names
        }
        self.attr_width = max(map(len, self._columns["edge_attr"]))

    def names_in(self, key: str) -> list[str]:
        """The fields that make up PyG's `edge_weight` or `edge_attr`."""
        return list(dict.fromkeys(field.name for fields in self._fields[key] for field in fields))

    @property
    def are_uneven(self) -> bool:
        return any(len(set(map(len, columns))) > 1 for columns in self._columns.values())

    def for_pyg(self, edges: Edges, only: int | None = None) -> dict[str, Tensor]:
        weights = edges.values(self._columns["edge_weight"], only, fill=1.0)
        found = {
            "edge_weight": None if weights is None else weights[:, 0],
            "edge_attr": edges.values(self._columns["edge_attr"], only),
        }
        return {key: values for key, values in found.items() if values is not None}

    def for_dgl(self, edges: Edges, only: int | None = None) -> dict[str, Tensor]:
        found, relations = {}, self._relations if only is None else [self._relations[only]]
        for name, columns in self._named.items():
            fields = [field for each in relations for field in each.fields if field.name == name]
            is_weight = any(field.is_weight for field in fields)
            if (values := edges.values(columns, only, fill=float(is_weight))) is not None:
                is_code = not is_weight and all(field.is_integer for field in fields)
                found[name] = (values.long() if is_code else values).squeeze(1)
        return found
