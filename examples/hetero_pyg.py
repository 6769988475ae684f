"""A heterogeneous graph transformer in PyG.

dgtp-launch --dataset FOLDER --target TYPE --model examples/hetero_pyg.py:HGT --hidden 64 --fanout 10,10
"""

from torch import Tensor, nn
from torch_geometric.nn import HeteroDictLinear, HGTConv


class HGT(nn.Module):
    def __init__(
        self, hidden_channels: int, out_channels: int, num_layers: int, metadata: tuple, heads: int = 2
    ) -> None:
        super().__init__()
        self.project = HeteroDictLinear(-1, hidden_channels, types=metadata[0])
        self.convs = nn.ModuleList(
            HGTConv(hidden_channels, hidden_channels, metadata, heads) for _ in range(num_layers)
        )
        self.head = nn.Linear(hidden_channels, out_channels)

    def forward(self, x_dict: dict[str, Tensor], edge_index_dict: dict) -> dict[str, Tensor]:
        x_dict = {node_type: x.relu() for node_type, x in self.project(x_dict).items()}
        for conv in self.convs:
            x_dict = x_dict | conv(x_dict, edge_index_dict)  # a type that no relation reaches keeps its rows
        return {node_type: self.head(x) for node_type, x in x_dict.items()}
