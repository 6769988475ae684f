"""Score a run's model.pt with plain DGL: python examples/evaluate.py RUN_DIR GRAPH.npz

For the built-in sage, and for a DGL model that is built like the one in gat.py.
"""

import runpy
import sys
from itertools import pairwise
from pathlib import Path

import dgl
import numpy as np
import torch
import yaml
from torch import nn


class SAGE(nn.Module):
    """The built-in model, in DGL's own layers."""

    def __init__(self, in_size: int, hidden_size: int, out_size: int, n_layers: int, dropout: float) -> None:
        super().__init__()
        sizes = [in_size] + [hidden_size] * (n_layers - 1) + [out_size]
        self.layers = nn.ModuleList(dgl.nn.SAGEConv(a, b, "mean") for a, b in pairwise(sizes))
        self.dropout = nn.Dropout(dropout)

    def forward(self, blocks: list[dgl.DGLGraph], features: torch.Tensor) -> torch.Tensor:
        for layer, block in zip(self.layers[:-1], blocks, strict=False):
            features = self.dropout(layer(block, features).relu())
        return self.layers[-1](blocks[-1], features)


def accuracy(run: Path, graph_file: Path) -> float:
    job, data = yaml.safe_load((run / "config.yaml").read_text()), np.load(graph_file)
    features, labels = torch.tensor(data["feat"]).float(), torch.tensor(data["label"])
    graph = dgl.to_bidirected(dgl.graph(tuple(torch.tensor(data["edges"]).long().T), num_nodes=len(labels)))

    sys.path.append(str(run / "model_imports"))  # the files that the model imports, if any
    build = runpy.run_path(str(run / "model.py"))[job["model"].rpartition(":")[2]] if "model" in job else SAGE
    model = build(features.shape[1], job["hidden"], int(labels.max()) + 1, len(job["fanout"]), job["dropout"])
    model.load_state_dict(torch.load(run / "model.pt", weights_only=True))
    model.eval()

    nodes = torch.tensor(data["test"]).long()
    inputs, _, blocks = dgl.dataloading.NeighborSampler(job["fanout"]).sample(graph, nodes)
    with torch.no_grad():
        return (model(blocks, features[inputs]).argmax(1) == labels[nodes]).float().mean().item()


if __name__ == "__main__":
    print(f"{accuracy(Path(sys.argv[1]), Path(sys.argv[2])):.4f}")
