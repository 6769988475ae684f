"""Any model predicts an edge's label through a head, which reads its ends' outputs and its own columns."""

from contextlib import AbstractContextManager

import torch
from torch import Tensor, nn

from dgtp_launch.learning.models.base import Block, Inputs, Model
from dgtp_launch.learning.state import seed_generators
from dgtp_launch.spec.model import ModelSpec
from dgtp_launch.spec.schedule import derive_key


class EdgeHead(nn.Module):
    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        targets = spec.types.target_relations
        self.hidden = nn.Linear(3 * spec.out_width + spec.types.example_width, spec.hidden)
        self.relations = nn.Embedding(max(targets) + 1, spec.hidden) if targets[1:] else None
        self.out = nn.Linear(spec.hidden, spec.edge_outputs)

    def forward(self, sources: Tensor, destinations: Tensor, columns: Tensor, relations: Tensor) -> Tensor:
        rows = self.hidden(torch.cat([sources, destinations, sources * destinations, columns], 1))
        return self.out((rows + self.relations(relations) if self.relations else rows).relu())


class WithEdgeHead(Model):
    def __init__(self, model: Model, spec: ModelSpec) -> None:
        seed_generators(derive_key(spec.seed, "edge head"))
        self._model, self._head, self.adds_messages = model, EdgeHead(spec), model.adds_messages
        self.takes_places = model.takes_places
        self.module = nn.ModuleDict({"encoder": model.module, "head": self._head})

    def outputs(self, inputs: Inputs) -> Tensor:
        return self._model.outputs(inputs)

    def answers(self, outputs: Tensor, subjects: Tensor, columns: Tensor | None = None) -> Tensor:
        sources, destinations = (outputs.index_select(0, ends) for ends in subjects.T[:2])
        return self._head(sources, destinations, columns, subjects[:, -1])

    def message(self, depth: int, rows: Tensor, node_arrays: dict[str, Tensor]) -> Tensor:
        return self._model.message(depth, rows, node_arrays)

    def combine(
        self, depth: int, block: Block, rows: Tensor, messages: Tensor, node_arrays: dict[str, Tensor]
    ) -> Tensor:
        return self._model.combine(depth, block, rows, messages, node_arrays)

    def combine_sums(
        self, depth: int, block: Block, rows: Tensor, sums: Tensor, node_arrays: dict[str, Tensor]
    ) -> Tensor:
        return self._model.combine_sums(depth, block, rows, sums, node_arrays)

    def blamed(self) -> AbstractContextManager[None]:
        return self._model.blamed()
