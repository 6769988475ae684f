"""A relational layer's arithmetic as one step of autograd: a mean for each segment, times its group's matrix.

Autograd's own backward would fill a gradient of the inputs' size, and one of the weights', for each relation.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dgtp_launch.learning.models.relational.segments import Segments, counting_sort
from dgtp_launch.learning.models.sums import sum_rows


class Group(NamedTuple):
    """The edges that share a matrix, which is `weights[stack][slot]`."""

    stack: int
    slot: int
    bias: int | None = None
    """Which row of the biases is added to each of its segments."""


class Work(NamedTuple):
    segments: Segments
    groups: list[Group]
    table_starts: list[int]
    """Where the groups start whose sources are rows of each table, and where the last table's end."""
    targets: int
    scale: float
    """Of all the tables' rows."""

    def span(self, table: int) -> slice:
        """The segments that read this table."""
        return slice(*(self.segments.group_starts[self.table_starts[table + end]] for end in (0, 1)))

    def pieces(self, table: int) -> Iterator[tuple[Group, slice, slice]]:
        """Each of its groups that has edges, with its segments among the table's, and among all."""
        starts, first = self.segments.group_starts, self.span(table).start
        for number in range(self.table_starts[table], self.table_starts[table + 1]):
            if (start := starts[number]) < (stop := starts[number + 1]):
                yield self.groups[number], slice(start - first, stop - first), slice(start, stop)


def _sums(rows: Tensor, *arrays: np.ndarray) -> Tensor:
    return sum_rows(rows, *(torch.from_numpy(array).to(rows.device) for array in arrays))


def _spread(gradient: Tensor, work: Work, table: int, rows: int) -> Tensor:
    """From the gradient of a table's means to that of its rows."""
    span = work.span(table)
    indptr, sources = work.segments.edges(span.start, span.stop)
    counts, (order, starts) = np.diff(indptr), counting_sort(sources, rows)
    segments = np.arange(len(counts), dtype=np.int32).repeat(counts).take(order)
    return _sums(gradient, segments, starts, (work.scale / counts).astype(np.float32).take(segments))


class _TransformedMeans(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, work: Work, biases: Tensor, *tensors: Tensor) -> Tensor:
        count = len(work.table_starts) - 1
        tables, weights = tensors[:count], tensors[count:]
        products, means = biases.new_empty(len(work.segments.targets), biases.shape[1]), []
        for table, rows in enumerate(tables):
            span = work.span(table)
            indptr, sources = work.segments.edges(span.start, span.stop)
            counts = np.diff(indptr)
            shares = (work.scale / counts).astype(np.float32).repeat(counts)
            means.append(_sums(rows.detach(), sources, indptr, shares))
            for group, own, among_all in work.pieces(table):
                torch.mm(means[-1][own], weights[group.stack][group.slot].T, out=products[among_all])
                if group.bias is not None:
                    products[among_all].add_(biases[group.bias])
        ctx.save_for_backward(biases, *means, *weights)
        ctx.work, ctx.lengths = work, [len(rows) for rows in tables]
        return _sums(products, *counting_sort(work.segments.targets, work.targets))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        work, count, (biases, *saved) = ctx.work, len(ctx.lengths), ctx.saved_tensors
        gradient, means, weights = gradients[0].contiguous(), saved[:count], saved[count:]
        targets = torch.from_numpy(work.segments.targets).to(gradient.device)
        of_biases, of_weights = torch.zeros_like(biases), [torch.zeros_like(each) for each in weights]
        of_tables: list[Tensor | None] = []
        for table, mean in enumerate(means):
            of_means = torch.empty_like(mean) if ctx.needs_input_grad[2 + table] and len(mean) else None
            for group, own, among_all in work.pieces(table):
                of_products = gradient.index_select(0, targets[among_all])
                torch.mm(of_products.T, mean[own], out=of_weights[group.stack][group.slot])
                if group.bias is not None:
                    of_biases[group.bias] = of_products.sum(0)
                if of_means is not None:
                    torch.mm(of_products, weights[group.stack][group.slot], out=of_means[own])
            of_tables.append(None if of_means is None else _spread(of_means, work, table, ctx.lengths[table]))
        return None, of_biases, *of_tables, *of_weights


def transformed_means(
    work: Work, tables: Sequence[Tensor], weights: Sequence[Tensor], biases: Tensor
) -> Tensor:
    """[targets, out]: for each target, the sum over its segments."""
    return _TransformedMeans.apply(work, biases, *tables, *weights)
