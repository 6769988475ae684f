"""A column of times, as people write them, becomes 64-bit integers in `TICKS`."""

import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgtp_launch.data import scratch
from dgtp_launch.data.columns import cells
from dgtp_launch.data.columns.base import Columns
from dgtp_launch.data.columns.piece import Piece
from dgtp_launch.data.columns.table import Table
from dgtp_launch.spec.data.types import NEVER, TICKS
from dgtp_launch.spec.errors import InputError, suggestion

_PER_SECOND = {"seconds": 1, "milliseconds": 10**3, "microseconds": 10**6, "nanoseconds": 10**9}
_OF_NUMBERS = ("number", "yyyymmdd", *_PER_SECOND)
_OF_TEXT = ("dates", "day-first", "month-first")
# Seconds from 1973 to the year 5138. A thousand times that are milliseconds, and so on.
_EPOCH_FROM = 10**8
_YEAR_LAST = r"^(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)[-/.](?P<year>\d{4})(?P<rest>.*)$"
_ZONE = r"[T ]\d\d?:.*(Z|UTC|GMT|[+-]\d)"
_FIX = "--time-format, or time_format in the schema"


class Times(NamedTuple):
    values: np.ndarray
    format: str
    warning: str = ""

    @property
    def is_calendar(self) -> bool:
        return self.format != "number"


def read_times(columns: Columns, name: str, stated: str | None = None) -> Times:
    """In the nodes' order. A `stated` format counts only if it is for cells of the column's kind."""
    known = (*_OF_NUMBERS, *_OF_TEXT)
    if stated and "%" not in stated and (stated := stated.strip().lower()) not in known:
        raise InputError(
            f"{stated} is no time format. Give a pattern such as %d/%m/%y. Or: {suggestion(stated, known)}"
        )
    zones: set[bool] = set()
    ticks: Callable[[Any], np.ndarray]
    if not isinstance(columns, Table) or (_holds_numbers(columns, name) and "%" not in (stated or "")):
        found = stated if stated in _OF_NUMBERS else _format_of_numbers(columns, name)
        ticks = lambda piece: _from_numbers(piece, name, found)  # noqa: E731
    else:
        found = stated if stated and stated not in (*_OF_NUMBERS, "dates") else _format_of_text(columns, name)
        ticks = lambda piece: _from_text(piece, name, found, zones)  # noqa: E731
    values = scratch.collected(map(ticks, columns.pieces([name])), np.int64)
    mixed = f"Some times in {name} have a zone and others have none. Those are taken as UTC."
    return Times(values if columns.order is None else values[columns.order], found, mixed * (len(zones) > 1))


def moment(text: str, is_calendar: bool) -> int | None:
    """One time that the user typed. None if it is none."""
    try:
        number = float(text)
    except ValueError:
        return _parsed(text) if is_calendar and not re.match(_YEAR_LAST, text) else None
    if is_calendar and abs(number) < _EPOCH_FROM:
        return _parsed(text)  # a year, or 20240331
    ticks = number * TICKS / (_PER_SECOND[_unit(abs(number))] if is_calendar else 1)
    return round(ticks) if abs(ticks) < NEVER else None


