"""The built-in GAT: plain torch, with the parameter names and results of PyG's `GATConv`."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from dgtp_launch.learning.models.base import Block
from dgtp_launch.learning.models.products import linear
from dgtp_launch.learning.models.stack import Stack, layer_widths
from dgtp_launch.learning.models.sums import edge_targets, missing_loops, pieces, sum_rows
from dgtp_launch.spec.errors import InputError

_SLOPE = 0.2
_PIECE_VALUES = 1 << 20


def _highest(floor: Tensor, targets: Tensor, scores: Tensor) -> Tensor:
    return floor.detach().scatter_reduce(0, targets[:, None].expand_as(scores), scores.detach(), "amax")


class GatLayer(nn.Module):
    """Each node attends to itself once, whether or not a loop is stored.

    A node's values are its transformed row, a slice for each head. Where that would be wider than the row,
    the values are the row itself, and each head transforms its weighted sum instead.
    """

    def __init__(self, in_width: int, head_width: int, heads: int, concat: bool) -> None:
        super().__init__()
        self.lin = nn.Linear(in_width, heads * head_width, bias=False)
        nn.init.xavier_uniform_(self.lin.weight)
        bound = math.sqrt(6 / (heads + head_width))
        self.att_src = nn.Parameter(torch.empty(1, heads, head_width).uniform_(-bound, bound))
        self.att_dst = nn.Parameter(torch.empty(1, heads, head_width).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.zeros(heads * head_width if concat else head_width))
        self._heads, self._concat, self._narrows = heads, concat, heads * head_width <= in_width

    def forward(self, block: Block, rows: Tensor, input_scale: float, degrees: Tensor) -> Tensor:
        weight, count = self.lin.weight * input_scale, len(block.indptr) - 1
        values, targets = (
            linear(rows, weight) if self._narrows else rows,
            edge_targets(block).long(),
        )
        as_source = values @ self._scorer(self.att_src, weight)
        as_target = values[:count] @ self._scorer(self.att_dst, weight)
        own = functional.leaky_relu(as_source[:count] + as_target, _SLOPE)
        scores = as_source.index_select(0, block.indices) + as_target.index_select(0, targets)
        scores = functional.leaky_relu(scores, _SLOPE)
        highest = _highest(own, targets, scores)
        shares = (scores - highest[targets]).exp() * (block.indices != targets)[:, None]
        own = (own - highest).exp()
        sums = self._sums(values, block, shares).addcmul(self._by_head(values[:count]), own[:, :, None])
        return self._finish(sums / own.index_add(0, targets, shares)[:, :, None], weight)

    def message(self, rows: Tensor, degrees: Tensor) -> Tensor:
        return self.lin(rows) if self._narrows else rows

    def combine(self, block: Block, rows: Tensor, messages: Tensor, degrees: Tensor) -> Tensor:
        """A softmax that runs over pieces of the edges, and rescales its sums when a higher score comes."""
        values, scorer = self.message(rows, degrees), self._scorer(self.att_src, self.lin.weight)
        as_target = values @ self._scorer(self.att_dst, self.lin.weight)
        highest = functional.leaky_relu(values @ scorer + as_target, _SLOPE)
        totals = missing_loops(block, degrees).repeat(1, self._heads)
        sums = self._by_head(values) * totals[:, :, None]
        for own, piece in pieces(block, max(1, _PIECE_VALUES // messages.shape[1])):
            gathered, targets = messages.index_select(0, piece.indices), edge_targets(piece).long()
            scores = functional.leaky_relu_(gathered @ scorer + as_target[own][targets], _SLOPE)
            raised = _highest(highest[own], targets, scores)
            shares, fading = (scores - raised[targets]).exp_(), (highest[own] - raised).exp_()
            in_order = Block(piece.indptr, torch.arange(len(gathered)))
            sums[own].mul_(fading[:, :, None]).add_(self._sums(gathered, in_order, shares))
            totals[own].mul_(fading).index_add_(0, targets, shares)
            highest[own] = raised
        return self._finish(sums.div_(totals[:, :, None]), self.lin.weight)

    def _scorer(self, attention: Tensor, weight: Tensor) -> Tensor:
        """[width of the values, heads]"""
        by_head = torch.block_diag(*attention[0]).T
        return by_head if self._narrows else weight.T @ by_head

    def _by_head(self, values: Tensor) -> Tensor:
        return values.unflatten(1, (self._heads, -1)) if self._narrows else values[:, None]

    def _sums(self, values: Tensor, block: Block, shares: Tensor) -> Tensor:
        """[targets, heads, any]. All heads go through one call, as if each had targets of its own."""
        heads, edges = torch.arange(self._heads, device=values.device)[:, None], len(block.indices)
        indices = block.indices.long().expand(self._heads, -1)
        if self._narrows:
            values, indices = self._by_head(values).flatten(0, 1), indices * self._heads + heads
        indptr = functional.pad((block.indptr[1:] + heads * edges).flatten(), (1, 0))
        sums = sum_rows(values, indices.flatten(), indptr, shares.T.flatten())
        return sums.view(self._heads, len(block.indptr) - 1, values.shape[1]).transpose(0, 1)

    def _finish(self, means: Tensor, weight: Tensor) -> Tensor:
        if not self._narrows:
            means = torch.einsum("thi,hoi->tho", means, weight.unflatten(0, (self._heads, -1)))
        return (means.flatten(1) if self._concat else means.mean(1)).contiguous() + self.bias


class Gat(Stack):
    """The hidden layers' heads lie side by side, and the last layer's are averaged."""

    node_arrays = ["degrees"]  # by which `combine` knows of stored loops

    def __init__(
        self, in_width: int, hidden: int, out_width: int, layers: int, dropout: float, heads: int = 4
    ) -> None:
        if type(heads) is not int or not 1 <= heads <= 1024:
            raise InputError(
                f"--model-arg heads={heads} is not a count from 1 to 1024. Write, for example, heads=4."
            )
        if layers > 1 and hidden % heads:
            raise InputError(
                f"gat cannot divide --hidden {hidden} among {heads} heads. "
                f"Make it a multiple of {heads}, or change --model-arg heads={heads}."
            )
        *inner, last = layer_widths(in_width, hidden, out_width, layers)
        made = [GatLayer(width, hidden // heads, heads, concat=True) for width, _ in inner]
        super().__init__([*made, GatLayer(*last, heads, concat=False)], dropout)
