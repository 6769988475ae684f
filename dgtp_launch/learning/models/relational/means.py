"""The mean of each segment's rows, with no row for each edge in either direction."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dgtp_launch.learning.models.relational.segments import counting_sort
from dgtp_launch.learning.models.sums import sum_rows


def _sums(rows: Tensor, *arrays: np.ndarray) -> Tensor:
    return sum_rows(rows, *(torch.from_numpy(array).to(rows.device) for array in arrays))


class _Means(torch.autograd.Function):
    """The backward is the same kind of sum, over the edges in the order of their sources."""

    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, indptr: np.ndarray, sources: np.ndarray, shares: np.ndarray
    ) -> Tensor:
        counts = np.diff(indptr)
        ctx.kept = len(rows), sources, counts, shares
        return _sums(rows.detach(), sources, indptr, shares.repeat(counts))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None, None]:
        rows, sources, counts, shares = ctx.kept
        order, starts = counting_sort(sources, rows)
        segments = np.arange(len(counts), dtype=np.int32).repeat(counts).take(order)
        return _sums(gradients[0].contiguous(), segments, starts, shares.take(segments)), None, None, None


def segment_means(rows: Tensor, indptr: np.ndarray, sources: np.ndarray, shares: np.ndarray) -> Tensor:
    """Each segment's sum, times its entry of `shares`."""
    return _Means.apply(rows, indptr, sources, shares)
