"""CSV and TSV files, however they were saved, are read in blocks of lines, with every cell as it is written.

Arrow parses a regular block. One with ragged rows, or with comments between them, goes to Python's parser.
"""

import csv
import io
import re
import shutil
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dgtp_launch.data import scratch
from dgtp_launch.data.columns.cells import plain_integers
from dgtp_launch.data.sources import compression
from dgtp_launch.data.sources.base import BATCH_BYTES, Expected, TableFile
from dgtp_launch.data.sources.header import PADDING, find_header, is_comment, spaced
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.text import detect_encoding

MAX_LINE_BYTES = 1 << 24
FIRST_BLOCK_BYTES = 1 << 20
_SAMPLE_LINES = 200
_BYTES_PER_COLUMN = 1 << 18


def line_blocks(path: Path, file: IO[bytes], size: int) -> Iterator[bytes]:
    """Whole lines. The first block is short, since often no more is wanted."""
    wanted = min(size, FIRST_BLOCK_BYTES)
    while block := file.read(wanted):
        pieces, wanted = [block, _line(path, file)], size
        # An odd number of quotes most likely means that a cell goes on in the next line.
        quotes = sum(piece.count(b'"') for piece in pieces if b'"' in piece)
        while quotes % 2 and len(pieces) < 1000 and 0 < len(pieces[-1]) < 1 << 14:
            pieces.append(_line(path, file))
            quotes += pieces[-1].count(b'"')
        yield b"".join(pieces)


def _line(path: Path, file: IO[bytes]) -> bytes:
    if len(line := file.readline(MAX_LINE_BYTES)) == MAX_LINE_BYTES:
        raise InputError(
            f"{path} has a line that is longer than {MAX_LINE_BYTES >> 20} MiB, the limit for a row. "
            "Check that it is a table, and shorten the longest cell or save it as Parquet."
        )
    return line


def as_utf8(path: Path) -> Path:
    """The file itself, or a copy of one that has a wider encoding or old Macs' line ends."""
    start = compression.first_bytes(path)
    encoding = detect_encoding(start[:4])
    if encoding == "utf-8-sig" and (b"\n" in start or b"\r" not in start[:-1]):
        return path
    errors, copy = "surrogateescape" if encoding == "utf-8-sig" else "strict", scratch.new_folder() / "text"
    with compression.unpacked(path) as file, copy.open("w", encoding="utf-8", errors=errors) as target:
        try:
            shutil.copyfileobj(io.TextIOWrapper(file, encoding, errors), target)
        except UnicodeError as error:
            raise compression.damaged(path, error) from None
    return copy


def _text(content: bytes) -> str:
    """Bytes that are not UTF-8 pass through: they matter only in a column that is used."""
    return content.decode(errors="surrogateescape")


