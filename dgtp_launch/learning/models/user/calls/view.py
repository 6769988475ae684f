"""What a user's model sees of a batch's types: a tensor for each, or all of them as one."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from dgtp_launch.learning.models.base import Block, Inputs
from dgtp_launch.learning.models.user.calls.edges import EdgeFields, Edges
from dgtp_launch.spec.data.types import GraphTypes
from dgtp_launch.spec.model import ModelSpec

Triple = tuple[str, str, str]


def _without_dots(names: list[str]) -> list[str]:
    """Models name their modules after types, and torch allows no dot there."""
    plain = [name.replace(".", "_") for name in names]
    return plain if len(set(plain)) == len(set(names)) else names


def type_names(types: GraphTypes) -> list[str]:
    return _without_dots([each.name or "_N" for each in types.node_types])


def triples(types: GraphTypes) -> list[Triple]:
    ends, names = type_names(types), _without_dots([each.name or "_E" for each in types.relations])
    return [
        (ends[r.source], name, ends[r.destination]) for r, name in zip(types.relations, names, strict=True)
    ]


def node_counts(inputs: Inputs) -> list[int]:
    """Of each block's sources, and then of the last one's targets."""
    return [sum(map(len, inputs.rows)), *(len(block.indptr) - 1 for block in inputs.blocks)]


@dataclass(frozen=True)
class View:
    spec: ModelSpec
    pads_rows: bool = False
    """Whether every type's rows are as wide as the widest's."""
    fills_edges: bool = False
    """Whether every relation has edge data, as wide as the widest's."""
    hidden_relations: frozenset[int] = frozenset()

    @cached_property
    def fields(self) -> EdgeFields:
        return EdgeFields(self.spec.types)

    @cached_property
    def names(self) -> list[str]:
        return type_names(self.spec.types)

    @cached_property
    def relations(self) -> dict[int, Triple]:
        return {n: each for n, each in enumerate(triples(self.spec.types)) if n not in self.hidden_relations}

    def padded(self, rows: Tensor) -> Tensor:
        lacking = self.spec.in_width - rows.shape[1]
        return functional.pad(rows, (0, lacking)) if lacking else rows

    def all_rows(self, inputs: Inputs) -> Tensor:
        if len(inputs.rows) == 1:
            return inputs.rows[0]
        places = inputs.node_arrays["types"].argsort(stable=True).argsort()
        return torch.cat([self.padded(rows) for rows in inputs.rows]).index_select(0, places)

    def all_ids(self, inputs: Inputs) -> Tensor | None:
        """Each type's follow those of the type before it."""
        if (ranks := inputs.node_arrays.get("ranks")) is None or len(inputs.rows) == 1:
            return None if ranks is None else ranks.long()
        counts = torch.tensor([each.nodes for each in self.spec.types.node_types], device=ranks.device)
        return ranks + (counts.cumsum(0) - counts)[inputs.node_arrays["types"].long()]


class TypedBatch:
    """The nodes of each type are numbered by themselves, in the batch's order, so its targets come first."""

    def __init__(self, inputs: Inputs, view: View) -> None:
        self._view, types, ranks = view, inputs.node_arrays["types"], inputs.node_arrays.get("ranks")
        self.members = {name: (types == kind).nonzero()[:, 0] for kind, name in enumerate(view.names)}
        self._places = torch.empty_like(types, dtype=torch.long)
        for members in self.members.values():
            self._places[members] = torch.arange(len(members), device=types.device)
        self.counts = [
            {name: int(torch.searchsorted(members, count)) for name, members in self.members.items()}
            for count in node_counts(inputs)
        ]
        """As `node_counts`, by type."""
        rows = map(view.padded, inputs.rows) if view.pads_rows else inputs.rows
        self.rows = dict(zip(view.names, rows, strict=True))
        self.ids = {} if ranks is None else {name: ranks[own].long() for name, own in self.members.items()}

    def edges(self, *blocks: Block) -> dict[int, Edges]:
        """Of each relation that the model sees, even if it has none."""
        edges = Edges.of(*blocks)
        split = edges._replace(ends=self._places[edges.ends]).by_relation(
            len(self._view.spec.types.relations)
        )
        return {number: split[number] for number in self._view.relations}
