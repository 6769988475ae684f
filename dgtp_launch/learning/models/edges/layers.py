"""The two layers of the model for edges with data. Both treat each relation apart, and add the results."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from dgtp_launch.learning.models.base import Block
from dgtp_launch.learning.models.edges.means import gated_means, input_means
from dgtp_launch.spec.data.types import GraphTypes

_NARROWEST_MESSAGE = 32
# An age is spread over ramps, each of which rises over a span of its logarithm: from 12 s to 190 years.
_RAMPS, _CALENDAR_SPAN, _NUMBER_SPAN = 8, 2.5, 1.25


class TypedLinear(nn.Module):
    """Each type has its own matrix. One without any input has only its bias."""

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


class _Edges(NamedTuple):
    """A block's edges of one relation."""

    relation: int
    targets: np.ndarray
    """Those that have any."""
    indptr: np.ndarray
    sources: Tensor
    data: Tensor


class _Layer(nn.Module):
    received: TypedLinear

    def __init__(self, types: GraphTypes, in_widths: list[int], out_width: int) -> None:
        super().__init__()
        self._types, self.in_widths, self.out_width = types, in_widths, out_width
        self._edge_widths = [
            each.data_width + (_RAMPS - 1) * bool(types.timeline) for each in types.relations
        ]
        self._ramps = np.empty(0, np.float32)
        """Where each starts, and then where the last ends."""
        if timeline := types.timeline:
            span = _CALENDAR_SPAN if timeline.is_calendar else _NUMBER_SPAN
            self._ramps = span * (np.arange(_RAMPS + 1, dtype=np.float32) + timeline.is_calendar)
        self.own = TypedLinear(in_widths, out_width)

    def _by_relation(self, block: Block) -> Iterator[_Edges]:
        counts, data, relations = np.diff(block.indptr.cpu().numpy()), block.edge_data, self._types.relations
        assert data is not None
        if block.relations is None:
            targets = np.flatnonzero(counts)
            yield _Edges(0, targets, np.append(0, counts[targets].cumsum()), block.indices, data)
            return
        numbers = block.relations.cpu().numpy()
        order, rows = numbers.argsort(kind="stable"), np.arange(len(counts)).repeat(counts)
        for number, edges in enumerate(np.split(order, np.bincount(numbers).cumsum()[:-1])):
            if len(edges):
                starts = np.flatnonzero(np.diff(own := rows[edges], prepend=-1))
                chosen = torch.from_numpy(edges).to(data.device)
                its = data.index_select(0, chosen)[:, : relations[number].data_width]
                yield _Edges(number, own[starts], np.append(starts, len(edges)), block.indices[chosen], its)

    def _added(self, own: Tensor, edges: _Edges, *means: Tensor) -> Tensor:
        # Without time, an evaluation may see every neighbour, so a count would differ from training.
        drawn = np.diff(edges.indptr) * bool(self._types.timeline)
        sizes = torch.from_numpy(np.log1p(drawn, dtype=np.float32)).to(own.device)
        made = self.received(torch.cat([*means, sizes[:, None]], 1), edges.relation)
        if len(edges.targets) == len(own):
            return own + made
        return own.index_add(0, torch.from_numpy(edges.targets).to(own.device), made)


class MeanLayer(_Layer):
    """A target gets the mean of its sources' rows, and of its edges' inputs, nearly as cheaply as in SAGE."""

    def __init__(self, types: GraphTypes, in_widths: list[int], out_width: int) -> None:
        super().__init__(types, in_widths, out_width)
        widths = zip(types.relations, self._edge_widths, strict=True)
        self.received = TypedLinear([in_widths[each.source] + own + 1 for each, own in widths], out_width)

    def message(self, rows: Tensor, kind: int) -> Tensor:
        return functional.pad(rows, (0, max(1, *self.in_widths) - rows.shape[1]))

    def combine(self, block: Block, own: Tensor, messages: Tensor) -> Tensor:
        return self.from_tables(block, own, [messages] * len(self.in_widths), None)

    def from_tables(self, block: Block, own: Tensor, tables: list[Tensor], places: Tensor | None) -> Tensor:
        """`places` has each source's row in its type's table, unless that is its own number."""
        for edges in self._by_relation(block):
            kind = self._types.relations[edges.relation].source
            means = [input_means(edges.data, edges.indptr, self._ramps)]
            if width := self.in_widths[kind]:
                rows = edges.sources if places is None else places.index_select(0, edges.sources)
                starts = torch.from_numpy(edges.indptr).to(own.device, rows.dtype)
                sums = functional.embedding_bag(rows, tables[kind], starts[:-1], mode="sum")
                means.insert(0, sums[:, :width] / starts.diff()[:, None])
            own = self._added(own, edges, *means)
        return own


class GatedLayer(_Layer):
    """Each message is made of its source's row and its edge's inputs, and so is its weight in the mean."""

    def __init__(self, types: GraphTypes, in_widths: list[int], out_width: int) -> None:
        super().__init__(types, in_widths, out_width)
        width = max(_NARROWEST_MESSAGE, out_width // 2) + 1  # The last column is the gate's.
        self.message = TypedLinear(in_widths, width)
        self.edges = TypedLinear(self._edge_widths, width)
        self.received = TypedLinear([width] * len(types.relations), out_width)

    def combine(self, block: Block, own: Tensor, messages: Tensor) -> Tensor:
        for edges in self._by_relation(block):
            inputs = input_means(edges.data, None, self._ramps)
            weights, bias = self.edges.weights[edges.relation], self.edges.biases[edges.relation]
            own = self._added(
                own, edges, gated_means(messages, edges.sources, inputs, weights, bias, edges.indptr)
            )
        return own
