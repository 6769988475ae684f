"""A Parquet file is read some columns at a time, in batches of a bounded size."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from dgtp_launch.data.sources import compression
from dgtp_launch.data.sources.base import BATCH_BYTES, Expected, TableFile

_BUFFER_BYTES = 1 << 16


class Parquet(TableFile):
    def __init__(self, path: Path, expected: Expected) -> None:
        self.path, self._content = path, compression.seekable(path)
        self._metadata: Any = None
        with self._content.open("rb") as file:
            opened = self._opened(file)
        self._metadata, schema = opened.metadata, opened.schema_arrow
        self.names, self.rows = schema.names, opened.metadata.num_rows
        compression.require_sane_growth(path, path.stat().st_size, 8 * opened.metadata.num_rows)
        # The file numbers the leaves of nested columns.
        bounds = np.cumsum([0, *map(_leaves, schema.types)]).tolist()
        self._leaves = [range(*bounds[place : place + 2]) for place in range(len(schema))]
        self._range: range | None = None
        for index in (schema.pandas_metadata or {}).get("index_columns", ()):
            if isinstance(index, str):
                self.index_names = [*self.index_names, index]
            elif expected.subject == "nodes":
                self._take_range(index)

    def _take_range(self, index: dict[str, Any]) -> None:
        """pandas stores a RangeIndex as three numbers, and as no column."""
        ids, name = range(index["start"], index["stop"], index["step"]), index["name"]
        if len(ids) == self.rows and (name or ids != range(len(ids))) and name not in self.names:
            self._range, self.index_names = ids, [str(name or "__index_level_0__")]
            self.names, self.virtual_names = [*self.names, *self.index_names], self.index_names

    def _opened(self, file: Any, **more: Any) -> Any:
        return pyarrow.parquet.ParquetFile(
            file, metadata=self._metadata, pre_buffer=False, buffer_size=_BUFFER_BYTES, **more
        )

    def batches(self, places: Sequence[int], most_rows: int | None = None) -> Iterator[Any]:
        stored, done = sorted({place for place in places if place < len(self._leaves)}), 0
        leaves = [leaf for place in stored for leaf in self._leaves[place]]
        with self._content.open("rb") as python_file, pa.OSFile(f"/dev/fd/{python_file.fileno()}") as file:
            opened = self._opened(file)
            for group in range(opened.num_row_groups):
                rows = min(most_rows or 1 << 20, max(1, BATCH_BYTES // self._row_bytes(file, group, leaves)))
                for batch in opened.reader.iter_batches(rows, [group], leaves, use_threads=len(leaves) > 1):
                    columns = dict(zip(stored, batch.columns, strict=True))
                    if self._range is not None:
                        ids = self._range[done : (done := done + batch.num_rows)]
                        columns[len(self._leaves)] = pa.array(np.arange(ids.start, ids.stop, ids.step))
                    yield pa.table([columns[place] for place in places], list(map(str, places)))

    def _row_bytes(self, file: Any, group: int, leaves: list[int]) -> int:
        """About how much a row takes once it is decoded, which a dictionary of long texts would hide."""
        facts, total = self._metadata.row_group(group), 1
        for leaf in leaves:
            column, rows = facts.column(leaf), max(1, facts.num_rows)
            total += max(column.total_uncompressed_size, 8 * column.num_values) // rows
            if column.physical_type == "BYTE_ARRAY" and column.has_dictionary_page:
                reader = self._opened(file, read_dictionary=[leaf]).reader
                for batch in reader.iter_batches(1, [group], [leaf]):
                    if pa.types.is_dictionary(batch.column(0).type):
                        total += pc.max(pc.binary_length(batch.column(0).dictionary)).as_py() or 0
                    break
        return total


def _leaves(kind: Any) -> int:
    kind = getattr(kind, "storage_type", kind)
    return sum(_leaves(kind.field(number).type) for number in range(kind.num_fields)) or 1


open_file = Parquet
