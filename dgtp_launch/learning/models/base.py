"""What the rest of the program asks of a model."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn


class Block(NamedTuple):
    """Target i's neighbours are `indices[indptr[i]:indptr[i + 1]]`. Both are `int32`."""

    indptr: Tensor
    indices: Tensor
    folded: Tensor | None = None
    """How many more drawn neighbours each target has than edges, since some edges lead to a sum of rows.

    Only in a first block, for a model with `summands`. Such a row has `degrees` 0, and lacks the target.
    """


@dataclass(frozen=True)
class Inputs:
    """One batch on the worker's device. The targets of each block are the first of its sources."""

    rows: Tensor
    """The `float32` features of the first block's sources."""
    blocks: list[Block]
    """Input layer first. For a model that expands each node once, no edge is in two of them."""
    nodes: np.ndarray
    """The partition's numbers of the first block's targets, at least. They key the draws."""
    key: int
    """The step's key."""
    node_arrays: dict[str, Tensor] = field(default_factory=dict)
    """For each of `rows`, as far as the traits ask: the user's `ranks`, and the graph's in-`degrees`."""


class Model(ABC):
    """The caller moves `module` to its device, and sets it to training or evaluation."""

    module: nn.Module

    @abstractmethod
    def outputs(self, inputs: Inputs) -> Tensor:
        """[targets of the last block, out_width]"""

    def decode(self, sources: Tensor, destinations: Tensor) -> Tensor:
        """One logit for each pair of outputs."""
        return (sources * destinations).sum(1)

    def message(self, depth: int, rows: Tensor, node_arrays: dict[str, Tensor]) -> Tensor:
        """For inference layer by layer: the row that each of these nodes sends to its neighbours' owners."""
        raise NotImplementedError

    def combine(
        self, depth: int, block: Block, rows: Tensor, messages: Tensor, node_arrays: dict[str, Tensor]
    ) -> Tensor:
        """The next layer's input, or the outputs, for the nodes of `rows` with all their neighbours.

        `block.indices` point into `messages`, which is large and mapped from a file. One node may have
        millions of neighbours, so a row must not be made for each edge. Everything is on the CPU.
        """
        raise NotImplementedError

    def blamed(self) -> AbstractContextManager[None]:
        """Turns an error in the block into a message that points at the user's line."""
        return nullcontext()
