"""A Matrix Market file lists a sparse matrix's entries, numbered from 1, and each entry is an edge."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgtp_launch.data.room import require_memory
from dgtp_launch.data.sources import compression
from dgtp_launch.data.sources.base import Expected, TableFile
from dgtp_launch.data.sources.delimited import Delimited
from dgtp_launch.spec.errors import InputError


class MatrixMarket(TableFile):
    is_matrix = True

    def __init__(self, path: Path, expected: Expected) -> None:
        banner = compression.first_bytes(path).partition(b"\n")[0].lower().split()
        if expected.subject != "edges" or b"coordinate" not in banner or b"complex" in banner:
            raise InputError(
                f"{path} is in Matrix Market's format, which is read only as a sparse matrix of edges. "
                "For features, load it with scipy.io.mmread, and give --features a dense .npy file."
            )
        self.path, self._is_symmetric = path, b"symmetric" in banner
        self._entries = Delimited(path, replace(expected, first_row="counts", separator=" "))
        counts = next(line for line in self._entries.first_lines if line.strip() and "%" not in line).split()
        if len(counts) != 3 or not all(each.isdecimal() for each in counts) or len(self._entries.names) > 3:
            raise InputError(
                f"{path} does not give its rows, columns and entries after its comments. Mend it."
            )
        *shape, self._count = map(int, counts)
        require_memory(32 * sum(shape), f"Reading {path}")
        self.names = ["row", "column", "weight"][: len(self._entries.names)]
        self.nodes, self.is_bipartite = [np.arange(1, size + 1) for size in shape], shape[0] != shape[1]

    def batches(self, places: Sequence[int], most_rows: int | None = None) -> Iterator[Any]:
        # Only half of a symmetric matrix is listed.
        for is_mirrored in range(1 + self._is_symmetric):
            count = 0
            for batch in self._entries.batches(range(len(self.names)), most_rows):
                count += len(batch)
                if is_mirrored:
                    ends = (batch.column(end).cast(pa.string()) for end in (0, 1))
                    batch = batch.filter(pc.not_equal(*ends)).select([1, 0, 2][: len(self.names)])
                yield batch.select(places)
            if count != self._count:
                raise InputError(
                    f"{self.path} has {count:,} of its {self._count:,} entries. Check that it is whole."
                )

    def place_of(self, row: int) -> str:
        return self._entries.place_of(row) if row < self._count else str(self.path)


open_file = MatrixMarket
