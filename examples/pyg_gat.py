"""A graph attention network as written for PyG's NeighborLoader.

dgtp-launch --model examples/pyg_gat.py:GAT --hidden 64 --fanout 10,10 --model-arg heads=8
"""

from torch import Tensor, nn
from torch.nn import functional
from torch_geometric.nn import GATConv


class GAT(nn.Module):
    def __init__(
        self,
        in_channels: int,
        hidden_channels: int,
        out_channels: int,
        num_layers: int,
        dropout: float,
        heads: int = 4,
    ) -> None:
        super().__init__()
        head_channels = max(1, hidden_channels // heads)
        sizes = [in_channels] + [head_channels * heads] * (num_layers - 1)
        self.convs = nn.ModuleList(
            GATConv(size, head_channels, heads, dropout=dropout) for size in sizes[:-1]
        )
        self.convs.append(GATConv(sizes[-1], out_channels, dropout=dropout))
        self.dropout = nn.Dropout(dropout)

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        for depth in range(len(self.convs)):
            x = self.forward_layer(depth, x, edge_index)
        return x

    def forward_layer(self, depth: int, x: Tensor, edge_index: Tensor) -> Tensor:
        """Optional. With it, dgtp-launch can predict layer by layer, from every neighbour."""
        x = self.convs[depth](self.dropout(x), edge_index)
        return functional.elu(x) if depth < len(self.convs) - 1 else x
