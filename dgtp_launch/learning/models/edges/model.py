"""GraphSAGE in which each message is made of its source's row and of its edge's data.

A node takes a gated mean of each relation's messages, so it can weigh a recent or a heavy edge above the
rest. Under time it also learns how many there were.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from dgtp_launch.learning.models.base import Block, Inputs, Model
from dgtp_launch.learning.models.edges.means import gated_means
from dgtp_launch.learning.models.stack import Stack
from dgtp_launch.spec.data.types import GraphTypes
from dgtp_launch.spec.model import ModelSpec

_NARROWEST_MESSAGE = 32
# An age is spread over ramps, each of which rises over a span of its logarithm: from 12 s to 190 years.
_RAMPS, _CALENDAR_SPAN, _NUMBER_SPAN = 8, 2.5, 1.25


class TypedLinear(nn.Module):
    """Each node type has its own matrix. A type without any input has only its bias."""

    def __init__(self, in_widths: list[int], out_width: int) -> None:
        super().__init__()
        bounds = [1 / math.sqrt(max(1, width)) for width in in_widths]
        self.weights = nn.ParameterList(
            torch.empty(out_width, width).uniform_(-bound, bound)
            for width, bound in zip(in_widths, bounds, strict=True)
        )
        self.biases = nn.Parameter(torch.zeros(len(in_widths), out_width))

    def forward(self, rows: Tensor, kind: int) -> Tensor:
        return functional.linear(rows, self.weights[kind], self.biases[kind])


class EdgeLayer(nn.Module):
    def __init__(self, types: GraphTypes, in_widths: list[int], out_width: int, hidden: int) -> None:
        super().__init__()
        self._types, self.out_width, self.width = types, out_width, max(_NARROWEST_MESSAGE, hidden // 2)
        self.own = TypedLinear(in_widths, out_width)
        self.sent = TypedLinear(in_widths, self.width + 1)  # The last column is the gate's.
        widths = [each.data_width + (_RAMPS - 1) * bool(types.timeline) for each in types.relations]
        self.edges = TypedLinear(widths, self.width + 1)
        self.received = TypedLinear([self.width + 1] * len(widths), out_width)

    def forward(self, block: Block, rows: list[Tensor], types: np.ndarray | None, scale: float) -> Tensor:
        """`rows` are by type, and `types` has each source's where there are several."""
        targets = len(block.indptr) - 1
        own_types = None if types is None else types[:targets]
        counts = [targets] if own_types is None else np.bincount(own_types, minlength=len(rows)).tolist()
        rows = [each * scale for each in rows] if scale != 1 else rows
        sent = _interleaved([self.sent(each, kind) for kind, each in enumerate(rows)], types)
        own = [self.own(each[: counts[kind]], kind) for kind, each in enumerate(rows)]
        return self.combine(block, _interleaved(own, own_types), sent)

    def combine(self, block: Block, own: Tensor, sent: Tensor) -> Tensor:
        counts = np.diff(block.indptr.cpu().numpy())
        for relation, targets, indptr, edges in _by_relation(counts, block.relations):
            chosen = slice(None) if edges is None else torch.from_numpy(edges).to(own.device)
            assert block.edge_data is not None
            data = self._inputs(block.edge_data[chosen, : self._types.relations[relation].data_width])
            weights, bias = self.edges.weights[relation], self.edges.biases[relation]
            means = gated_means(sent, block.indices[chosen], data, weights, bias, indptr)
            # Without time, an evaluation may see every neighbour, so a count would differ from training.
            drawn = np.diff(indptr) * bool(self._types.timeline)
            sizes = torch.from_numpy(np.log1p(drawn, dtype=np.float32)).to(own.device)
            made = self.received(torch.cat([means, sizes[:, None]], 1), relation)
            own = own.index_add(0, torch.from_numpy(targets).to(own.device), made)
        return own

    def _inputs(self, data: Tensor) -> Tensor:
        if not (timeline := self._types.timeline):
            return data
        span = _CALENDAR_SPAN if timeline.is_calendar else _NUMBER_SPAN
        starts = torch.arange(_RAMPS, device=data.device) + timeline.is_calendar
        return torch.cat([(data[:, :1] / span - starts).clamp_(0, 1), data[:, 1:]], 1)


