"""Finding a text table's separator and header in its first lines."""

import csv
import re
from dataclasses import dataclass, replace
from itertools import islice

from dgtp_launch.data.sources.base import Expected

# Editors leave byte-order marks, hard spaces and end-of-file marks in the middle of joined files.
PADDING = " \t\r\n\xa0\ufeff\u200b\x1a"
NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_SEPARATORS = "\t;|, "
_ROWS_COMPARED = 5
_SPREADSHEET_ERRORS = ("#DIV/0!", "#N/A", "#REF!", "#VALUE!", "#NAME?", "#NUM!")


@dataclass(frozen=True)
class Header:
    separator: str
    names: list[str]
    lines_before_data: int
    written: bool
    """False where the file has none, and `names` only number the columns."""


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(NUMBER, cell))


def is_comment(line: str) -> bool:
    line = line.lstrip(PADDING)
    return line.startswith(("#", "%", "```")) and not line.startswith(_SPREADSHEET_ERRORS)


def spaced(line: str) -> str:
    """For a table whose cells are set apart by any run of blanks."""
    return line.replace("\t", " ").strip(PADDING)


def _cells(line: str, separator: str) -> list[str]:
    line = spaced(line) if separator == " " else line.rstrip("\r\n")
    try:
        cells = next(csv.reader([line.replace("\0", "")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip(PADDING) for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]


def _uncommented(line: str) -> str:
    """numpy.savetxt and SNAP put `# ` before the header."""
    return line.lstrip("#%" + PADDING.replace("\t", ""))


def find_header(lines: list[str], expected: Expected) -> Header | None:
    """None if the lines hold no table."""
    if expected.first_row == "counts":
        counts = next((n for n, line in enumerate(lines) if line.strip(PADDING) and not is_comment(line)), 0)
        found = find_header(lines[counts + 1 :], replace(expected, first_row="data"))
        return found and replace(found, lines_before_data=counts + 1 + found.lines_before_data)
    separators = expected.separator or dict.fromkeys(
        expected.likely_separator[:1].strip('"\r\n,') + _SEPARATORS
    )

    def is_data(cells: list[str]) -> bool:
        return expected.is_data(cells) if expected.first_row is None else expected.first_row == "data"

    def is_row(line: str) -> bool:
        """A node's id may begin with #, as a hashtag does."""
        if is_comment(line):
            return any(expected.is_data(_cells(line, separator)[:1] or [""]) for separator in separators)
        return bool(line.strip(PADDING + ",;|"))

    rows = [number for number, line in enumerate(lines) if is_row(line)]

    def fits(width: int, number: int, separator: str) -> bool:
        """Whether most rows below have that many cells."""
        below = [_cells(lines[n], separator) for n in islice((n for n in rows if n > number), _ROWS_COMPARED)]
        return 2 * sum(len(_trimmed(cells)) <= width <= len(cells) for cells in below) >= len(below)

    def fits_loosely(width: int, number: int, separator: str) -> bool:
        """Some programs leave out a row's empty last cells."""
        below = [_cells(lines[n], separator) for n in rows if n > number]
        return separator != " " and all(1 < len(cells) <= width for cells in below)

    misfit = None
    for number, line in enumerate(lines if expected.first_row != "data" else ()):
        for separator in separators:
            cells = _trimmed(_cells(_uncommented(line), separator))
            if sum(map(bool, cells)) > 1 and expected.is_header(cells):
                header = Header(separator, cells, number + 1, written=True)
                # A sentence in a comment may hold a header's words. The true header comes after it.
                true_one_follows = is_comment(line) and any(
                    expected.is_header(_cells(lines[n], separator)) for n in rows[:1] if n > number
                )
                if fits(len(cells), number, separator) and not true_one_follows:
                    return header
                misfit = misfit or (None if is_comment(line) or separator == " " else header)
    if misfit or not rows:
        return misfit

    starts = ((n, s, _trimmed(_cells(lines[n], s))) for n in rows[:20] for s in separators)
    single = rows[0], (only := expected.separator or ","), _trimmed(_cells(lines[rows[0]], only))
    number, separator, cells = next(
        (
            (n, s, cells)
            for n, s, cells in starts
            if sum(map(bool, cells)) > 1
            and (
                fits(len(cells), n, s)
                or fits_loosely(len(cells), n, s)
                or (s != " " and expected.is_data(cells))
            )
        ),
        single,
    )
    # Only a title may be passed over, never a row.
    if (
        number != rows[0]
        and expected.first_row != "header"
        and expected.is_data(first := _trimmed(_cells(lines[rows[0]], separator)))
    ):
        number, cells = rows[0], first
    if not cells:
        return None
    if not is_data(cells):
        return Header(separator, cells, number + 1, written=True)
    return Header(separator, [f"column {place + 1}" for place in range(len(cells))], number, written=False)
