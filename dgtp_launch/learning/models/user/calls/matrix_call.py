"""Calling a model that multiplies by an adjacency matrix, as the first GCNs in plain torch did."""

from typing import Any

import torch
from torch import Tensor, nn

from dgtp_launch.learning.models.base import Block, Inputs
from dgtp_launch.learning.models.user.calls.base import LAYER_HOOK, Call, Forward
from dgtp_launch.learning.models.user.calls.edges import Edges
from dgtp_launch.learning.models.user.calls.view import View


def _mean_matrix(edges: Edges, rows: Tensor) -> Tensor:
    """D⁻¹(A + I). Unlike the symmetric form it needs no neighbour's degree, which a sample does not show."""
    nodes, (sources, targets) = torch.arange(len(rows), device=rows.device), edges.ends
    others = sources != targets
    sources, targets = torch.cat([sources[others], nodes]), torch.cat([targets[others], nodes])
    values = 1 / torch.bincount(targets)[targets].to(rows.dtype)
    shape = (len(rows), len(rows))
    return torch.sparse_coo_tensor(
        torch.stack([targets, sources]), values, shape, check_invariants=False
    ).coalesce()


class MatrixCall(Call):
    expands_once = True
    explanation = (
        "adj is the batch's sparse matrix, with self-loops and with rows that sum to 1. "
        "A dense matrix is not offered."
    )

    def __init__(self, module: nn.Module, forward: Forward, view: View, features_first: bool) -> None:
        super().__init__(module, forward, view)
        self._features_first = features_first
        self.arguments = "x, adj" if features_first else "adj, x"

    def __call__(self, inputs: Inputs) -> Any:
        return self.forward.function(*self._given(Edges.of(*inputs.blocks), self.view.all_rows(inputs)))

    def one_layer(self, depth: int, block: Block, rows: Tensor, ranks: Tensor) -> Any:
        return getattr(self.module, LAYER_HOOK)(depth, *self._given(Edges.of(block), rows))

    def _given(self, edges: Edges, rows: Tensor) -> tuple[Tensor, Tensor]:
        matrix = _mean_matrix(edges, rows)
        return (rows, matrix) if self._features_first else (matrix, rows)

    def edge_data_names(self) -> dict[str, list[str]]:
        return {}
