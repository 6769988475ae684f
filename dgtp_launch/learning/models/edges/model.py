"""GraphSAGE in which the edges' data and their age take part.

Its layers take gated means, so a node can weigh a recent or a heavy edge above the rest. Only the first of
several takes plain ones, since it has nine in ten of a batch's edges.
"""

import numpy as np
import torch
from torch import Tensor, nn

from dgtp_launch.learning.models.base import Block, Inputs, Model
from dgtp_launch.learning.models.edges.layers import GatedLayer, MeanLayer
from dgtp_launch.learning.models.stack import Stack
from dgtp_launch.spec.model import ModelSpec


class EdgeSage(Stack):
    layers_key = "layers"

    def __init__(self, spec: ModelSpec) -> None:
        first = (MeanLayer if spec.layers > 1 else GatedLayer)(spec.types, spec.in_widths, spec.hidden)
        widths = [spec.hidden] * len(spec.in_widths)
        later = [GatedLayer(spec.types, widths, spec.hidden) for _ in range(spec.layers - 1)]
        super().__init__([first, *later], spec.dropout)
        # Without it, an output could not depend on two relations at once.
        self.out = nn.Linear(spec.hidden, spec.out_width)
        self.node_arrays = ["types"] if len(spec.in_widths) > 1 else []  # type: ignore[misc]


class EdgeModel(Model):
    module: EdgeSage

    def __init__(self, spec: ModelSpec) -> None:
        self.module, self.takes_places = EdgeSage(spec), spec.layers > 1

    def outputs(self, inputs: Inputs) -> Tensor:
        stack, tables, places = self.module, inputs.rows, inputs.places
        types = inputs.node_arrays["types"].cpu().numpy() if stack.node_arrays else None
        for depth, block in enumerate(inputs.blocks):
            layer, targets = stack.layer(depth), len(block.indptr) - 1
            own_types = None if types is None else types[:targets]
            if places is None:
                counts = [targets] if own_types is None else np.bincount(own_types, minlength=len(tables))
                own = [table[:count] for table, count in zip(tables, counts, strict=True)]
            else:
                picks = _by_type(places[:targets], own_types, len(tables))
                own = [table.index_select(0, its) for table, its in zip(tables, picks, strict=True)]
            rows = _interleaved([layer.own(each, kind) for kind, each in enumerate(own)], own_types)
            if isinstance(layer, MeanLayer):
                places = _places_in_types(types, rows.device) if places is None else places
                rows = layer.from_tables(block, rows, tables, places)
            else:
                sent = [layer.message(each, kind) for kind, each in enumerate(tables)]
                rows = layer.combine(block, rows, _interleaved(sent, types))
            if depth + 1 < stack.depth:
                rows, scale = stack.activated(rows, depth + 1, inputs.nodes, inputs.key)
                tables, types, places = _by_type(rows * scale, own_types, len(tables)), own_types, None
        return stack.out(rows.relu())

    def message(self, depth: int, rows: Tensor, node_arrays: dict[str, Tensor]) -> Tensor:
        return self.module.layer(depth).message(*self._typed(depth, rows, node_arrays))

    def combine(
        self, depth: int, block: Block, rows: Tensor, messages: Tensor, node_arrays: dict[str, Tensor]
    ) -> Tensor:
        layer = self.module.layer(depth)
        made = layer.combine(block, layer.own(*self._typed(depth, rows, node_arrays)), messages).relu_()
        return made if depth < self.module.depth - 1 else self.module.out(made)

    def _typed(self, depth: int, rows: Tensor, node_arrays: dict[str, Tensor]) -> tuple[Tensor, int]:
        """The rows and their one type. Those of an empty part have none."""
        if not len(rows):
            return rows.new_zeros(0, self.module.layer(depth).in_widths[0]), 0
        return rows, int(node_arrays["types"][0]) if "types" in node_arrays else 0


def _by_type(rows: Tensor, types: np.ndarray | None, count: int) -> list[Tensor]:
    if types is None:
        return [rows]
    grouped = rows.index_select(0, torch.from_numpy(types.argsort(kind="stable")).to(rows.device))
    return list(grouped.split(np.bincount(types, minlength=count).tolist()))


def _grouped_places(types: np.ndarray) -> np.ndarray:
    places = np.empty(len(types), np.int32)
    places[types.argsort(kind="stable")] = np.arange(len(types))
    return places


def _interleaved(by_type: list[Tensor], types: np.ndarray | None) -> Tensor:
    if types is None:
        return by_type[0]
    return torch.cat(by_type).index_select(0, torch.from_numpy(_grouped_places(types)).to(by_type[0].device))


def _places_in_types(types: np.ndarray | None, device: torch.device) -> Tensor | None:
    if types is None:
        return None
    counts = np.bincount(types)
    return torch.from_numpy(_grouped_places(types) - (counts.cumsum() - counts)[types]).to(device)