def written(time: int, is_calendar: bool) -> str:
    if not is_calendar:
        return f"{time / TICKS:.12g}"
    return str(np.datetime64(time // TICKS, "s")).replace("T", " ").removesuffix(" 00:00:00")


def _holds_numbers(table: Table, name: str) -> bool:
    return table.kind(name) == "number" and not any(
        re.match(_YEAR_LAST, c) for c in table.sample([name], 9)[0]
    )


def _numbers(piece: Columns, name: str) -> np.ndarray:
    values = piece.numbers(name)
    if values.dtype.kind == "M":
        values = np.where(np.isnat(values), np.nan, values.astype("datetime64[us]").astype(np.int64))
    if values.dtype.kind not in "iuf" or values.size != len(values):
        raise piece.error(f"{name} does not hold one time for each row. Name another with --time.")
    if values.dtype.kind == "f" and (gaps := ~np.isfinite(values)).any():
        raise _lacking(piece, name, int(gaps.argmax()))
    return values.ravel()


def _lacking(piece: Columns, name: str, row: int) -> InputError:
    return piece.error(f"{name} has no time here, and each row needs one. Fill it, or remove the row.", row)


def _unit(largest: float) -> str:
    return next((u for u, per in _PER_SECOND.items() if largest < 1000 * _EPOCH_FROM * per), "nanoseconds")


def _format_of_numbers(columns: Columns, name: str) -> str:
    largest, are_days = 0.0, True
    for piece in columns.pieces([name]):
        values = _numbers(piece, name).astype(np.float64)
        largest = max(largest, float(np.abs(values).max(initial=0)))
        are_days = are_days and bool(_are_days(values).all())
    if largest < _EPOCH_FROM:
        return "yyyymmdd" if are_days and largest else "number"
    unit = _unit(largest)
    # 20240331183000 would be milliseconds in the year 2611.
    if largest / _PER_SECOND[unit] > 50 * _EPOCH_FROM:
        raise columns.error(
            f"{name} has numbers such as {largest:.0f}, which are no seconds or milliseconds since 1970. Say "
            f"what they are with {_FIX}: a pattern such as %Y%m%d%H%M%S, or number."
        )
    return unit


def _are_days(values: np.ndarray) -> np.ndarray:
    year, month, day = values // 10_000, values // 100 % 100, values % 100
    return (abs(year - 2000) <= 300) & (abs(month - 6.5) < 6) & (abs(day - 16) <= 15) & (values % 1 == 0)


def _from_numbers(piece: Columns, name: str, found: str) -> np.ndarray:
    values = _numbers(piece, name)
    if found == "yyyymmdd":
        days, places = np.unique(values, return_inverse=True)
        return _each_parsed(piece, name, [f"{day:.0f}" for day in days], places, "%Y%m%d")
    per_unit = _PER_SECOND.get(found, 1)
    if (far := np.abs(values.astype(np.float64)) / per_unit * TICKS >= NEVER).any():
        problem = f"{name} is too large for the time format {found}. Choose another with {_FIX}."
        raise piece.error(problem, int(far.argmax()))
    if values.dtype.kind == "f":
        return np.rint(values.astype(np.float64) * (TICKS / per_unit)).astype(np.int64)
    values = values.astype(np.int64)
    return values // (per_unit // TICKS) if per_unit > TICKS else values * (TICKS // per_unit)


def _format_of_text(table: Table, name: str) -> str:
    """Whether the day or the month comes first is told by any number above 12."""
    highest, sample, marks = [0, 0], "", set()
    for piece in table.pieces([name]) if table.kind(name) != "date" else ():
        text = piece.text(name)
        if len(parts := pc.extract_regex(text, _YEAR_LAST).drop_null()):
            for place, part in enumerate(("first", "second")):
                highest[place] = max(highest[place], pc.max(parts.field(part).cast(pa.int8())).as_py())
            marks |= set(pc.unique(parts.field("mark")).to_pylist())
            sample = sample or text.filter(pc.match_substring_regex(text, _YEAR_LAST))[0].as_py()[:40]
    if not sample:
        return "dates"
    if min(highest) > 12:
        raise table.error(f"{name} has the day first in some rows, and the month in others. Write all alike.")
    if max(highest) <= 12 and marks != {"."}:  # Nobody writes the month first with dots.
        raise table.error(
            f"{name} has dates such as {sample}, and none shows whether the day or the month comes first. "
            f"Say day-first or month-first with {_FIX}."
        )
    return "month-first" if highest[1] > 12 else "day-first"


def _from_text(piece: Piece, name: str, found: str, zones: set[bool]) -> np.ndarray:
    column = piece.column(name)
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        if column.null_count:
            raise _lacking(piece, name, pc.index(column.is_null(), True).as_py())
        return column.to_numpy(zero_copy_only=False).astype("datetime64[us]").astype(np.int64)
    text = cells.without_gaps(piece.text(name), piece.missing(name))
    if text.null_count:
        raise _lacking(piece, name, pc.index(text.is_null(), True).as_py())
    zones |= set(pc.unique(pc.match_substring_regex(text, _ZONE)).to_pylist())
    if found in ("day-first", "month-first"):
        order = r"\4-\3-\1\5" if found == "day-first" else r"\4-\1-\3\5"
        text = pc.replace_substring_regex(text, _YEAR_LAST, order)
        for single in (r"^(\d{4}-)(\d-)", r"^(\d{4}-\d\d-)(\d(\D|$))", r"^(\S{10} )(\d:)"):
            text = pc.replace_substring_regex(text, single, r"\10\2")
    pattern = found if "%" in found else None
    if (
        not pattern
        and (stamps := cells.cast(text, pa.timestamp("us"), pa.timestamp("us", "UTC"))) is not None
    ):
        return stamps.cast(pa.int64()).to_numpy()
    coded = text.dictionary_encode()
    return _each_parsed(piece, name, coded.dictionary.to_pylist(), coded.indices.to_numpy(), pattern)


def _each_parsed(
    piece: Columns, name: str, texts: list[str], places: np.ndarray, pattern: str | None
) -> np.ndarray:
    """The slow way, once for each different text."""
    times = [_parsed(text, pattern) for text in texts]
    if None in times:
        row = int((places == times.index(None)).argmax())
        fix = f"It does not fit {pattern}" if pattern else "Write it as 2024-03-31 18:30+01:00"
        raise piece.error(
            f"{name} is {piece.words(name).at(row)!r}, which is no time. {fix}, "
            f"{'so correct it' if pattern else 'or give a pattern such as %d/%m/%y'} with {_FIX}.",
            row,
        )
    return np.array(times, np.int64)[places]


def _parsed(text: str, pattern: str | None = None) -> int | None:
    """Without a pattern it needs a year of four digits, or the parser would make one up."""
    from datetime import datetime, timedelta, timezone

    from dateutil import parser  # type: ignore[import-untyped]

    if not pattern and not re.search(r"(?<![\d.+:])\d{4}", text):
        return None
    start = datetime(1970, 1, 1, tzinfo=timezone.utc)
    # The parser reads 2024-13-01 as the 13th of January, and GMT+1 as an hour behind.
    if not pattern and re.match(r"\d{4}[-/.](1[3-9]|[2-9]\d)\b", text):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # It only warns of a zone that it does not know, such as CST.
            text = text if pattern else re.sub(r"(GMT|UTC)(?=[+-])", "", text)
            read = datetime.strptime(text, pattern) if pattern else parser.parse(text, default=start)
    except (ValueError, OverflowError, Warning, re.error):
        return None
    return (read.replace(tzinfo=read.tzinfo or timezone.utc) - start) // timedelta(microseconds=1)
