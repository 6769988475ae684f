"""A piece is some rows of a table, whose cells are parsed as the whole column's kind demands."""

import unicodedata
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgtp_launch.data import names
from dgtp_launch.data.columns import cells
from dgtp_launch.data.columns.base import TAG_MARK, Columns, Kind, Words
from dgtp_launch.data.sources.header import PADDING, is_number
from dgtp_launch.spec.errors import InputError

if TYPE_CHECKING:
    from dgtp_launch.data.columns.table import Table


class Piece(Columns):
    noun = "column"
    is_table = True

    def __init__(self, table: "Table", columns: dict[str, Any], rows: range) -> None:
        self._table, self._columns, self.rows = table, columns, rows
        self.origin, self.names = table.origin, list(columns)

    def pieces(self, wanted: Sequence[str]) -> Iterator[Columns]:
        yield self

    def part(self, rows: slice) -> "Piece":
        return Piece(self._table, {name: each[rows] for name, each in self._columns.items()}, self.rows[rows])

    def kind(self, name: str) -> Kind:
        return self._table.kind(name)

    def missing(self, name: str) -> Sequence[str] | None:
        return self._table.missing(name)

    def error(self, problem: str, row: int | None = None) -> InputError:
        return (
            self._table.error(problem) if row is None else self._table.error_in_file(problem, self.rows[row])
        )

    def column(self, name: str) -> Any:
        """As one Arrow array of a plain type."""
        column = self._columns[name]
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
        column = column.storage if isinstance(column.type, pa.BaseExtensionType) else column
        if column.type == pa.binary(16):
            return cells.uuid_text(column)
        is_plain = column.type in (pa.binary(), pa.string()) or not cells.is_text(column.type)
        return column if is_plain else column.cast(pa.large_binary())

    def text(self, name: str) -> Any:
        """Trimmed, and empty where it is null."""
        column = self.column(name)
        if cells.is_list(column.type) and cells.is_text(column.type.value_type):
            column = pc.binary_join(column.cast(pa.list_(pa.string())), TAG_MARK)
        try:
            return pc.utf8_trim(column.cast(pa.large_string()), PADDING).fill_null("")
        except pa.ArrowInvalid:
            row = cells.first_failure(column, lambda some: some.cast(pa.large_string()))
            raise self.error(f"this is not UTF-8 text, in {name}. Save the file as UTF-8.", row) from None
        except pa.ArrowNotImplementedError:
            raise self.error(f"{name} has the type {column.type}. Save it as numbers or text.") from None

    def sample(self, name: str) -> list[str]:
        """Each cell as text, whatever it holds."""
        return [
            (
                cell.decode(errors="replace")
                if isinstance(cell, bytes)
                else ""
                if cell is None
                else str(cell)
            ).strip(PADDING)
            for cell in self.column(name).to_pylist()
        ]

    def words(self, name: str) -> Words:
        coded = self.text(name).dictionary_encode()
        composed = [unicodedata.normalize("NFC", word) for word in coded.dictionary.to_pylist()]
        return Words(coded.indices.to_numpy(), composed)

    def values(self, name: str) -> np.ndarray | Words:
        """Numbers only where those say all that the cells do."""
        column = self.column(name)
        if self.kind(name) == "list" or pa.types.is_decimal(column.type):
            return self.numbers(name)
        is_exact = (
            not cells.has_leading_zeros(column)
            if cells.is_text(column.type)
            else column.type != pa.bool_() or not column.null_count
        )
        numbers = self._plain_numbers(name, column) if is_exact else None
        return self.words(name) if numbers is None else numbers

    def _plain_numbers(self, name: str, column: Any) -> np.ndarray | None:
        """The quick way, for cells that need no tidying."""
        if cells.is_text(column.type):
            column = cells.cast(column, pa.int64(), pa.float64(), pa.bool_())
        if column is None or not cells.is_numeric(column.type) or pa.types.is_decimal(column.type):
            return None
        column = column.cast(pa.uint8()) if column.null_count and column.type == pa.bool_() else column
        return self._without_marks(name, column.to_numpy(zero_copy_only=False))

    def _without_marks(self, name: str, numbers: np.ndarray) -> np.ndarray:
        """A number such as -999 may be the user's way to write none."""
        marks = [float(word) for word in self.missing(name) or () if is_number(word)]
        marks = np.array(marks, numbers.dtype if numbers.dtype.kind == "f" else None).tolist()
        return (
            np.where(gaps, np.nan, numbers) if marks and (gaps := np.isin(numbers, marks)).any() else numbers
        )

    def numbers(self, name: str) -> np.ndarray:
        column, kind, missing = self.column(name), self.kind(name), self.missing(name)
        if kind in ("date", "other"):
            what = "holds dates" if kind == "date" else f"has the type {column.type}"
            raise self.error(f"{name} {what}. Save it as numbers, or leave it out.")
        width = self._table.width(name) if kind == "list" else None
        if kind == "empty" or pa.types.is_null(column.type):
            return np.full((len(column), width) if width else len(column), np.nan)
        if not width and (numbers := self._plain_numbers(name, column)) is not None:
            return numbers
        try:
            if cells.is_list(column.type):
                return self._without_marks(name, cells.list_rows(column, width or 1, missing))
            column = cells.without_gaps(self.text(name), missing)
            may_be_single = names.plain(name) not in names.LISTS
            cells.check_commas(column, self._table.may_have_decimal_commas or may_be_single)
            if may_be_single:
                cells.check_grouping(column)
            return self._without_marks(name, cells.parse_numbers(column, width, missing))
        except cells.BadCell as bad:
            raise self.error(
                f"{name} is {str(column[bad.row].as_py())[:40]!r}, {bad.problem}", bad.row
            ) from None
