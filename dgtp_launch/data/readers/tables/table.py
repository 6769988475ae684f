"""A table's columns as `Fields`, from CSV, TSV or Parquet."""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.meaning.fields import TAG_MARK, FieldKind, Fields, Words
from dgtp_launch.data.readers.tables import cells
from dgtp_launch.data.readers.tables.header import PADDING, Expected
from dgtp_launch.data.readers.tables.text_file import TextFile
from dgtp_launch.data.room import require_memory
from dgtp_launch.spec.errors import InputError

_USUAL_LISTS = (*names.FEATURES, *names.MATRIX_FEATURES, *names.LABELS, "y")


def is_numeric(kind: Any) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _is_list(kind: Any) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


class Table(Fields):
    """The names are known at once, and the cells after `load`."""

    noun = "column"
    is_table = True

    def __init__(self, path: Path, expected: Expected) -> None:
        self.path, self.origin, self._expected = path, str(path), expected
        self.order: np.ndarray | None = None
        """The file's row for each node, where the two orders differ."""
        self._kinds: dict[str, FieldKind] = {}
        with self._explaining_damage():
            with path.open("rb") as file:
                self._file = None if file.read(4) == b"PAR1" else TextFile(path, expected)
            written = self._file.header.names if self._file else pyarrow.parquet.read_schema(path).names
        self.names = [name.encode(errors="surrogateescape").decode(errors="replace") for name in written]
        self.has_header = self._file is None or self._file.header.written
        self._places = {name: place for place, name in reversed(list(enumerate(self.names)))}
        self._counts = Counter(
            name.lower() if names.plain(name) in _USUAL_LISTS else name for name in self.names
        )

    @contextmanager
    def _explaining_damage(self) -> Iterator[None]:
        try:
            yield
        except (OSError, UnicodeError, pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            reason = getattr(error, "strerror", None) or str(error).partition("\n")[0][:200]
            raise InputError(f"Cannot read {self.path}: {reason}. Check that the file is whole.") from None

    def load(self, types: Mapping[str, Any]) -> None:
        """`types` are wishes, for a text file's columns whose type should not be guessed."""
        with self._explaining_damage():
            if self._file:
                self._table = self._file.read({self._places[name]: kind for name, kind in types.items()})
            else:
                with pyarrow.parquet.ParquetFile(self.path) as file:
                    size = file.metadata.num_rows * file.metadata.num_columns * 8
                    require_memory(size, f"Reading {self.path}")
                    self._table = file.read()
        self.rows: int = self._table.num_rows

    def prefer_integers(self, name: str) -> None:
        """They are much faster than text. A column stays text if they would change a cell, as 007."""
        if pa.types.is_binary((column := self.column(name)).type):
            with suppress(pa.ArrowInvalid):
                text = column.cast(pa.string())
                if (numbers := text.cast(pa.int64())).cast(pa.string()).equals(text):
                    self._table = self._table.set_column(self._places[name], name, numbers)

    def sample(self, wanted: list[str], rows: int) -> list[list[str]]:
        """Before `load`: the first cells of some columns, as text."""
        with self._explaining_damage():
            if self._file:
                first = self._file.first_rows(rows)
                return [[row[self._places[name]] for row in first] for name in wanted]
            with pyarrow.parquet.ParquetFile(self.path) as file:
                batch = next(file.iter_batches(rows, columns=wanted), None)
        if batch is None:
            return [[] for _ in wanted]
        columns = [batch.column(batch.schema.names.index(name)).to_pylist() for name in wanted]
        return [["" if cell is None else str(cell) for cell in column] for column in columns]

    def release(self) -> None:
        """Give the cells' memory back."""
        del self._table
        pa.default_memory_pool().release_unused()

    def column(self, name: str) -> Any:
        """In the file's order."""
        if max(self._counts[name], self._counts[name.lower()]) > 1:
            raise InputError(f"{self.path} has two columns named {name}. Keep one.")
        return self._plain_column(name)

    def _plain_column(self, name: str) -> Any:
        column = self._table.column(self._places[name])
        return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column

    def text(self, name: str) -> Any:
        """Trimmed, in the file's order."""
        column = self.column(name)
        try:
            return pc.utf8_trim(column.cast(pa.string()), PADDING).fill_null("")
        except pa.ArrowInvalid:
            row = cells.first_failure(column, lambda piece: piece.cast(pa.string()))
            raise self.error_in_file(
                f"this is not UTF-8 text, in {name}. Save the file as UTF-8.", row
            ) from None
        except pa.ArrowNotImplementedError:
            raise self.error(f"{name} has the type {column.type}. Save it as numbers or text.") from None

    def arranged(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.order is None else rows[self.order]

    def error(self, problem: str, row: int | None = None) -> InputError:
        if row is None:
            return InputError(f"{self.path}: {problem}")
        return self.error_in_file(problem, row if self.order is None else int(self.order[row]))

    def error_in_file(self, problem: str, row: int) -> InputError:
        line = self._file.line_of(row) if self._file else None
        return InputError(f"{self.path}, {f'line {line}' if line else f'row {row + 1}'}: {problem}")

    def kind(self, name: str) -> FieldKind:
        if name not in self._kinds:
            self._kinds[name] = self._kind(self._plain_column(name))
        return self._kinds[name]

    def _kind(self, column: Any) -> FieldKind:
        kind = column.type
        if column.null_count == len(column):
            return "empty"
        if is_numeric(kind) or pa.types.is_boolean(kind):
            return "number"
        if _is_list(kind):
            return "list" if is_numeric(kind.value_type) or pa.types.is_boolean(kind.value_type) else "other"
        if not any(word in str(kind) for word in ("string", "binary")) or pa.types.is_nested(kind):
            return "other"
        for start in range(0, len(column), cells.SAMPLE_ROWS):
            raw = column[start : start + cells.SAMPLE_ROWS].cast(pa.binary()).drop_null().to_pylist()
            sample = pa.array([cell.decode(errors="replace").strip(PADDING) for cell in raw], pa.string())
            if len(sample := cells.without_gaps(sample).drop_null()):
                return cells.kind_of(sample)
        return "empty"

    def variety(self, name: str) -> tuple[int, int]:
        column = self._plain_column(name)
        if self.kind(name) != "text":
            return super().variety(name)
        raw = column.cast(pa.binary())
        present = raw.filter(pc.greater(pc.binary_length(raw), 0))
        return pc.count_distinct(present).as_py(), len(present)

    def tags(self, name: str) -> int:
        cells = pc.unique(self._plain_column(name).cast(pa.binary())).drop_null()
        if not pc.any(pc.match_substring(cells, TAG_MARK)).as_py():
            return 0
        return int(pc.count_distinct(pc.list_flatten(pc.split_pattern(cells, TAG_MARK))).as_py())

    def values(self, name: str) -> np.ndarray | Words:
        column = self.column(name)
        if pa.types.is_boolean(column.type) and not column.null_count:
            return self.arranged(column.to_numpy())
        exact = is_numeric(column.type) or self.kind(name) == "list"
        return self.numbers(name) if exact else self.words(name)

    def words(self, name: str) -> Words:
        text = self.text(name)
        words = pc.unique(text)
        composed = [unicodedata.normalize("NFC", word) for word in words.to_pylist()]
        return Words(self.arranged(pc.index_in(text, words).to_numpy()), composed)

    def numbers(self, name: str) -> np.ndarray:
        column = self.column(name)
        column = column.cast(pa.uint8()) if pa.types.is_boolean(column.type) else column
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            return self.arranged(column.to_numpy())
        if self.kind(name) == "other":
            raise self.error(f"{name} has the type {column.type}. Save it as numbers, or leave it out.")
        if self.kind(name) == "empty":
            return np.full(self.rows, np.nan)
        try:
            if _is_list(column.type):
                return self.arranged(cells.list_rows(column))
            column = self.text(name)
            # Spreadsheets switch to semicolons where the comma is the decimal mark.
            semicolons = self._file and self._file.header.separator == ";" != self._expected.separator
            may_be_single = names.plain(name) not in _USUAL_LISTS
            cells.check_commas(column, bool(semicolons) or may_be_single)
            if may_be_single:
                cells.check_grouping(column)
            return self.arranged(cells.parse_numbers(column, self.kind(name)))
        except cells.BadCell as bad:
            cell = str(column[bad.row].as_py())[:40]
            raise self.error_in_file(f"{name} is {cell!r}, {bad.problem}", bad.row) from None
