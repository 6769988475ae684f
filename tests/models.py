"""Users' models for the tests. A run gets this file through --model, with FOLDER filled in."""

import os
import time
from pathlib import Path

import torch
from torch import nn

FOLDER = Path("FOLDER")


class Sage(nn.Module):
    def __init__(self, in_feats, n_hidden, n_classes, n_layers, activation, dropout):
        import dgl

        super().__init__()
        widths = [in_feats] + [n_hidden] * (n_layers - 1) + [n_classes]
        self.layers = nn.ModuleList(
            dgl.nn.SAGEConv(widths[i], widths[i + 1], "mean") for i in range(n_layers)
        )
        self.between = nn.Sequential(nn.Dropout(dropout))
        self.activation = activation
        self.steps = 0

    def forward(self, blocks, rows):
        if self.training and Path("/proc/self/comm").read_text().startswith("dgtp-worker"):  # not the trial
            self.before_step(blocks, rows)
            self.steps += 1
        for layer, block in zip(self.layers[:-1], blocks, strict=False):
            rows = self.between(self.activation(layer(block, rows)))
        return self.layers[-1](blocks[-1], rows)

    def before_step(self, blocks, rows):
        pass


class Recording(Sage):
    def before_step(self, blocks, rows):
        edges = [(*block.edges(), block.num_src_nodes(), block.num_dst_nodes()) for block in blocks]
        torch.save((edges, rows.clone()), FOLDER / f"batch-{self.steps}-{os.getpid()}.pt")


class Holding(Sage):
    """Waits before its Nth step for as long as the file hold-N exists."""

    def before_step(self, blocks, rows):
        while (FOLDER / f"hold-{self.steps}").exists():
            (FOLDER / f"held-{os.getpid()}").touch()
            time.sleep(0.05)


class Normalised(Sage):
    def __init__(self, in_feats, n_hidden, n_classes, n_layers, activation, dropout):
        super().__init__(in_feats, n_hidden, n_classes, n_layers, activation, dropout)
        self.between.insert(0, nn.BatchNorm1d(n_hidden))
        self.register_buffer("constant", torch.tensor([0.1, float("inf")]))
        self.register_buffer("codes", torch.tensor([123456789, 2**53 + 1]))


class Faulty(Sage):
    def before_step(self, blocks, rows):
        rows @ rows  # the shapes do not fit


class Weighted(nn.Module):
    """Stops the run unless each edge has the weight that its two ids give."""

    def __init__(self, in_channels, hidden_channels, out_channels):
        from torch_geometric.nn import GraphConv

        super().__init__()
        self.conv = GraphConv(in_channels, out_channels, aggr="mean")

    def forward(self, x, edge_index, edge_weight, n_id):
        if Path("/proc/self/comm").read_text().startswith("dgtp-worker"):
            assert torch.equal(edge_weight, n_id[edge_index].prod(0) % 64 / 64 + 0.5)
            (FOLDER / "weighed").touch()
        return self.conv(x, edge_index, edge_weight)
