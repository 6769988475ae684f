"""The built-in GCN: plain torch, with the parameter names and results of PyG's `GCNConv`."""

import torch
from torch import Tensor, nn

from dgtp_launch.learning.models.base import Block
from dgtp_launch.learning.models.products import linear
from dgtp_launch.learning.models.stack import Stack, layer_widths
from dgtp_launch.learning.models.sums import edge_targets, missing_loops, sum_rows


def _norms(degrees: Tensor) -> Tensor:
    return (degrees + 1.0).rsqrt()


class GcnLayer(nn.Module):
    """`degrees` are the whole graph's, less loops and hidden edges. Each node has one loop, stored or not."""

    def __init__(self, in_width: int, out_width: int) -> None:
        super().__init__()
        self.lin = nn.Linear(in_width, out_width, bias=False)
        self.bias = nn.Parameter(torch.zeros(out_width))
        self._narrows = out_width < in_width
        nn.init.xavier_uniform_(self.lin.weight)

    def forward(self, block: Block, rows: Tensor, input_scale: float, degrees: Tensor) -> Tensor:
        count, targets, norms = len(block.indptr) - 1, edge_targets(block), _norms(degrees[: len(rows)])
        is_other = (block.indices != targets).to(rows.dtype)
        drawn = is_other.new_zeros(count).index_add_(0, targets, is_other)
        if block.folded is not None:
            drawn.index_add_(0, targets, block.folded.to(drawn.dtype))
        # The drawn neighbours stand for all of them.
        target_scales = norms[:count] * degrees[:count] / drawn.clamp(min=1)
        weights = is_other * norms.index_select(0, block.indices) * target_scales.index_select(0, targets)
        sums = sum_rows(rows, block.indices, block.indptr, weights)
        sums = sums.addcmul(rows[:count], norms[:count, None].square())
        return linear(sums, self.lin.weight * input_scale, self.bias)

    def message(self, rows: Tensor, degrees: Tensor) -> Tensor:
        return (linear(rows, self.lin.weight) if self._narrows else rows) * _norms(degrees)[:, None]

    def combine_sums(self, block: Block, rows: Tensor, sums: Tensor, degrees: Tensor) -> Tensor:
        sums.addcmul_(self.message(rows, degrees), missing_loops(block, degrees))
        sums *= _norms(degrees)[:, None]
        return (sums if self._narrows else linear(sums, self.lin.weight)).add_(self.bias)


class Gcn(Stack):
    node_arrays = ["degrees"]
    summands = "by_degree"

    def __init__(self, in_width: int, hidden: int, out_width: int, layers: int, dropout: float) -> None:
        super().__init__(
            (GcnLayer(*each) for each in layer_widths(in_width, hidden, out_width, layers)), dropout
        )
