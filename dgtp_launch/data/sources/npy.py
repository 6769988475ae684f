"""A .npy file holds edges as [E, 2] or [2, E], or an adjacency matrix, or a list of ids."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from dgtp_launch.data import scratch
from dgtp_launch.data.sources import compression
from dgtp_launch.data.sources.base import Expected, TableFile, edge_table
from dgtp_launch.data.sources.npz import map_npy
from dgtp_launch.spec.errors import InputError


class _Pairs(TableFile):
    def __init__(self, path: Path, pairs: np.ndarray) -> None:
        self.path, self._pairs, self.names, self.rows = path, pairs, ["source", "target"], len(pairs)

    def batches(self, places: Sequence[int], most_rows: int | None = None) -> Iterator[Any]:
        native = self._pairs.dtype.newbyteorder("=")
        for rows in scratch.passing(self._pairs):
            columns = [pa.array(self._pairs[rows, place][:most_rows].astype(native)) for place in places]
            yield pa.table(columns, list(map(str, places)))


def open_file(path: Path, expected: Expected) -> TableFile:
    values = map_npy(compression.seekable(path))
    if expected.subject != "edges":
        raise InputError(f"{path} is an array, and no table of nodes. For features, give it as --features.")
    if values.ndim == 2 and 2 in values.shape and values.dtype.kind in "iufUS":
        return _Pairs(path, values if values.shape[1] == 2 else values.T)
    if values.ndim != 2 or values.shape[0] != values.shape[1] or values.dtype.kind not in "biuf":
        raise InputError(
            f"{path} holds {values.dtype} in the shape {list(values.shape)}. Save edges as ids in the shape "
            "[E, 2] or [2, E], or as a square matrix."
        )
    ends = values.nonzero()
    weights = {"weight": values[ends].astype(np.float32)} if (values[ends] != 1).any() else {}
    table = edge_table(path, *ends, **weights)
    table.nodes, table.is_matrix = [np.arange(len(values))] * 2, True
    return table
