"""Numbers, and lists of them, are parsed here from a batch of cells."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgtp_launch.data import names
from dgtp_launch.data.columns.base import Kind
from dgtp_launch.data.sources.header import NUMBER

SAMPLE_ROWS = 1000
_ITEM = rf"(?:{NUMBER}|nan|inf|true|false)"
_SINGLE = rf"^{_ITEM}$"
_LIST = rf"^[\[(]?\s*{_ITEM}(?:[,;\s]+{_ITEM})*[,\s]*[\])]?$"
_DECIMAL_COMMA = r"^-?\d+,\d+$"
DATE = r"^\d{4}-\d\d-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?(Z|[+-]\d\d(:?\d\d)?)?)?$|^\d\d:\d\d(:\d\d)?$"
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


def is_text(kind: Any) -> bool:
    return any(word in str(kind) for word in ("string", "binary")) and not pa.types.is_nested(kind)


def is_numeric(kind: Any) -> bool:
    return any(
        test(kind)
        for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    )


def is_list(kind: Any) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def cast(cells: Any, *kinds: Any) -> Any:
    """As the first type that takes every cell, or None. Failing is slow, so a few cells go first."""
    for kind in kinds:
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            cells[:16].cast(kind)
            return cells.cast(kind)
    return None


def has_leading_zeros(text: Any) -> bool:
    zeros = text.filter(pc.less(text, pa.scalar("1", text.type)))  # Signs and 0 sort before 1.
    return bool(len(zeros) and pc.any(pc.match_substring_regex(zeros, r"^(\+|-0|0[^.])")).as_py())


def plain_integers(text: Any) -> Any:
    """None if whole numbers would change a cell, as they would 007."""
    numbers = cast(text, pa.int64())
    return None if numbers is None or has_leading_zeros(text) else numbers


def without_gaps(text: Any, missing: Sequence[str] | None) -> Any:
    """With null for each way to write that there is no value."""
    if missing is not None:
        return pc.if_else(pc.is_in(text, pa.array(["", *missing])), None, text)
    short = pc.utf8_slice_codeunits(text, 0, 12)
    return pc.if_else(pc.is_in(pc.utf8_lower(short), pa.array(names.NO_LABEL)), None, text)


def kind_of(sample: Any) -> Kind:
    """By most of the cells, so that a slip in a column of numbers is an error and not a category."""
    if pc.all(pc.match_substring_regex(sample, DATE)).as_py():
        return "date"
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
    sample = text[:SAMPLE_ROWS]
    single, grouped = (pc.match_substring_regex(sample, form) for form in (_SINGLE, _GROUPED))
    row = pc.index(pc.and_not(grouped, single), True).as_py()
    if row >= 0 and pc.all(pc.or_(single, grouped)).as_py():
        raise BadCell(row, "which may have marks between its thousands. Write 1000.5, and lists as [1, 2].")


def _floats(text: Any, missing: Sequence[str] | None) -> Any:
    if (numbers := cast(text, pa.float64())) is not None:
        return numbers
    text = pc.utf8_lower(without_gaps(pc.utf8_trim_whitespace(text), missing))
    for written, meant in (("\u2212", "-"), ("true", "1"), ("false", "0")):
        text = pc.replace_substring(text, written, meant)
    return text.cast(pa.float64())


def as_lists(text: Any) -> Any:
    inner = pc.utf8_rtrim(pc.utf8_trim(text, "[]() \r\n"), ",")
    if pc.any(pc.match_substring(inner, ",")).as_py():
        return pc.split_pattern(inner, ",")
    return pc.utf8_split_whitespace(pc.replace_substring(inner, ";", " "))


def _items(lists: Any, missing: Sequence[str] | None) -> Any:
    items = pc.list_flatten(lists)
    if is_text(items.type):
        return _floats(pc.ascii_trim_whitespace(items), missing)
    return items if pa.types.is_floating(items.type) else items.cast(pa.float64(), safe=False)


def parse_numbers(text: Any, width: int | None, missing: Sequence[str] | None) -> np.ndarray:
    """[rows], or [rows, width] for lists, with NaN for what is missing."""
    if width is None:
        with suppress(pa.ArrowInvalid):
            return _floats(text, missing).to_numpy(zero_copy_only=False)
    lists = as_lists(text)
    try:
        rows = list_rows(lists, width or 1, missing)
    except pa.ArrowInvalid:
        raise BadCell(
            first_failure(lists, lambda some: _items(some, missing)),
            "which is not a number or a list of numbers. Write numbers with a decimal point, as in 3 or "
            '"0.1,0.2"; or name it with --missing, if it means that there is none.',
        ) from None
    return rows if width else rows[:, 0]


def list_rows(lists: Any, width: int, missing: Sequence[str] | None) -> np.ndarray:
    items = _items(lists, missing).to_numpy(zero_copy_only=False)
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    present = lengths > 0
    if (wrong := present & (lengths != width)).any():
        row = int(wrong.argmax())
        problem = f"which has {lengths[row]} values, where earlier rows have {width}."
        raise BadCell(row, f"{problem} Give every row the same number.")
    if present.all():
        return items.reshape(-1, width)
    rows = np.full((len(lengths), width), np.nan, dtype=items.dtype)
    rows[present] = items.reshape(-1, width)
    return rows


def uuid_text(cells: Any) -> Any:
    """16 bytes each, as everybody writes them."""
    raw = np.frombuffer(cells.buffers()[1], np.uint8)[16 * cells.offset :][: 16 * len(cells)].tobytes()
    digits = np.frombuffer(raw.hex().encode(), np.uint8).reshape(-1, 32)
    text = np.ascontiguousarray(np.insert(digits, [8, 12, 16, 20], ord("-"), axis=1)).view("S36").ravel()
    return pa.array(text, mask=cells.is_null().to_numpy(zero_copy_only=False)).cast(pa.string())
