"""Relational layers in a stack, behind the interface of every model."""

import numpy as np
from torch import Tensor, nn
from torch.nn import functional

from dgtp_launch.learning.models.base import Block, Inputs, Model
from dgtp_launch.learning.models.relational.layer import RelationalLayer
from dgtp_launch.learning.models.stack import Stack
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import ModelSpec


class RelationalSage(Stack):
    node_arrays = ["types"]
    summands = "plain"
    layers_key = "layers"

    def __init__(self, spec: ModelSpec) -> None:
        layers: list[nn.Module] = []
        widths, given = spec.in_widths, set(range(len(spec.in_widths)))
        for width in [*[spec.hidden] * (spec.layers - 1), spec.out_width]:
            layers.append(layer := RelationalLayer(spec.types, widths, width, given))
            widths, given = [width] * len(widths), layer.reached
        if lacking := [kind for kind in spec.output_types if kind not in given]:
            raise InputError(
                f"sage has no output for the {spec.types.node_types[lacking[0]].name} nodes, since no chain "
                f"of {spec.layers} relations leads to them. Leave out --directed, so that each relation "
                "gets its reverse, or choose another --target."
            )
        super().__init__(layers, spec.dropout)


class RelationalModel(Model):
    module: RelationalSage

    def __init__(self, spec: ModelSpec) -> None:
        self.module = RelationalSage(spec)

    def outputs(self, inputs: Inputs) -> Tensor:
        types = inputs.node_arrays["types"].cpu().numpy()
        places = np.empty(len(types), np.int32)
        for kind, table in enumerate(inputs.rows):
            places[types == kind] = np.arange(len(table), dtype=np.int32)
        rows = self.module.layer(0)(inputs.blocks[0], inputs.rows, types, places, 1.0)
        for depth, block in zip(range(1, self.module.depth), inputs.blocks[1:], strict=True):
            rows, scale = self.module.activated(rows, depth, inputs.nodes, inputs.key)
            rows = self.module.layer(depth)(block, [rows], types, None, scale)
        return rows

    def message(self, depth: int, rows: Tensor, node_arrays: dict[str, Tensor]) -> Tensor:
        return functional.pad(rows, (0, max(self.module.layer(depth).in_widths) - rows.shape[1]))

    def combine(
        self, depth: int, block: Block, rows: Tensor, messages: Tensor, node_arrays: dict[str, Tensor]
    ) -> Tensor:
        layer = self.module.layer(depth)
        if not len(rows):
            return rows.new_zeros(0, layer.out_width)
        made = layer.combine(block, rows, messages, int(node_arrays["types"][0]))
        return made.relu_() if depth < self.module.depth - 1 else made
