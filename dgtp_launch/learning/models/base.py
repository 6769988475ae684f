"""What the rest of the program asks of a model."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from dgtp_launch.spec.model import ModelSpec

RELATION_VECTORS = "distmult"


class Block(NamedTuple):
    """Target i's neighbours are `indices[indptr[i]:indptr[i + 1]]`. Both are `int32`."""

    indptr: Tensor
    indices: Tensor
    folded: Tensor | None = None
    """For each edge, how many more drawn neighbours it stands for, since it may lead to a sum of rows.

    Only in a first block, for a model with `summands`. Such a row has `degrees` 0, and lacks the target.
    """
    relations: Tensor | None = None
    """Each edge's, in an integer type, ascending for each target. None where the graph has only one."""
    edge_data: Tensor | None = None
    """[edges, width] `float32`, laid out by the relation's `fields`. Only if the traits ask."""


@dataclass(frozen=True)
class Inputs:
    """One batch on the worker's device. The targets of each block are the first of its sources."""

    rows: list[Tensor]
    """For each node type, the `float32` input rows of the first block's sources of that type, in their order.

    Learned embeddings are their last columns. Such rows take a gradient, so they must stay in the graph.
    """
    blocks: list[Block]
    """Input layer first. For a model that expands each node once, no edge is in two of them."""
    nodes: np.ndarray
    """The partition's numbers of the first block's targets, at least. They key the draws."""
    key: int
    """The step's key."""
    node_arrays: dict[str, Tensor] = field(default_factory=dict)
    """For each source, if the traits ask: its `ranks` (the model's `n_id`), in-`degrees` and `types`."""
    places: Tensor | None = None
    """Under time, if the model `takes_places`: each source's row in `rows`, which has a node only once."""


class Model(ABC):
    """The caller moves `module` to its device, and sets it to training or evaluation."""

    module: nn.Module
    adds_messages = False
    """Whether `combine` only adds the messages up, so that `combine_sums` can take its place."""
    takes_places = False
    _is_distmult = False

    @abstractmethod
    def outputs(self, inputs: Inputs) -> Tensor:
        """[targets of the last block, out_width]"""

    def answers(self, outputs: Tensor, subjects: Tensor, columns: Tensor | None = None) -> Tensor:
        """A row for each listed example, which names rows of `outputs`. `columns` are an edge's own."""
        return outputs.index_select(0, subjects)

    def decode(self, sources: Tensor, destinations: Tensor, relations: Tensor | None = None) -> Tensor:
        """One logit for each pair of outputs. `relations` is given wherever the graph has several."""
        if self._is_distmult:
            assert relations is not None
            sources = sources * getattr(self.module, RELATION_VECTORS).index_select(0, relations.long())
        return (sources * destinations).sum(1)

    def decode_all(self, sources: Tensor, destinations: Tensor, relation: int | None = None) -> Tensor:
        """[sources, destinations]: the logit of every pair."""
        return self.queries(sources, relation) @ destinations.T

    def queries(self, rows: Tensor, relation: int | None = None) -> Tensor:
        """Vectors whose inner products with the other end's outputs are the logits, from either end.

        That does not hold for a user's own decoder.
        """
        if not self._is_distmult:
            return rows
        assert relation is not None
        return rows * getattr(self.module, RELATION_VECTORS)[relation]

    def add_relation_vectors(self, spec: ModelSpec) -> bool:
        """Where links of several relations are predicted, DistMult takes the dot product's place."""
        self._is_distmult = (
            spec.task == "link" and len(spec.types.target_relations) > 1 and not spec.edge_outputs
        )
        if self._is_distmult:
            vectors = nn.init.xavier_uniform_(torch.empty(len(spec.types.relations), spec.out_width), 2**0.5)
            self.module.register_parameter(RELATION_VECTORS, nn.Parameter(vectors))
        return self._is_distmult

    def message(self, depth: int, rows: Tensor, node_arrays: dict[str, Tensor]) -> Tensor:
        """For inference layer by layer: the row that each of these nodes sends to its neighbours' owners.

        Here and in `combine`, all of `rows` are of one node type, and there is at least one unless the part
        is empty. Every type's results must have the same width.
        """
        raise NotImplementedError

    def combine(
        self, depth: int, block: Block, rows: Tensor, messages: Tensor, node_arrays: dict[str, Tensor]
    ) -> Tensor:
        """The next layer's input, or the outputs, for the nodes of `rows` with all their neighbours.

        `block.indices` point into `messages`, which is large and mapped from a file. One node may have
        millions of neighbours, so a row must not be made for each edge. Everything is on the CPU.
        """
        raise NotImplementedError

    def combine_sums(
        self, depth: int, block: Block, rows: Tensor, sums: Tensor, node_arrays: dict[str, Tensor]
    ) -> Tensor:
        """As `combine`, from the sum of each node's messages, which it may change."""
        raise NotImplementedError

    def blamed(self) -> AbstractContextManager[None]:
        """Turns an error in the block into a message that points at the user's line."""
        return nullcontext()