class Delimited(TableFile):
    def __init__(self, path: Path, expected: Expected, content: Path | None = None) -> None:
        """`content` is where the text lies, if it was made from the file at `path`."""
        self.path, self._content, self._subject = path, content or as_utf8(path), expected.subject
        csv.field_size_limit(MAX_LINE_BYTES)
        sample: list[bytes] = []
        with compression.unpacked(self._content) as file:
            while len(sample) < _SAMPLE_LINES and (len(sample) < 3 or sum(map(len, sample)) < 1 << 22):
                if not (line := _line(path, file)):
                    break
                sample.append(line)
        self.first_lines = lines = list(map(_text, sample))
        if (header := find_header(lines, expected)) is None:
            found = f"It begins with {lines[0].strip()[:80]!r}" if lines else "It is empty"
            raise InputError(f"{path} holds no table. {found}. Check that it is the right file.")
        self._header, self.names, self.separator = header, header.names, header.separator
        self.first_row = expected.first_row or ("header" if header.written else "data")
        self.is_bipartite = bool(re.match(r"\W*% *bip\b", lines[0]))  # as KONECT marks it
        self._skipped = sum(map(len, sample[: header.lines_before_data]))
        rows = "".join(lines[header.lines_before_data :])
        self._is_aligned = self.separator == " " and bool(re.search(r"\t|  |^ ", rows, re.M))
        self._starts: list[tuple[int, int]] = []
        """The first row of each block that was read, and its place among the blocks."""

    def _blocks(self) -> Iterator[bytes]:
        with compression.unpacked(self._content) as file:
            file.read(self._skipped)
            size = min(BATCH_BYTES, max(BATCH_BYTES // 4, _BYTES_PER_COLUMN * len(self.names)))
            yield from line_blocks(self.path, file, size)

    def batches(self, places: Sequence[int], most_rows: int | None = None) -> Iterator[Any]:
        row, blocks = 0, enumerate(self._blocks())
        parsed = map(self._parsed, blocks) if most_rows else scratch.in_threads(self._parsed, blocks)
        for number, block, table in parsed:
            if (row, number) > max(self._starts[-1:], default=(-1, -1)):
                self._starts.append((row, number))
            if table is None:
                rows = [cells for _, cells in self._rows(number, block, (each[1] for each in parsed))]
                columns = [[cells[n].encode(errors="surrogateescape") for cells in rows] for n in places]
                table = pa.table([pa.array(each, pa.binary()) for each in columns], list(map(str, places)))
                del rows, columns
            row += table.num_rows
            if table.num_rows:
                yield table.select(list(map(str, places)))

    def _parsed(self, numbered: tuple[int, bytes]) -> tuple[int, bytes, Any]:
        """With None in place of the table if the block is not regular."""
        (_, block), places = numbered, [str(place) for place in range(len(self.names))]
        has_quotes = b'"' in block
        # Arrow takes a quote after a space as part of the cell.
        if self._is_aligned or (has_quotes and f'{self.separator} "'.encode() in block):
            return *numbered, None
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block if block.endswith(b"\n") else block + b"\n"),
                pyarrow.csv.ReadOptions(column_names=places, block_size=len(block) + 1, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=self.separator, newlines_in_values=has_quotes),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(places, pa.binary())),
            )
        except pa.ArrowInvalid:
            return *numbered, None
        if has_quotes and pc.any(pc.ends_with(table.column(-1), "\n")).as_py():
            return *numbered, None
        if (numbers := plain_integers(table.column(0))) is not None:
            return *numbered, table.set_column(0, "0", numbers)
        # Empty rows, comments and repeats of the header show in the first column.
        name = re.escape(self.names[0].encode("ascii", "ignore").decode())
        stray = rf"^[^!-~]*(?:[#%](?:\s.*)?|{name})\s*$|^[\s\x1a]*$"
        return *numbered, None if pc.any(pc.match_substring_regex(table.column(0), stray)).as_py() else table

    def _rows(self, number: int, block: bytes, later: Iterator[bytes]) -> Iterator[tuple[int, list[str]]]:
        """Each row, with the block's line where it ends. An open quote takes `later` blocks along."""
        width, line, ended, text = len(self.names), 0, False, ""

        def lines() -> Iterator[str]:
            nonlocal ended, text
            more: bytes | None = block
            while more is not None:
                for text in io.StringIO(_text(more).replace("\0", ""), newline=""):
                    # A quote in a comment must not open a cell.
                    is_remark = text.startswith(("# ", "% ")) and reader.line_num == line
                    yield "\n" if is_remark else spaced(text) + "\n" if self.separator == " " else text
                if reader.line_num == line:
                    return
                more = next(later, None)
            ended = True

        reader = csv.reader(lines(), delimiter=self._header.separator, skipinitialspace=True)
        try:
            for cells in reader:
                if ended:
                    raise csv.Error("a quote is not closed")
                line, row = reader.line_num, [cell.strip(PADDING) for cell in cells]
                if not any(row) or row[:width] == self.names:
                    continue
                if len(row) >= width and not any(row[width:]):
                    yield line, row[:width]
                elif not is_comment(row[0]):
                    yield line, self._padded(row, number, line, is_whole=text.endswith(("\n", "\r")))
        except csv.Error as error:
            place = self._line_of(number, line + 1)
            raise InputError(f"{place}: this is not CSV ({error}). Check its quotes.") from None

    def _padded(self, row: list[str], number: int, line: int, is_whole: bool) -> list[str]:
        """A row may lack its last cells, unless it looks like a footer, or like the end of a cut file."""
        width, has_header = len(self.names), self._header.written
        is_footer = len(row) == 1 and (
            self._subject == "edges" or not re.fullmatch(r"[\w.:/-]*\d\w*", row[0])
        )
        if has_header and len(row) < width and self.separator != " " and not is_footer:
            if is_whole and not self.warnings:
                self.warnings = [
                    f"{self._line_of(number, line)}: this row has {len(row)} cells, and the header has "
                    f"{width}. In such rows the last cells are taken as empty. If others are what is "
                    "missing, mend them."
                ]
            if self.warnings:
                return row + [""] * (width - len(row))
        advice = "Check that the row is whole."
        if (
            not has_header
            and self._subject == "edges"
            and len({len(t.split()) for t in self.first_lines}) > 3
        ):
            advice = "If it is an adjacency list, a node and then its neighbours, end its name with .adjlist."
        elif len(row) > width:
            advice = f'Put quotes around a cell that holds {self.separator!r}, as in "0.1,0.2".'
        raise InputError(
            f"{self._line_of(number, line)}: this row has {len(row)} cells, and the "
            f"{'header' if has_header else 'first'} has {width}. {advice}"
        )

    def _line_of(self, number: int, line: int) -> str:
        before = sum(block.count(b"\n") for block in islice(self._blocks(), number))
        return f"{self.path}, line {self._header.lines_before_data + before + line}"

    def place_of(self, row: int) -> str:
        first, number = self._starts[bisect_right(self._starts, (row + 1, -1)) - 1]
        blocks = islice(self._blocks(), number, None)
        found = next(islice(self._rows(number, next(blocks), blocks), row - first, None), None)
        return self._line_of(number, found[0]) if found else super().place_of(row)


open_file = Delimited
