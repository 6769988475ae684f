"""Feature rows in a message: one flat array, with each node type's rows after those of the one before."""

import itertools
from collections.abc import Sequence

import numpy as np


def flat_size(counts: Sequence[int], widths: Sequence[int]) -> int:
    return sum(count * width for count, width in zip(counts, widths, strict=True))


def rows_by_type(flat: np.ndarray, counts: Sequence[int], widths: Sequence[int]) -> list[np.ndarray]:
    shapes = list(zip(counts, widths, strict=True))
    starts = itertools.accumulate((count * width for count, width in shapes), initial=0)
    return [
        flat[at : at + count * width].reshape(count, width)
        for at, (count, width) in zip(starts, shapes, strict=False)
    ]
