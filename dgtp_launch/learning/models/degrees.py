"""A built-in model that also reads each node's degree, which a mean over its neighbours cannot tell it."""

from dataclasses import replace

import torch
from torch import Tensor

from dgtp_launch.learning.models.base import Block, Inputs, Model


def _with_degrees(rows: Tensor, degrees: Tensor) -> Tensor:
    return torch.cat([degrees.to(rows.dtype).log1p()[:, None], rows], 1)


class WithDegrees(Model):
    """Each input row gets a first column with log(1 + degree). A step's hidden edges are not counted."""

    def __init__(self, model: Model) -> None:
        self._model, self.module = model, model.module
        self.adds_messages, self._is_distmult = model.adds_messages, model._is_distmult

    def outputs(self, inputs: Inputs) -> Tensor:
        degrees, types = inputs.node_arrays["degrees"], inputs.node_arrays.get("types")
        rows = [
            _with_degrees(table, degrees if types is None else degrees[types == node_type])
            for node_type, table in enumerate(inputs.rows)
        ]
        return self._model.outputs(replace(inputs, rows=rows))

    def message(self, depth: int, rows: Tensor, node_arrays: dict[str, Tensor]) -> Tensor:
        return self._model.message(depth, self._input(depth, rows, node_arrays), node_arrays)

    def combine(
        self, depth: int, block: Block, rows: Tensor, messages: Tensor, node_arrays: dict[str, Tensor]
    ) -> Tensor:
        return self._model.combine(depth, block, self._input(depth, rows, node_arrays), messages, node_arrays)

    def combine_sums(
        self, depth: int, block: Block, rows: Tensor, sums: Tensor, node_arrays: dict[str, Tensor]
    ) -> Tensor:
        return self._model.combine_sums(
            depth, block, self._input(depth, rows, node_arrays), sums, node_arrays
        )

    def _input(self, depth: int, rows: Tensor, node_arrays: dict[str, Tensor]) -> Tensor:
        return rows if depth else _with_degrees(rows, node_arrays["degrees"])
