"""An array that is too large to keep can be computed again whenever some of its rows are wanted."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, cast

import numpy as np

RowMaker = Callable[[int, int], np.ndarray]
"""Gives the rows from a start up to a stop, and the same ones at every call."""


def computed_rows(count: int, make: RowMaker) -> np.ndarray:
    """Stands in for a mapped array wherever that is read in runs of rows, as `scratch.passing` gives them.

    It has a length, a shape and a dtype, and takes `[rows]`, `[rows, columns]` and `[:, ::-1]`. Any other
    use raises an error.
    """
    # A reader often takes a run's columns one after the other.
    return cast(np.ndarray, _ComputedRows(count, lru_cache(maxsize=1)(make)))


@dataclass(frozen=True, eq=False)
class _ComputedRows:
    count: int
    make: RowMaker

    def __len__(self) -> int:
        return self.count

    @property
    def dtype(self) -> np.dtype:
        return self.make(0, 0).dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return self.count, *self.make(0, 0).shape[1:]

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key if isinstance(key, tuple) else (key, ...)
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise TypeError("Computed rows are read in runs.")
        if rows == slice(None) and columns is not ...:
            return _ComputedRows(self.count, lambda start, stop: self.make(start, stop)[:, columns])
        start, stop, _ = rows.indices(self.count)
        values = self.make(start, max(start, stop))[:, columns]
        values.flags.writeable = False
        return values
