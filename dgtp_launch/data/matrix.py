"""A feature matrix is put together from blocks whose rows come in any order.

Scattered rows would have a matrix that exceeds memory read and written again for every block. So they wait in
a temporary file, grouped by bands of the matrix, and then one band after another is filled.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dgtp_launch.data import room, scratch
from dgtp_launch.data.arrays import index_type

_BANDS_IN_BUDGET = 8


def gathered(
    shape: tuple[int, int], dtype: np.dtype, blocks: Iterable[tuple[Any, slice, np.ndarray]]
) -> np.ndarray:
    """Each block is some rows' numbers or a slice of them, a slice of columns, and the values there."""
    matrix = scratch.zeros(shape, dtype)
    band_rows = max(1, room.budget_bytes() // _BANDS_IN_BUDGET // max(1, matrix[:1].nbytes))
    bands = -(-shape[0] // band_rows)
    numbers, waiting, places = scratch.Spool(index_type(shape[0])), scratch.Spool(dtype), []
    for rows, columns, values in blocks:
        if bands <= 1 or isinstance(rows, slice) or not len(rows) or np.ptp(rows) < band_rows:
            matrix[rows, columns] = values
            if bands > 1:
                scratch.release(matrix)
            continue
        order = np.argsort(rows)
        ends = rows[order].searchsorted(np.arange(bands + 1) * band_rows)
        places.append((columns, numbers.rows + ends, waiting.rows + ends * values[0].size))
        numbers.add(rows[order])
        waiting.add(values[order].ravel())
    all_numbers, all_values = numbers.finish(), waiting.finish()
    for band in range(bands if places else 0):
        for columns, row_ends, value_ends in places:
            if len(rows := all_numbers[row_ends[band] : row_ends[band + 1]]):
                matrix[rows, columns] = all_values[value_ends[band] : value_ends[band + 1]].reshape(
                    len(rows), -1
                )
        for array in (matrix, all_numbers, all_values):
            scratch.release(array)
    return matrix
