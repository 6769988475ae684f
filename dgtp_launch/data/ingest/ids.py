"""The ids of a node type come from its table, or else from its edges. Nodes are numbered by ascending id."""

import unicodedata
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgtp_launch.data import scratch
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.ingest.id_cells import WHOLE_NUMBER, exact_integers, id_text, matches
from dgtp_launch.data.sorting import Coded, distinct_codes, sorted_text
from dgtp_launch.data.sources.header import NUMBER
from dgtp_launch.data.text_ids import Ids, TextIds
from dgtp_launch.spec.errors import InputError

_TOTALS = ("total", "totals", "sum", "grand total")
_Column = tuple[Table, str]


class _AreText(Exception):
    pass


def _integers(columns: Sequence[_Column]) -> Iterator[Coded]:
    for table, name in columns:
        for numbers in scratch.in_threads(partial(exact_integers, name=name), table.pieces([name])):
            if numbers is None:
                raise _AreText
            yield (numbers,)


def read_ids(table: Table, name: str) -> Ids:
    """Ascending, as in DGL, so that the order of the rows does not matter. Sets the table's `order`."""
    ids: Ids
    try:
        ids = np.concatenate([numbers for (numbers,) in _integers([(table, name)])])
        is_written = table.file.first_row or not pa.types.is_signed_integer(table.head.column(name).type)
        if is_written and np.abs(ids).max() >= 10**18:
            raise _AreText  # So many digits count as text.
        order = np.argsort(ids)
        ids = ids[order]
        repeated = ids[1:] == ids[:-1]
    except _AreText:
        rows = scratch.Spool(np.int64)

        def in_order() -> Iterator[Any]:
            for text, places in sorted_text(_checked_text(table, name), distinct=False):
                rows.add(places)
                yield text

        ids, order = TextIds.of(in_order()), rows.finish()
        repeated = pc.equal(ids.text[1:], ids.text[:-1]).to_numpy(zero_copy_only=False)
    if repeated.any():
        place = int(repeated.argmax())
        problem = f"this lists node {str(ids[place])[:40]} more than once, in {name}. Keep one row for it."
        raise table.error_in_file(problem, int(order[place : place + 2].max()))
    table.order = None if (order[1:] > order[:-1]).all() else order
    return ids


def _checked_text(table: Table, name: str) -> Iterator[Any]:
    words, last = 0, ""
    for piece in table.pieces([name]):
        text = id_text(piece, name)
        if (row := pc.index(text, "").as_py()) >= 0:
            raise piece.error(f"{name} is empty. Give the node an id.", row)
        words, last = words + (words < 2 and int((~matches(text, WHOLE_NUMBER)).sum())), text[-1].as_py()
        yield text
    if words == 1 < table.rows and last.lower() in _TOTALS:
        raise table.error_in_file(f"{last} is a row of totals, not a node. Remove it.", table.rows - 1)


def ids_in(columns: Sequence[_Column]) -> Ids:
    """The different ids that columns of edges name, ascending."""
    try:
        return np.concatenate(
            [np.empty(0, np.int64), *(ids for (ids,) in distinct_codes(_integers(columns)))]
        )
    except _AreText:
        written = (
            pc.unique(id_text(piece, name)) for table, name in columns for piece in table.pieces([name])
        )
        ids = TextIds.of(text for text, _ in sorted_text(written, distinct=True))
    if (stray := _stray_id(ids)) is not None:
        raise _unlike_the_others(stray, columns)
    return _one_spelling_each(ids)


def _stray_id(ids: TextIds) -> str | None:
    """With no list of nodes to check against: a gap, a fraction, or a word among numbers."""
    if ids.offsets[1] == 0:
        return ""
    odd = np.concatenate(
        [~matches(text, r"^[+-]?\d+(\.0*)?$|^-?\d\.\d{15,}e\+\d\d$") for text in ids.batches()]
    )
    are_numbers = all(matches(text, f"^{NUMBER}$").all() for text in ids.batches())
    is_stray = odd.any() and (are_numbers or (len(ids) > 2 and odd.sum() <= max(1, len(ids) // 100)))
    return str(ids[int(odd.argmax())]) if is_stray else None


def _unlike_the_others(cell: str, columns: Sequence[_Column]) -> InputError:
    pieces = ((piece, name) for table, name in columns for piece in table.pieces([name]))
    places = ((piece, name, pc.index(id_text(piece, name), cell).as_py()) for piece, name in pieces)
    piece, name, row = next(place for place in places if place[2] >= 0)
    problem = f"is {cell[:40]!r}, which is unlike the other ids. Correct it, or list the nodes in a table"
    return piece.error(f"{name} {problem if cell else 'is empty. Give the edge two ends'}.", row)


def _one_spelling_each(ids: TextIds) -> TextIds:
    """An accent that is composed in one row and not in another makes no second node."""
    spellings: dict[str, set[str]] = {}
    for text in ids.batches():
        for each in text.filter(pc.invert(pc.string_is_ascii(text))).to_pylist():
            if (composed := unicodedata.normalize("NFC", each)) != each:
                spellings.setdefault(composed, set()).add(each)
    if not spellings:
        return ids
    for text in ids.batches():
        for composed in text.filter(pc.is_in(text, pa.array(spellings, text.type))).to_pylist():
            spellings[composed].add(composed)
    extra = pa.array([each for alike in spellings.values() for each in sorted(alike)[:-1]], pa.large_string())
    return TextIds.of(text.filter(pc.invert(pc.is_in(text, extra))) for text in ids.batches())
