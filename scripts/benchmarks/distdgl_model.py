"""The peer's GraphSAGE, from DGL's own layers. `--model` takes this file as it is."""

import itertools
from typing import Any

import dgl
import torch
from torch import nn

DROPOUT = 0.5


class GraphSage(nn.Module):
    def __init__(self, in_size: int, hidden_size: int, out_size: int) -> None:
        super().__init__()
        self.widths = [in_size, hidden_size, hidden_size, out_size]
        pairs = itertools.pairwise(self.widths)
        self.layers = nn.ModuleList(dgl.nn.SAGEConv(inputs, outputs, "mean") for inputs, outputs in pairs)
        self.between_layers = nn.Sequential(nn.ReLU(), nn.Dropout(DROPOUT))

    def forward(self, blocks: list[Any], rows: torch.Tensor) -> torch.Tensor:
        for depth, (layer, block) in enumerate(zip(self.layers, blocks, strict=True)):
            rows = layer(block, self.between_layers(rows) if depth else rows)
        return rows
