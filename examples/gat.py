"""A small graph attention network: dgtp-launch --model examples/gat.py:GAT --hidden 64"""

import torch
from dgl import DGLGraph
from dgl.nn import GATConv
from torch import nn

HEADS = 4


class GAT(nn.Module):
    def __init__(self, in_size: int, hidden_size: int, out_size: int, n_layers: int, dropout: float) -> None:
        super().__init__()
        head_size = max(1, hidden_size // HEADS)
        in_sizes = [in_size] + [head_size * HEADS] * (n_layers - 1)
        out_sizes = [head_size] * (n_layers - 1) + [out_size]
        # A sampled node may have no neighbour; the residual connection keeps its own features.
        self.layers = nn.ModuleList(
            GATConv(size, out, HEADS, feat_drop=dropout, residual=True, allow_zero_in_degree=True)
            for size, out in zip(in_sizes, out_sizes, strict=True)
        )

    def forward(self, blocks: list[DGLGraph], features: torch.Tensor) -> torch.Tensor:
        for depth, block in enumerate(blocks):
            features = self.forward_layer(depth, block, features)
        return features

    def forward_layer(self, depth: int, block: DGLGraph, features: torch.Tensor) -> torch.Tensor:
        """Optional. With it, dgtp-launch can predict layer by layer, from every neighbour."""
        heads = self.layers[depth](block, features)
        return nn.functional.elu(heads.flatten(1)) if depth < len(self.layers) - 1 else heads.mean(1)