def _interleaved(by_type: list[Tensor], types: np.ndarray | None) -> Tensor:
    if types is None:
        return by_type[0]
    places = np.empty(len(types), np.int64)
    places[types.argsort(kind="stable")] = np.arange(len(types))
    return torch.cat(by_type).index_select(0, torch.from_numpy(places).to(by_type[0].device))


def _by_relation(
    counts: np.ndarray, relations: Tensor | None
) -> Sequence[tuple[int, np.ndarray, np.ndarray, np.ndarray | None]]:
    """For each that has edges: its targets, where each one's edges start, and those edges' places."""
    if relations is None:
        targets = np.flatnonzero(counts)
        return [(0, targets, np.append(0, counts[targets].cumsum()), None)]
    numbers = relations.cpu().numpy()
    order, rows, found = numbers.argsort(kind="stable"), np.arange(len(counts)).repeat(counts), []
    for relation, edges in enumerate(np.split(order, np.bincount(numbers).cumsum()[:-1])):
        if len(edges):
            starts = np.flatnonzero(np.diff(own := rows[edges], prepend=-1))
            found.append((relation, own[starts], np.append(starts, len(edges)), edges))
    return found


class EdgeSage(Stack):
    layers_key = "layers"

    def __init__(self, spec: ModelSpec) -> None:
        widths = [spec.in_widths, *[[spec.hidden] * len(spec.in_widths)] * (spec.layers - 1)]
        # Without a last linear layer, an output could not depend on two relations at once.
        super().__init__(
            (EdgeLayer(spec.types, each, spec.hidden, spec.hidden) for each in widths), spec.dropout
        )
        self.out = nn.Linear(spec.hidden, spec.out_width)
        self.node_arrays = ["types"] if len(spec.in_widths) > 1 else []  # type: ignore[misc]


class EdgeModel(Model):
    module: EdgeSage

    def __init__(self, spec: ModelSpec) -> None:
        self.module = EdgeSage(spec)

    def outputs(self, inputs: Inputs) -> Tensor:
        stack, by_type, scale = self.module, inputs.rows, 1.0
        types = inputs.node_arrays["types"].cpu().numpy() if stack.node_arrays else None
        for depth, block in enumerate(inputs.blocks):
            rows = stack.layer(depth)(block, by_type, types, scale)
            if depth + 1 == stack.depth:
                break
            rows, scale = stack.activated(rows, depth + 1, inputs.nodes, inputs.key)
            types = None if types is None else types[: len(rows)]
            kinds = [] if types is None else [np.flatnonzero(types == kind) for kind in range(len(by_type))]
            by_type = [rows.index_select(0, torch.from_numpy(own).to(rows.device)) for own in kinds] or [rows]
        return stack.out(rows.relu())

    def message(self, depth: int, rows: Tensor, node_arrays: dict[str, Tensor]) -> Tensor:
        layer = self.module.layer(depth)
        return layer.sent(rows, _kind(node_arrays)) if len(rows) else rows.new_zeros(0, layer.width + 1)

    def combine(
        self, depth: int, block: Block, rows: Tensor, messages: Tensor, node_arrays: dict[str, Tensor]
    ) -> Tensor:
        layer = self.module.layer(depth)
        own = layer.own(rows, _kind(node_arrays)) if len(rows) else rows.new_zeros(0, layer.out_width)
        made = layer.combine(block, own, messages).relu_()
        return made if depth < self.module.depth - 1 else self.module.out(made)


def _kind(node_arrays: dict[str, Tensor]) -> int:
    return int(node_arrays["types"][0]) if "types" in node_arrays else 0
