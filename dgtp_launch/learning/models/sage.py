"""The built-in GraphSAGE: plain torch, with the parameter names and results of `dgl.nn.SAGEConv`."""

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from dgtp_launch.learning import draws
from dgtp_launch.learning.models.base import Block
from dgtp_launch.spec.schedule import derive_key


def _sum_rows(rows: Tensor, indices: Tensor, indptr: Tensor, weights: Tensor) -> Tensor:
    return functional.embedding_bag(
        indices, rows, indptr, mode="sum", per_sample_weights=weights, include_last_offset=True
    )


class _SelfAndMean(torch.autograd.Function):
    """Each target's own row and the mean of its neighbours' rows, side by side.

    Autograd's backward would fill and add two gradients of the input's size; this one writes one.
    """

    @staticmethod
    def forward(ctx: Any, rows: Tensor, indptr: Tensor, indices: Tensor) -> tuple[Tensor, Tensor]:
        degrees = indptr.diff()
        targets = torch.repeat_interleave(degrees, output_size=len(indices))
        weights = degrees.to(rows.dtype).reciprocal().index_select(0, targets)
        ctx.save_for_backward(indices, targets, weights)
        ctx.sources = len(rows)
        return rows[: len(degrees)], _sum_rows(rows.detach(), indices, indptr, weights)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        own_gradient, mean_gradient = gradients
        indices, targets, weights = ctx.saved_tensors
        order = indices.argsort(stable=True)
        uses = torch.bincount(indices, minlength=ctx.sources)
        indptr = functional.pad(uses.cumsum(0), (1, 0)).to(targets.dtype)
        gradient = _sum_rows(mean_gradient.contiguous(), targets[order], indptr, weights[order])
        gradient[: len(own_gradient)] += own_gradient
        return gradient, None, None


def _relu_and_drop(rows: Tensor, nodes: np.ndarray, key: int, probability: float) -> Tensor:
    """In place and without rescaling. Zeroing before the ReLU lets its backward apply the mask too."""
    if probability and rows.is_cuda:
        rows.detach().mul_(draws.kept(nodes[: len(rows)], rows.shape[1], key, probability, rows.device))
    elif probability:
        draws.drop(rows.detach().numpy(), nodes[: len(rows)], key, probability)
    return rows.relu_()


class SageLayer(nn.Module):
    def __init__(self, in_width: int, out_width: int) -> None:
        super().__init__()
        self.fc_neigh = nn.Linear(in_width, out_width, bias=False)
        self.fc_self = nn.Linear(in_width, out_width)
        for linear in (self.fc_self, self.fc_neigh):
            nn.init.xavier_uniform_(linear.weight, gain=nn.init.calculate_gain("relu"))

    def forward(self, block: Block, rows: Tensor, input_scale: float) -> Tensor:
        own, mean = _SelfAndMean.apply(rows, block.indptr, block.indices)
        result = functional.linear(own, self.fc_self.weight * input_scale, self.fc_self.bias)
        return result.addmm_(mean, (self.fc_neigh.weight * input_scale).T)


class GraphSage(nn.Module):
    def __init__(self, in_width: int, hidden: int, classes: int, layers: int, dropout: float) -> None:
        super().__init__()
        widths = [in_width, *[hidden] * (layers - 1), classes]
        self.layers = nn.ModuleList(SageLayer(a, b) for a, b in itertools.pairwise(widths))
        self._dropout = dropout

    def forward(self, blocks: list[Block], rows: Tensor, nodes: np.ndarray, key: int) -> Tensor:
        dropout = self._dropout if self.training else 0.0
        for depth, (layer, block) in enumerate(zip(self.layers, blocks, strict=True)):
            if depth:
                rows = _relu_and_drop(rows, nodes, derive_key(key, "dropout", depth), dropout)
            # Dropout's rescaling goes into the weights, which are far smaller than the rows.
            rows = layer(block, rows, 1 / (1 - dropout) if depth else 1.0)
        return rows
