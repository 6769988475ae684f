"""What the built-in models share: a stack of layers, with ReLU and keyed dropout between them."""

import itertools
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from dgtp_launch.learning import draws
from dgtp_launch.learning.models.base import Block, Inputs, Model
from dgtp_launch.learning.models.sums import sum_messages
from dgtp_launch.spec.model import NodeArray, Summands
from dgtp_launch.spec.schedule import derive_key


class _ReluInPlace(torch.autograd.Function):
    """Its backward pass works in place too, since each layer makes its input's gradient afresh."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> Tensor:
        ctx.mark_dirty(rows.relu_())
        ctx.save_for_backward(rows)
        return rows

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        gradient = gradients[0].contiguous()
        return torch.ops.aten.threshold_backward(gradient, ctx.saved_tensors[0], 0, grad_input=gradient)


def _relu_and_drop(rows: Tensor, nodes: np.ndarray, key: int, probability: float) -> Tensor:
    """In place and without rescaling. Zeroing before the ReLU lets its backward apply the mask too."""
    if probability and rows.is_cuda:
        rows.detach().mul_(draws.kept(nodes[: len(rows)], rows.shape[1], key, probability, rows.device))
    elif probability:
        draws.drop(rows.detach().numpy(), nodes[: len(rows)], key, probability)
    return _ReluInPlace.apply(rows)


class Stack(nn.Module):
    """Built as `(in_width, hidden, out_width, layers, dropout)`; --model-arg sets any further parameter.

    A layer has three methods. Each also gets the stack's `node_arrays`, by name.

    forward(block, rows, input_scale)   the targets' new rows, from `rows * input_scale`
    message(rows)                       as `Model.message`
    combine(block, rows, messages)      as `Model.combine`, before the ReLU

    A layer that only adds its messages up has `combine_sums(block, rows, sums)` in the place of `combine`.
    """

    node_arrays: ClassVar[list[NodeArray]] = []
    summands: ClassVar[Summands | None] = None
    layers_key: ClassVar[str] = "convs"
    """What the state dict calls the layers."""

    def __init__(self, layers: Iterable[nn.Module], dropout: float) -> None:
        super().__init__()
        self.add_module(self.layers_key, nn.ModuleList(layers))
        self._dropout = dropout

    def layer(self, depth: int) -> Any:
        return getattr(self, self.layers_key)[depth]

    @property
    def depth(self) -> int:
        return len(getattr(self, self.layers_key))

    def forward(
        self, blocks: list[Block], rows: Tensor, nodes: np.ndarray, key: int, **node_arrays: Tensor
    ) -> Tensor:
        for depth, block in zip(range(self.depth), blocks, strict=True):
            rows, scale = self.activated(rows, depth, nodes, key) if depth else (rows, 1.0)
            rows = self.layer(depth)(block, rows, scale, **node_arrays)
        return rows

    def activated(self, rows: Tensor, depth: int, nodes: np.ndarray, key: int) -> tuple[Tensor, float]:
        """A later layer's input, and dropout's rescaling, which that layer puts into something smaller."""
        dropout = self._dropout if self.training else 0.0
        return _relu_and_drop(rows, nodes, derive_key(key, "dropout", depth), dropout), 1 / (1 - dropout)


def layer_widths(in_width: int, hidden: int, out_width: int, layers: int) -> list[tuple[int, int]]:
    return list(itertools.pairwise([in_width, *[hidden] * (layers - 1), out_width]))


class BuiltInModel(Model):
    module: Stack

    def __init__(self, stack: Stack) -> None:
        self.module = stack
        self.adds_messages = hasattr(stack.layer(0), "combine_sums")

    def outputs(self, inputs: Inputs) -> Tensor:
        arrays = self._wanted(inputs.node_arrays)
        return self.module(inputs.blocks, inputs.rows[0], inputs.nodes, inputs.key, **arrays)

    def message(self, depth: int, rows: Tensor, node_arrays: dict[str, Tensor]) -> Tensor:
        return self.module.layer(depth).message(rows, **self._wanted(node_arrays))

    def combine(
        self, depth: int, block: Block, rows: Tensor, messages: Tensor, node_arrays: dict[str, Tensor]
    ) -> Tensor:
        if self.adds_messages:
            return self.combine_sums(depth, block, rows, sum_messages(block, messages), node_arrays)
        made = self.module.layer(depth).combine(block, rows, messages, **self._wanted(node_arrays))
        return self._activated(depth, made)

    def combine_sums(
        self, depth: int, block: Block, rows: Tensor, sums: Tensor, node_arrays: dict[str, Tensor]
    ) -> Tensor:
        made = self.module.layer(depth).combine_sums(block, rows, sums, **self._wanted(node_arrays))
        return self._activated(depth, made)

    def _activated(self, depth: int, made: Tensor) -> Tensor:
        return made.relu_() if depth < self.module.depth - 1 else made

    def _wanted(self, node_arrays: dict[str, Tensor]) -> dict[str, Tensor]:
        return {name: node_arrays[name] for name in self.module.node_arrays}
