"""A table of any format is read piece by piece, so that no more than a few of its columns are ever whole."""

import errno
import mmap
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgtp_launch.data import names, scratch
from dgtp_launch.data.columns import cells
from dgtp_launch.data.columns.base import TAG_MARK, Columns, Kind, Words
from dgtp_launch.data.columns.piece import Piece
from dgtp_launch.data.sources import compression, open_table
from dgtp_launch.data.sources.base import ANYTHING, FIRST_ROWS, Expected, TableFile
from dgtp_launch.spec.errors import InputError


class Table(Columns):
    noun = "column"
    is_table = True

    def __init__(self, source: Path | TableFile, expected: Expected = ANYTHING) -> None:
        self.path = source if isinstance(source, Path) else source.path
        self.origin, self._missing = str(self.path), expected.missing
        with self._explaining_damage():
            self.file = open_table(source, expected) if isinstance(source, Path) else source
        self.has_header = self.file.first_row in (None, "header")
        # Spreadsheets switch to semicolons where the comma is the decimal mark.
        self.may_have_decimal_commas = self.file.separator == ";" != expected.likely_separator
        self.repeated: dict[str, str] = {}
        self._places: dict[str, int] = {}
        for place, written in enumerate(self.file.names):
            name = written = written.encode(errors="surrogateescape").decode(errors="replace")
            if name in self._places or (
                names.plain(name) in names.LISTS and name.lower() in map(str.lower, self._places)
            ):
                self.repeated[name := f"{written} ({place + 1})".strip()] = written
            self._places[name] = place
        self.names = list(self._places)
        self._own_missing: dict[str, Sequence[str]] = {}
        self._surveys: dict[str, tuple[Kind, int]] = {}
        self._kept: list[Any] | None = None
        self._file: IO[bytes] | None = None

    @contextmanager
    def _explaining_damage(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, LookupError, pa.ArrowException) as error:
            if isinstance(error, MemoryError) or getattr(error, "errno", None) in (
                errno.ENOSPC,
                errno.EDQUOT,
            ):
                raise
            raise compression.damaged(self.path, error) from None

    @cached_property
    def rows(self) -> int:
        """To count them, a format that must be parsed whole is, and its batches are kept for later passes."""
        if self.file.rows is not None:
            return self.file.rows
        kept, rows, size = [], 0, 0
        for batch in self._batches(range(len(self.names))):
            rows, size = rows + len(batch), size + batch.get_total_buffer_size()
            kept.append(batch if size <= scratch.IN_MEMORY_BYTES else self._stored(batch))
            scratch.tell(f"{self.path.name}, {rows:,} rows")
        self._kept = kept
        return rows

    def _stored(self, batch: Any) -> tuple[int, int]:
        """Where the batch then lies in a temporary file."""
        file = self._file = self._file or scratch.new_file()
        start = file.seek(-file.tell() % mmap.ALLOCATIONGRANULARITY, 1)
        with pa.ipc.new_stream(file, batch.schema) as writer:
            writer.write_table(batch)
        file.flush()
        return start, file.tell() - start

    def _batches(self, places: Sequence[int], most_rows: int | None = None) -> Iterator[Any]:
        for batch in self._kept or ():
            if isinstance(batch, tuple) and self._file:
                content = mmap.mmap(self._file.fileno(), batch[1], access=mmap.ACCESS_READ, offset=batch[0])
                batch = pa.ipc.open_stream(pa.py_buffer(content)).read_all()
            yield batch.select(places)
        if self._kept is None:
            with self._explaining_damage():
                yield from filter(len, self.file.batches(places, most_rows))

    def pieces(self, wanted: Sequence[str], most_rows: int | None = None) -> Iterator[Piece]:
        """With `most_rows`, the first rows only."""
        done, wanted = 0, list(dict.fromkeys(wanted))
        with closing(self._batches([self._places[name] for name in wanted], most_rows)) as batches:  # type: ignore[type-var]
            for batch in batches:
                batch = batch[: most_rows - done] if most_rows else batch
                yield Piece(
                    self, dict(zip(wanted, batch.columns, strict=True)), range(done, done + len(batch))
                )
                if (done := done + len(batch)) == most_rows:
                    return
                scratch.tell(f"{self.path.name}, {done:,} rows")

    @cached_property
    def head(self) -> Piece:
        """The first rows of every column."""
        empty = Piece(self, dict.fromkeys(self.names, pa.chunked_array([], pa.string())), range(0))
        return next(self.pieces(self.names, FIRST_ROWS), empty)

    def sample(self, wanted: Sequence[str], rows: int) -> list[list[str]]:
        """The first cells of some columns, as text."""
        pieces = (
            [self.head.part(slice(rows))] if rows <= len(self.head.rows) else list(self.pieces(wanted, rows))
        )
        return [[cell for piece in pieces for cell in piece.sample(name)] for name in wanted]

    def declare_missing(self, name: str, spellings: Sequence[str]) -> None:
        self._own_missing[name] = spellings
        self._surveys.pop(name, None)

    def missing(self, name: str) -> Sequence[str] | None:
        return self._own_missing.get(name, self._missing)

    def error(self, problem: str, row: int | None = None) -> InputError:
        if row is None:
            return InputError(f"{self.path}: {problem}")
        return self.error_in_file(problem, row if self.order is None else int(self.order[row]))

    def error_in_file(self, problem: str, row: int) -> InputError:
        return InputError(f"{self.file.place_of(row)}: {problem}")

    def kind(self, name: str) -> Kind:
        if name not in self._surveys:
            found = self._survey(self.head, name)
            later = filter(None, (self._survey(piece, name) for piece in self.pieces([name])))
            self._surveys[name] = found or next(later, ("empty", 1))
        return self._surveys[name][0]

    def width(self, name: str) -> int:
        """How many numbers the first of a column's lists has."""
        return self._surveys[name][1] if self.kind(name) == "list" else 1

    def _survey(self, piece: Piece, name: str) -> tuple[Kind, int] | None:
        """A column's kind and width, by its first values. None if the piece has none."""
        column, missing = piece.column(name).drop_null(), self.missing(name)
        if len(column) == 0:
            return None
        if cells.is_list(column.type):
            width = next(filter(None, pc.list_value_length(column).to_pylist()), 0)
            return ("list" if cells.is_numeric(column.type.value_type) else "other", width) if width else None
        if not cells.is_text(column.type):
            return "number" if cells.is_numeric(column.type) else "date" if pa.types.is_temporal(
                column.type
            ) else "other", 1
        if (numbers := cells.cast(column, pa.float64())) is not None:
            return None if pc.all(pc.is_nan(numbers)).as_py() else ("number", 1)
        for start in range(0, len(piece.rows), cells.SAMPLE_ROWS):
            sample = pa.array(
                piece.part(slice(start, start + cells.SAMPLE_ROWS)).sample(name), pa.large_string()
            )
            if len(sample := cells.without_gaps(sample, missing).drop_null()):
                kind = cells.kind_of(sample)
                return kind, len(cells.as_lists(sample)[0]) if kind == "list" else 1
        return None

    def _different(self, name: str, most: int, as_tags: bool) -> tuple[int, int, bool]:
        found, rows, has_marks = pa.array([], pa.large_binary()), 0, False
        for piece in self.pieces([name]):
            column = piece.column(name)
            raw = (column if cells.is_text(column.type) else piece.text(name)).cast(pa.large_binary())
            present = raw.filter(pc.greater(pc.binary_length(raw), 0))
            rows, present = rows + len(present), pc.unique(present)
            if as_tags and pc.any(pc.match_substring(present, TAG_MARK)).as_py():
                has_marks, present = True, pc.list_flatten(pc.split_pattern(present, TAG_MARK))
            if len(found := pc.unique(pa.concat_arrays([found, present]))) > most:
                break
        return len(found), rows, has_marks

    def variety(self, name: str, most: int = 100_000) -> tuple[int, int]:
        return self._different(name, most, as_tags=False)[:2]

    def tags(self, name: str, most: int) -> int:
        different, _, has_marks = self._different(name, most, as_tags=True)
        return different * has_marks

    def _whole(self, pieces: list[np.ndarray]) -> np.ndarray:
        rows = np.concatenate(pieces) if pieces else np.empty(0, np.int32)
        return rows if self.order is None else rows[self.order]

    def numbers(self, name: str) -> np.ndarray:
        return self._whole([piece.numbers(name) for piece in self.pieces([name])])

    def values(self, name: str) -> np.ndarray | Words:
        found = []
        for piece in self.pieces([name]):
            if isinstance(values := piece.values(name), Words):
                return self.words(name)
            found.append(values)
        return self._whole(found)

    def words(self, name: str) -> Words:
        known: dict[str, int] = {}
        codes = [piece.words(name).numbered(known) for piece in self.pieces([name])]
        return Words(self._whole(codes), list(known))
