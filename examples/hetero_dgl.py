"""A relational GCN in DGL, for a graph with several types of node and edge.

dgtp-launch --dataset FOLDER --target TYPE --model examples/hetero_dgl.py:RGCN --hidden 64 --fanout 10,10
"""

from dgl import DGLGraph
from dgl.nn import GraphConv, HeteroGraphConv, HeteroLinear
from torch import Tensor, nn


class RGCN(nn.Module):
    def __init__(
        self, in_feats: dict[str, int], hidden: int, out_feats: int, n_layers: int, canonical_etypes: list
    ) -> None:
        super().__init__()
        self.project = HeteroLinear(in_feats, hidden)
        self.layers = nn.ModuleList(
            HeteroGraphConv({etype: GraphConv(hidden, hidden, norm="right") for etype in canonical_etypes})
            for _ in range(n_layers)
        )
        self.head = nn.Linear(hidden, out_feats)

    def forward(self, blocks: list[DGLGraph], features: dict[str, Tensor]) -> dict[str, Tensor]:
        rows = self.project(features)
        for layer, block in zip(self.layers, blocks, strict=True):
            own = {ntype: rows[ntype][: block.num_dst_nodes(ntype)] for ntype in rows}
            heard = layer(block, rows)
            rows = {ntype: (own[ntype] + heard.get(ntype, 0)).relu() for ntype in own}
        return {ntype: self.head(rows[ntype]) for ntype in rows}
