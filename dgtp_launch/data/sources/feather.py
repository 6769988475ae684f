"""Arrow's own file, which Feather is, holds its batches ready."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from dgtp_launch.data.sources import compression
from dgtp_launch.data.sources.base import ArrowTable, Expected, TableFile


class Feather(TableFile):
    def __init__(self, path: Path, expected: Expected) -> None:
        self.path, self._content = path, compression.seekable(path)
        with self._content.open("rb") as file:
            schema = pa.ipc.open_file(file).schema
        indexes = (schema.pandas_metadata or {}).get("index_columns", ())
        self.names, self.index_names = schema.names, [each for each in indexes if isinstance(each, str)]

    def batches(self, places: Sequence[int], most_rows: int | None = None) -> Iterator[Any]:
        with self._content.open("rb") as file:
            reader = pa.ipc.open_file(file)
            for number in range(reader.num_record_batches):
                (table := pa.table(reader.get_batch(number))).validate(full=True)
                yield from ArrowTable(self.path, table).batches(places, most_rows)


open_file = Feather
