"""Each target's mean of its edges' inputs, or gated mean of their messages, without a wide row for an edge.

An edge's row is `sent[source] + weights @ data + bias`. Its message is the ReLU of all but the last column,
and its gate is the exponential of the last, which is bounded softly.
"""

from typing import Any

import numba
import numpy as np
import torch
from numba import types
from torch import Tensor
from torch.nn import functional

from dgtp_launch.learning.compiler import IDS, compiled_now

_BOUND = 4.0
_f32 = np.float32
_GIVEN, _ROWS = types.Array(types.float32, 2, "C", readonly=True), types.float32[:, ::1]
_SOURCES = types.Array(types.int32, 1, "C", readonly=True)
_INPUTS = (_GIVEN, _SOURCES, _GIVEN, _GIVEN, IDS)


@numba.njit(fastmath=True)
def _edge_row(sent: Any, data: Any, columns: Any, row: Any) -> Any:
    """`columns` are the weights turned, and then the bias. Returns the gate's bounded logit."""
    bias = columns[len(data)]
    for column in range(len(row)):
        row[column] = sent[column] + bias[column]
    for field in range(len(data)):
        value = data[field]
        if value != 0:  # Marks of categories, and ramps, are mostly 0.
            its = columns[field]
            for column in range(len(row)):
                row[column] += value * its[column]
    return row[-1] / (_f32(1) + abs(row[-1]) * _f32(1 / _BOUND))


@compiled_now(types.void(*_INPUTS, _ROWS, types.float32[::1]))
def _forward(sent: Any, sources: Any, data: Any, columns: Any, indptr: Any, means: Any, totals: Any) -> None:
    row = np.empty(sent.shape[1], _f32)
    for target in range(len(means)):
        mean, total = means[target], np.float64(0)
        for edge in range(indptr[target], indptr[target + 1]):
            gate = _f32(np.exp(_edge_row(sent[sources[edge]], data[edge], columns, row)))
            total += gate
            for column in range(len(mean)):
                mean[column] += gate * max(row[column], _f32(0))
        totals[target], share = total, _f32(1 / total)
        for column in range(len(mean)):
            mean[column] *= share


@numba.njit(fastmath=True)
def _lead(row: Any, mean: Any, gradient: Any) -> Any:
    """What the loss gains as the mean moves towards this message."""
    lead = _f32(0)
    for column in range(len(mean)):
        lead += gradient[column] * (max(row[column], _f32(0)) - mean[column])
    return lead


@compiled_now(types.void(*_INPUTS, _GIVEN, types.float32[::1], _GIVEN, _ROWS, _ROWS))
def _backward(
    sent: Any,
    sources: Any,
    data: Any,
    columns: Any,
    indptr: Any,
    means: Any,
    totals: Any,
    gradients: Any,
    of_sent: Any,
    of_columns: Any,
) -> None:
    row, fields = np.empty(sent.shape[1], _f32), data.shape[1]
    for target in range(len(means)):
        gradient = gradients[target]
        for edge in range(indptr[target], indptr[target + 1]):
            logit = _edge_row(sent[sources[edge]], data[edge], columns, row)
            share = _f32(np.exp(logit)) / totals[target]
            row[-1] = share * _lead(row, means[target], gradient) * (1 - abs(logit) / _BOUND) ** 2
            for column in range(len(gradient)):
                row[column] = share * gradient[column] if row[column] > 0 else _f32(0)
            of_source = of_sent[sources[edge]]
            for column in range(len(row)):
                of_source[column] += row[column]
            for field in range(fields + 1):
                value = data[edge, field] if field < fields else _f32(1)
                if value != 0:
                    its = of_columns[field]
                    for column in range(len(row)):
                        its[column] += value * row[column]


class _GatedMeans(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, sent: Tensor, columns: Tensor, sources: Tensor, data: Tensor, indptr: Any
    ) -> Tensor:
        given = [each.detach().contiguous().numpy() for each in (sent, sources, data, columns)]
        means, totals = np.zeros((len(indptr) - 1, sent.shape[1] - 1), _f32), np.empty(len(indptr) - 1, _f32)
        _forward(*given, indptr, means, totals)
        context.arrays = *given, indptr, means, totals
        return torch.from_numpy(means)

    @staticmethod
    def backward(context: Any, gradients: Tensor) -> tuple[Tensor | None, ...]:
        of_sent, of_columns = (np.zeros(context.arrays[place].shape, _f32) for place in (0, 3))
        _backward(*context.arrays, gradients.contiguous().numpy(), of_sent, of_columns)
        return torch.from_numpy(of_sent), torch.from_numpy(of_columns), None, None, None


def gated_means(
    sent: Tensor, sources: Tensor, data: Tensor, weights: Tensor, bias: Tensor, indptr: np.ndarray
) -> Tensor:
    """Target i has the edges from `indptr[i]` up to `indptr[i + 1]`, and at least one."""
    if sent.device.type != "cpu":
        return gated_means_in_torch(sent, sources, data, weights, bias, indptr)
    return _GatedMeans.apply(sent, torch.cat([weights.T, bias[None]]), sources, data, indptr.astype(np.int64))


def gated_means_in_torch(
    sent: Tensor, sources: Tensor, data: Tensor, weights: Tensor, bias: Tensor, indptr: np.ndarray
) -> Tensor:
    rows = sent.index_select(0, sources) + functional.linear(data, weights, bias)
    gates = (rows[:, -1:] / (1 + rows[:, -1:].abs() / _BOUND)).exp()
    targets = torch.from_numpy(np.arange(len(indptr) - 1).repeat(np.diff(indptr))).to(sent.device)
    sums = rows.new_zeros(len(indptr) - 1, rows.shape[1])
    sums = sums.index_add(0, targets, torch.cat([gates * rows[:, :-1].relu(), gates], 1))
    return sums[:, :-1] / sums[:, -1:]


@compiled_now(types.void(_GIVEN, IDS, types.Array(types.float32, 1, "C", readonly=True), _ROWS))
def _input_means(data: Any, indptr: Any, ramps: Any, means: Any) -> None:
    count = max(0, len(ramps) - 1)
    first, slope = min(1, count), _f32(1) / (ramps[1] - ramps[0]) if count else _f32(0)
    for target in range(len(means)):
        share = _f32(1 / (indptr[target + 1] - indptr[target]))
        for edge in range(indptr[target], indptr[target + 1]):
            for ramp in range(count):
                means[target, ramp] += share * min(
                    max((data[edge, 0] - ramps[ramp]) * slope, _f32(0)), _f32(1)
                )
            for field in range(first, data.shape[1]):
                means[target, count + field - first] += share * data[edge, field]


def input_means(data: Tensor, indptr: np.ndarray | None, ramps: np.ndarray) -> Tensor:
    """An edge's inputs are its data, with an age spread over the `ramps`. Without `indptr`, no means."""
    if indptr is None and not len(ramps):
        return data
    starts = np.arange(len(data) + 1) if indptr is None else indptr.astype(np.int64)
    means = np.zeros((len(starts) - 1, data.shape[1] + max(0, len(ramps) - 2)), _f32)
    _input_means(data.cpu().contiguous().numpy(), starts, ramps, means)
    return torch.from_numpy(means).to(data.device)
