"""Numbers, and lists of them, from a column of text."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.meaning.fields import FieldKind
from dgtp_launch.data.readers.tables.header import NUMBER

SAMPLE_ROWS = 1000
_ITEM = rf"(?:{NUMBER}|nan|inf|true|false)"
_SINGLE = rf"^{_ITEM}$"
_LIST = rf"^[\[(]?\s*{_ITEM}(?:[,;\s]+{_ITEM})*[,\s]*[\])]?$"
_DECIMAL_COMMA = r"^-?\d+,\d+$"
_GROUPED = r"^[+-]?[1-9]\d{0,2}(?:[,.' \x{a0}\x{202f}]\d{3})+(?:[.,]\d+)?$"


class BadCell(Exception):
    """`problem` follows the column's name and the cell's text."""

    def __init__(self, row: int, problem: str) -> None:
        self.row, self.problem = row, problem


def first_failure(cells: Any, convert: Callable[[Any], object]) -> int:
    """Arrow does not say which cell it could not convert, so halve the column until one is left."""
    start, stop = 0, len(cells)
    while stop - start > 1:
        middle = (start + stop) // 2
        try:
            convert(cells[start:middle])
            start = middle
        except pa.ArrowInvalid:
            stop = middle
    return start


def without_gaps(text: Any) -> Any:
    """With null for each way to write that there is no value."""
    short = pc.utf8_slice_codeunits(text, 0, 12)
    return pc.if_else(pc.is_in(pc.utf8_lower(short), pa.array(names.NO_LABEL)), None, text)


def kind_of(sample: Any) -> FieldKind:
    """By most of the cells, so that a slip in a column of numbers is an error and not a category."""
    cells = pc.replace_substring(pc.utf8_lower(sample), "\u2212", "-")
    single, listed = (
        pc.sum(pc.match_substring_regex(cells, form)).as_py() for form in (_SINGLE, f"{_LIST}|{_GROUPED}")
    )
    if 2 * listed <= len(cells):
        return "text"
    return "number" if 2 * single > listed else "list"


def check_commas(text: Any, may_be_decimal: bool) -> None:
    """Refuse `0,5` where it could be a half, and `0,5, 1,5` anywhere."""
    sample = text[:SAMPLE_ROWS]
    spaced, commas = pc.count_substring(sample, ", "), pc.count_substring(pc.utf8_rtrim(sample, ",]) "), ",")
    two_kinds = pc.and_(pc.greater(spaced, 0), pc.less(spaced, commas))
    doubtful = pc.and_not(two_kinds, pc.match_substring(sample, "."))
    if may_be_decimal:
        doubtful = pc.or_(doubtful, pc.match_substring_regex(sample, _DECIMAL_COMMA))
    if (row := pc.index(doubtful, True).as_py()) >= 0:
        raise BadCell(
            row, "where a comma could be a decimal mark. Write decimals with a point, and lists as [1, 2]."
        )


def check_grouping(text: Any) -> None:
    """Refuse a column of numbers such as `1,000.5`, which would pass for lists."""
    sample = without_gaps(text[:SAMPLE_ROWS])
    single, grouped = (pc.match_substring_regex(sample, form) for form in (_SINGLE, _GROUPED))
    row = pc.index(pc.and_not(grouped, single), True).as_py()
    if row >= 0 and pc.all(pc.or_(single, grouped)).as_py():
        raise BadCell(row, "which may have marks between its thousands. Write 1000.5, and lists as [1, 2].")


def _floats(text: Any) -> Any:
    try:
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        text = pc.utf8_lower(without_gaps(pc.utf8_trim_whitespace(text)))
        for written, meant in (("\u2212", "-"), ("true", "1"), ("false", "0")):
            text = pc.replace_substring(text, written, meant)
        return text.cast(pa.float64())


def _lists(text: Any) -> Any:
    inner = pc.utf8_rtrim(pc.utf8_trim(text, "[]() \r\n"), ",")
    if pc.any(pc.match_substring(inner, ",")).as_py():
        return pc.split_pattern(inner, ",")
    return pc.utf8_split_whitespace(pc.replace_substring(inner, ";", " "))


def _items(lists: Any) -> Any:
    items = pc.list_flatten(lists)
    if pa.types.is_string(items.type):
        return _floats(pc.ascii_trim_whitespace(items))
    return items if pa.types.is_floating(items.type) else items.cast(pa.float64(), safe=False)


def parse_numbers(text: Any, kind: FieldKind) -> np.ndarray:
    """[rows] or [rows, width], with NaN for what is missing."""
    if kind != "list":
        with suppress(pa.ArrowInvalid):
            return _floats(text).to_numpy()
    lists = _lists(without_gaps(text))
    try:
        return list_rows(lists)
    except pa.ArrowInvalid:
        raise BadCell(
            first_failure(lists, _items),
            "which is not a number or a list of numbers. "
            'Write numbers with a decimal point, as in 3 or "0.1,0.2".',
        ) from None


def list_rows(lists: Any) -> np.ndarray:
    items = _items(lists).to_numpy()
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    present = lengths > 0
    width = int(lengths[present.argmax()])
    if (wrong := present & (lengths != width)).any():
        row = int(wrong.argmax())
        problem = f"which has {lengths[row]} values, where earlier rows have {width}."
        raise BadCell(row, f"{problem} Give every node the same number.")
    if present.all():
        return items.reshape(-1, width)
    rows = np.full((len(lengths), max(width, 1)), np.nan, dtype=items.dtype)
    rows[present] = items.reshape(-1, max(width, 1))
    return rows
