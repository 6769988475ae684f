"""The built-in GraphSAGE: plain torch, with the parameter names and results of `dgl.nn.SAGEConv`."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from dgtp_launch.learning.models.base import Block
from dgtp_launch.learning.models.products import linear, sum_of_linears
from dgtp_launch.learning.models.stack import Stack, layer_widths
from dgtp_launch.learning.models.sums import sum_rows


class _SelfAndMean(torch.autograd.Function):
    """Each target's own row and the mean of its neighbours' rows, side by side.

    Autograd's backward would fill and add two gradients of the input's size; this one writes one.
    """

    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, indptr: Tensor, indices: Tensor, folded: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        degrees = indptr.diff()
        targets = torch.repeat_interleave(degrees, output_size=len(indices))
        drawn = degrees if folded is None else degrees.index_add(0, targets, folded.to(degrees.dtype))
        weights = drawn.to(rows.dtype).reciprocal().index_select(0, targets)
        ctx.save_for_backward(indices, targets, weights)
        ctx.sources = len(rows)
        return rows[: len(degrees)], sum_rows(rows.detach(), indices, indptr, weights)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None, None]:
        own_gradient, mean_gradient = gradients
        indices, targets, weights = ctx.saved_tensors
        order = indices.argsort(stable=True)
        uses = torch.bincount(indices, minlength=ctx.sources)
        indptr = functional.pad(uses.cumsum(0), (1, 0)).to(targets.dtype)
        gradient = sum_rows(mean_gradient.contiguous(), targets[order], indptr, weights[order])
        gradient[: len(own_gradient)] += own_gradient
        return gradient, None, None, None


class SageLayer(nn.Module):
    def __init__(self, in_width: int, out_width: int) -> None:
        super().__init__()
        self.fc_neigh = nn.Linear(in_width, out_width, bias=False)
        self.fc_self = nn.Linear(in_width, out_width)
        self._narrows = out_width < in_width
        for part in (self.fc_self, self.fc_neigh):
            nn.init.xavier_uniform_(part.weight, gain=nn.init.calculate_gain("relu"))

    def forward(self, block: Block, rows: Tensor, input_scale: float) -> Tensor:
        own, mean = _SelfAndMean.apply(rows, block.indptr, block.indices, block.folded)
        weights = [self.fc_self.weight * input_scale, self.fc_neigh.weight * input_scale]
        return sum_of_linears([own, mean], weights, self.fc_self.bias)

    def message(self, rows: Tensor) -> Tensor:
        return linear(rows, self.fc_neigh.weight) if self._narrows else rows

    def combine_sums(self, block: Block, rows: Tensor, sums: Tensor) -> Tensor:
        mean = sums.div_(block.indptr.diff().clamp(min=1)[:, None])
        if self._narrows:
            return linear(rows, self.fc_self.weight, self.fc_self.bias).add_(mean)
        return sum_of_linears([rows, mean], [self.fc_self.weight, self.fc_neigh.weight], self.fc_self.bias)


class GraphSage(Stack):
    summands = "plain"
    layers_key = "layers"

    def __init__(self, in_width: int, hidden: int, out_width: int, layers: int, dropout: float) -> None:
        super().__init__(
            (SageLayer(*each) for each in layer_widths(in_width, hidden, out_width, layers)), dropout
        )
