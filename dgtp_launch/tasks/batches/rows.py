"""Feature rows in a message: one flat array, with each node type's rows after those of the one before."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch


def flat_size(counts: Sequence[int], widths: Sequence[int]) -> int:
    return sum(count * width for count, width in zip(counts, widths, strict=True))


def rows_by_type(flat: np.ndarray, counts: Sequence[int], widths: Sequence[int]) -> list[np.ndarray]:
    shapes = list(zip(counts, widths, strict=True))
    starts = itertools.accumulate((count * width for count, width in shapes), initial=0)
    return [
        flat[at : at + count * width].reshape(count, width)
        for at, (count, width) in zip(starts, shapes, strict=False)
    ]


def copy_rows(source: np.ndarray, rows: np.ndarray, target: np.ndarray) -> None:
    if source.dtype == target.dtype:
        np.take(source, rows, axis=0, out=target, mode="clip")  # the default mode copies twice
    else:
        torch.from_numpy(target).copy_(torch.from_numpy(source[rows]))  # numpy's float16 cast is slow
