"""A CSV or TSV file, however it was saved, as an Arrow table."""

import csv
import io
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.tables.header import PADDING, Expected, find_header, is_comment, spaced
from dgtp_launch.data.room import require_memory
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.text import detect_encoding

MAX_CELL_CHARACTERS = 1 << 24
_SAMPLE_LINES = 200
_BLOCK_BYTES = 1 << 22
_MEMORY_PER_FILE_BYTE = 3
_NULLS = sorted({spell(word) for word in names.NO_VALUE for spell in (str, str.upper, str.title)} | {"NaN"})


class TextFile:
    """Arrow parses a regular file as it is. One with ragged rows or comments between them is tidied first."""

    def __init__(self, path: Path, expected: Expected) -> None:
        self.path = path
        csv.field_size_limit(MAX_CELL_CHARACTERS)
        with self._text() as file:
            self._sample = list(islice(iter(lambda: file.readline(MAX_CELL_CHARACTERS), ""), _SAMPLE_LINES))
        if self._sample and self._sample[0].startswith("%%MatrixMarket"):
            raise InputError(f"{path} is in Matrix Market's format. Save it as a table, or in an .npz file.")
        if (header := find_header(self._sample, expected)) is None:
            found = f"It begins with {self._sample[0].strip()[:80]!r}" if self._sample else "It is empty"
            raise InputError(f"{path} holds no table. {found}. Check that it is the right file.")
        self.header = header

    def _bytes(self) -> Any:
        """Unpacked, and as UTF-8 where the file has a wider encoding."""

        def unpacked() -> Any:
            return pa.input_stream(str(self.path), compression="gzip" if packed else None)

        with self.path.open("rb") as file:
            start = file.read(4)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\xfd7zX", b"\x28\xb5\x2f\xfd", b"BZh9")):
            raise InputError(f"{self.path} is an archive or a workbook. Save it as CSV, gzipped or not.")
        packed = start.startswith(b"\x1f\x8b")
        with unpacked() as stream:
            encoding = detect_encoding(stream.read(4))
        if encoding == "utf-8-sig":
            return unpacked()
        with unpacked() as stream:
            return pa.BufferReader(stream.read().decode(encoding).encode())

    def _text(self) -> io.TextIOWrapper:
        """Bytes that are not UTF-8 pass through: they matter only in a column that is used."""
        return io.TextIOWrapper(self._bytes(), "utf-8", "surrogateescape", newline="")

    def read(self, types: Mapping[int, Any]) -> pa.Table:
        """`types` are by the column's place. Where cells do not fit one, the column is left as bytes."""
        require_memory(_MEMORY_PER_FILE_BYTE * self.path.stat().st_size, f"Reading {self.path}")
        separator, skipped = self.header.separator, self._sample[: self.header.lines_before_data]
        rows = "".join(self._sample[len(skipped) :])
        loose = dict.fromkeys(types, pa.binary())
        # Arrow takes a quote after a space as part of the cell.
        if f'{separator} "' not in rows and not (separator == " " and re.search(r"\t|  |^ ", rows, re.M)):
            for attempt in [types] if types == loose else [types, loose]:
                with suppress(pa.ArrowInvalid), self._bytes() as stream:
                    stream.read(len("".join(skipped).encode(errors="surrogateescape")))
                    longest = max(map(len, self._sample))
                    table = self._parse(
                        stream, separator, attempt, longest, bool(re.search(r'["a-df-z]', rows))
                    )
                    if not self._has_stray_rows(table):
                        return table
                    break
        return self._parse_tidied(loose)

    def _parse(
        self, stream: Any, separator: str, types: Mapping[int, Any], longest: int, text: bool
    ) -> pa.Table:
        places = [str(place) for place in range(len(self.header.names))]
        return pyarrow.csv.read_csv(
            stream,
            pyarrow.csv.ReadOptions(column_names=places, block_size=max(_BLOCK_BYTES, 8 * longest)),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=text),
            pyarrow.csv.ConvertOptions(
                column_types={str(place): kind for place, kind in types.items()}, null_values=_NULLS
            ),
        )

    def _has_stray_rows(self, table: pa.Table) -> bool:
        """Empty rows, comments and repeats of the header show in the first column; open quotes, the last."""
        first, last = table.column(0), table.column(table.num_columns - 1)
        if last.type in (pa.string(), pa.binary()) and pc.any(pc.ends_with(last, "\n")).as_py():
            return True
        if first.type not in (pa.string(), pa.binary()):
            return first.null_count > 0
        name = re.escape(self.header.names[0].encode("ascii", "ignore").decode())
        stray = rf"^[^!-~]*(?:[#%](?:\s.*)?|{name})\s*$|^[\s\x1a]*$"
        return bool(pc.any(pc.match_substring_regex(first.cast(pa.binary()), stray)).as_py())

    def _parse_tidied(self, types: Mapping[int, Any]) -> pa.Table:
        tidy = io.TextIOWrapper(buffer := io.BytesIO(), "utf-8", "surrogateescape", newline="")
        writer = csv.writer(tidy)
        longest = max((writer.writerow(row) for _, row in self._rows()), default=0)
        tidy.flush()
        if not longest:
            return pa.table(
                {str(place): pa.array([], pa.binary()) for place in range(len(self.header.names))}
            )
        return self._parse(pa.BufferReader(buffer.getvalue()), ",", types, longest, text=True)

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row of data, with the line where it ends."""
        header, width = self.header, len(self.header.names)
        line = header.lines_before_data
        with self._text() as file:
            lines: Iterator[str] = islice(file, header.lines_before_data, None)
            lines = (spaced(text) + "\n" for text in lines) if header.separator == " " else lines
            ended: list[bool] = []

            def uncommented() -> Iterator[str]:
                # A quote in a comment must not open a cell.
                yield from ("\n" if text.startswith(("# ", "% ")) else text for text in lines)
                ended.append(True)

            reader = csv.reader(uncommented(), delimiter=header.separator, skipinitialspace=True)
            try:
                for cells in reader:
                    if ended:
                        raise csv.Error("a quote is not closed")
                    line = header.lines_before_data + reader.line_num
                    row = [cell.strip(PADDING) for cell in cells]
                    if not any(row) or row[:width] == header.names:
                        continue
                    if len(row) >= width and not any(row[width:]):
                        yield line, row[:width]
                    elif not is_comment(row[0]):
                        raise InputError(
                            f"{self.path}, line {line}: this row has {len(row)} cells, and the "
                            f"{'header' if header.written else 'first'} has {width}. Check that the row is "
                            'whole, and put a list of numbers in quotes: "0.1,0.2".'
                        )
            except csv.Error as error:
                raise InputError(
                    f"{self.path}, line {line + 1}: this is not CSV ({error}). Check its quotes."
                ) from None

    def first_rows(self, count: int) -> list[list[str]]:
        """Up to a broken one, which `read` will name."""
        rows = []
        with suppress(InputError):
            for _, row in islice(self._rows(), count):
                rows.append(row)
        return rows

    def line_of(self, row: int) -> int | None:
        return next((line for line, _ in islice(self._rows(), row, None)), None)
