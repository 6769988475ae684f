"""What the peer needs for a heterogeneous graph: a relational GraphSAGE, and `DistEmbedding`."""

from typing import Any

import dgl
import torch
from distdgl_model import DROPOUT
from torch import nn


def _initial_rows(shape: tuple[int, ...], dtype: torch.dtype) -> torch.Tensor:
    return 0.1 * torch.randn(shape, dtype=dtype)


class TypedRows:
    """Each node type's features, or its learned embeddings where it has none."""

    def __init__(self, graph: Any, embedding_width: int) -> None:
        data = {name: graph.nodes[name].data for name in graph.ntypes}
        self._features = {name: own["feat"] for name, own in data.items() if "feat" in own}
        self.embeddings = {
            name: dgl.distributed.DistEmbedding(
                graph.num_nodes(name),
                embedding_width,
                f"{name}_embedding",
                _initial_rows,
                graph.get_node_partition_policy(name),
            )
            for name in graph.ntypes
            if name not in self._features
        }
        self.widths = dict.fromkeys(self.embeddings, embedding_width)
        self.widths |= {name: rows.shape[1] for name, rows in self._features.items()}

    def __call__(self, nodes: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        return {
            name: self._features[name][ids].float() if name in self._features else self.embeddings[name](ids)
            for name, ids in nodes.items()
            if len(ids)
        }


class RelationalSage(nn.Module):
    """It has only the layers that reach the target, so DDP sends no others and need not look for them."""

    def __init__(
        self, relations: list[tuple[str, str, str]], target: str, in_sizes: dict[str, int], sizes: list[int]
    ) -> None:
        super().__init__()
        self.target, self.layers, needed = target, nn.ModuleList(), {target}
        for depth in reversed(range(len(sizes))):
            widths = dict.fromkeys(in_sizes, sizes[depth - 1]) if depth else in_sizes
            used = [relation for relation in relations if relation[2] in needed]
            convolutions = {
                relation: dgl.nn.SAGEConv((widths[relation[0]], widths[relation[2]]), sizes[depth], "mean")
                for relation in used
            }
            self.layers.insert(0, dgl.nn.HeteroGraphConv(convolutions, "sum"))
            needed |= {source for source, _, _ in used}
        self.between_layers = nn.Sequential(nn.ReLU(), nn.Dropout(DROPOUT))

    def forward(self, blocks: list[Any], rows: dict[str, torch.Tensor]) -> torch.Tensor:
        for depth, (layer, block) in enumerate(zip(self.layers, blocks, strict=True)):
            rows = layer(
                block, {name: self.between_layers(own) for name, own in rows.items()} if depth else rows
            )
        return rows[self.target]
