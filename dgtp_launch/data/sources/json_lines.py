"""JSON Lines has one object in each line, whose keys are the columns."""

import json
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.json

from dgtp_launch.data import names
from dgtp_launch.data.sources import compression
from dgtp_launch.data.sources.base import BATCH_BYTES, Expected, TableFile
from dgtp_launch.data.sources.delimited import line_blocks
from dgtp_launch.spec.errors import InputError

_ADVICE = "Write one JSON object a line for each row, as pandas' to_json(orient='records', lines=True) does."


class JsonLines(TableFile):
    def __init__(self, path: Path, expected: Expected) -> None:
        self.path = path
        if (first := next(self._tables(), None)) is None or not first.num_columns:
            raise InputError(f"{path} holds no table. {_ADVICE}")
        self.names = first.column_names
        if len(first) == 1 and all(pa.types.is_nested(kind) for kind in first.schema.types[-2:]):
            raise InputError(f"{path} is one JSON document, and no table. {_ADVICE}")

    def _tables(self) -> Iterator[Any]:
        with compression.unpacked(self.path) as file:
            line = 1
            for block in line_blocks(self.path, file, BATCH_BYTES // 4):
                options = pyarrow.json.ReadOptions(use_threads=False, block_size=len(block) + 1)
                try:
                    yield pyarrow.json.read_json(pa.BufferReader(block), options)
                except pa.ArrowInvalid:
                    yield self._mixed(block, line)
                line += block.count(b"\n")

    def _mixed(self, block: bytes, first_line: int) -> Any:
        """Arrow refuses a column that has both numbers and text, so all become text."""
        rows = []
        for number, line in enumerate(block.split(b"\n"), first_line):
            try:
                rows += [dict(json.loads(line).items())] if line.strip() else []
            except (ValueError, AttributeError, RecursionError):
                raise InputError(f"{self.path}, line {number}: this is no JSON object. {_ADVICE}") from None

        def text(value: object) -> bytes | None:
            return (
                None
                if value is None
                else (value if isinstance(value, str) else json.dumps(value)).encode(errors="replace")
            )

        keys = dict.fromkeys(key for row in rows for key in row)
        return pa.table({key: pa.array([text(row.get(key)) for row in rows], pa.binary()) for key in keys})

    def batches(self, places: Sequence[int], most_rows: int | None = None) -> Iterator[Any]:
        for table in self._tables():
            columns, absent = dict(zip(table.column_names, table.columns, strict=True)), pa.nulls(len(table))
            if late := [name for name in columns if name not in self.names]:
                self.warnings = [
                    f"{self.path} has {names.listed(late)} only far down, so that is not read. "
                    "Give the first row every key, with null where it has no value."
                ]
            if len(table):
                yield pa.table(
                    [columns.get(self.names[place], absent) for place in places], list(map(str, places))
                )

    def place_of(self, row: int) -> str:
        with compression.unpacked(self.path) as file:
            filled = (number for number, line in enumerate(file, 1) if line.strip())
            return f"{self.path}, line {next(islice(filled, row, None), row + 1)}"


open_file = JsonLines
