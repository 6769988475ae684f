"""Links scored by a small network in place of a dot product.

dgtp-launch --task link --model examples/link_decoder.py:LinkModel --hidden 64 --fanout 10,10
"""

from torch import Tensor, nn
from torch_geometric.nn import GraphSAGE


class LinkModel(nn.Module):
    def __init__(self, in_channels: int, hidden_channels: int, num_layers: int, dropout: float) -> None:
        super().__init__()
        self.encoder = GraphSAGE(in_channels, hidden_channels, num_layers, dropout=dropout)
        self.scorer = nn.Sequential(
            nn.Linear(hidden_channels, hidden_channels), nn.ReLU(), nn.Linear(hidden_channels, 1)
        )

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        return self.encoder(x, edge_index)

    def forward_layer(self, depth: int, x: Tensor, edge_index: Tensor) -> Tensor:
        return self.encoder.inference_per_layer(depth, x, edge_index, len(x))

    def decode(self, sources: Tensor, destinations: Tensor) -> Tensor:
        return self.scorer(sources * destinations)
