"""The rows of a CSV file, however it was saved."""

import csv
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import IO

from dgtp_launch.data.readers import names
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.text import detect_encoding

MAX_CELL_CHARACTERS = 1 << 24
_MAX_TITLE_LINES = 20
_SEPARATORS = ",;\t| "
# Editors leave byte-order marks, hard spaces and end-of-file marks in the middle of joined files.
_PADDING = " \t\r\n\xa0\ufeff\u200b\x1a"


class Table:
    """Finds the header by its `key_columns`, below any title, and with it the separator."""

    def __init__(self, path: Path, key_columns: Sequence[str], separator: str) -> None:
        self.path = path
        self.line = 0
        """Where the latest row ends."""
        csv.field_size_limit(MAX_CELL_CHARACTERS)
        self._header_line, self.separator, self.header = self._find_header(key_columns, separator)

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {problem}")

    def column(self, *wanted: str) -> int | None:
        name = names.find(tuple(map(names.plain, wanted)), self.header)
        if name and sum(names.plain(other) == names.plain(name) for other in self.header) > 1:
            raise InputError(f"{self.path} has two columns named {name}. Keep one.")
        return self.header.index(name) if name else None

    def required_column(self, *wanted: str) -> int:
        if (column := self.column(*wanted)) is None:
            raise names.missing(wanted, self.header, self.path, "column")
        return column

    def rows(self) -> Iterator[list[str]]:
        """Trimmed cells, without empty rows, comments and repeats of the header."""
        width = len(self.header)
        reader = csv.reader(
            self._lines(skip=self._header_line), delimiter=self.separator, skipinitialspace=True
        )
        try:
            for cells in reader:
                self.line = self._header_line + reader.line_num
                row = [cell.strip(_PADDING) for cell in cells]
                if not any(row) or row[:width] == self.header:
                    continue
                if len(row) >= width and not any(row[width:]):
                    yield row
                elif not row[0].startswith("#"):
                    raise self.error(
                        f"this row has {len(row)} cells, and the header has {width}. Check that the row is "
                        'whole, and put a list of numbers in quotes: "0.1,0.2".'
                    )
        except csv.Error as error:
            self.line += 1
            raise self.error(f"this is not CSV ({error}). Check its quotes.") from None

    def _open(self, errors: str) -> IO[str]:
        with self.path.open("rb") as file:
            start = file.read(4)
        if start.startswith((b"\x1f\x8b", b"PK\x03\x04")):
            raise InputError(f"{self.path} is compressed, or is a workbook. Unpack it, or save it as CSV.")
        return self.path.open(encoding=detect_encoding(start), errors=errors)

    def _lines(self, skip: int = 0) -> Iterator[str]:
        try:
            with self._open("strict") as file:
                yield from islice(file, skip, None)
        except UnicodeError:
            with self._open("replace") as file:
                self.line = next((number for number, text in enumerate(file, 1) if "\ufffd" in text), 1)
            raise self.error("this is not UTF-8 text. Save the file as UTF-8.") from None

    def _find_header(self, key_columns: Sequence[str], declared: str) -> tuple[int, str, list[str]]:
        wanted = set(map(names.plain, key_columns))
        lines = [text[:MAX_CELL_CHARACTERS] for text in islice(self._lines(), _MAX_TITLE_LINES)]
        for number, text in enumerate(lines, start=1):
            # numpy.savetxt puts "# " before the header.
            text = text.lstrip("#" + _PADDING.replace("\t", "")).replace("\0", "")
            for separator in declared[:1].strip('"\r\n') + _SEPARATORS:
                cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
                header = [cell.strip(_PADDING) for cell in cells]
                if wanted <= set(map(names.plain, header)) and sum(map(bool, header)) > 1:
                    while not header[-1]:
                        header.pop()
                    return number, separator, header
        found = f"It begins with {lines[0].strip()[:80]!r}" if lines else "It is empty"
        raise InputError(
            f"{self.path} has no header row with {' and '.join(key_columns)}. {found}. "
            "Add the header, or name the columns in meta.yaml."
        )
