"""The user's node ids: reading them, and finding the node that an edge names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgtp_launch.data.graph import index_type
from dgtp_launch.data.readers.tables.header import NUMBER
from dgtp_launch.data.readers.tables.table import Table
from dgtp_launch.spec.errors import InputError

_WHOLE_NUMBER = r"^[+-]?\d{1,18}(\.0*)?$"
_PLAIN_WHOLE_NUMBER = r"^(0|-?[1-9]\d{0,17})(\.0*)?$"
_TOTALS = ("total", "totals", "sum", "grand total")
# A table from id to node is faster than hashing, and is used while it is at most this much longer.
_LOOKUP_SLACK = 16


def _whole_numbers(text: Any) -> Any:
    try:
        return text.cast(pa.int64())
    except pa.ArrowInvalid:
        return pc.replace_substring_regex(text, r"^\+|\.0*$", "").cast(pa.int64())


def _without_exponents(text: Any) -> Any:
    """numpy.savetxt writes 7 as 7.000000000000000000e+00. With fewer digits, an id may have been rounded."""
    exact = pc.match_substring_regex(text, r"^-?\d\.\d{15,}e\+(0\d|1[0-4])$")
    values = pc.if_else(exact, text, "0").cast(pa.float64())
    whole = pc.and_(exact, pc.equal(values, pc.floor(values)))
    return pc.if_else(whole, values.cast(pa.int64(), safe=False).cast(pa.string()), text)


def read_ids(table: Table, name: str) -> np.ndarray:
    """Ascending, as in DGL, so that the order of the rows does not matter. Sets the table's `order`."""
    column = table.column(name)
    if column.null_count or not pa.types.is_signed_integer(column.type):
        column = _typed(table, name)
    if pa.types.is_string(column.type):
        order = pc.sort_indices(column).to_numpy()
        ids = column.take(order).to_numpy().astype(str)
    else:
        ids = column.to_numpy().astype(np.int64)
        order = np.argsort(ids, kind="stable")
        ids = ids[order]
    if len(repeated := ids[1:][ids[1:] == ids[:-1]]):
        raise InputError(f"{table.path} lists node {repeated[0]} more than once. Keep one row for it.")
    table.order = None if (order[1:] > order[:-1]).all() else order
    return ids


def _typed(table: Table, name: str) -> Any:
    """Integers if that loses nothing, as it would for 007."""
    text = _id_text(table, name)
    if (row := pc.index(text, "").as_py()) >= 0:
        raise table.error_in_file(f"{name} is empty. Give the node an id.", row)
    last = text[-1].as_py()
    if last.lower() in _TOTALS and pc.all(pc.match_substring_regex(text[:-1], _WHOLE_NUMBER)).as_py():
        raise table.error_in_file(f"{last} is a row of totals, not a node. Remove it.", len(text) - 1)
    return (
        _whole_numbers(text) if pc.all(pc.match_substring_regex(text, _PLAIN_WHOLE_NUMBER)).as_py() else text
    )


def _id_text(table: Table, name: str) -> Any:
    column = table.column(name)
    if pa.types.is_floating(column.type):
        try:
            # Arrow would write a large one with an exponent.
            return column.cast(pa.int64()).cast(pa.string()).fill_null("")
        except pa.ArrowInvalid:
            pass
    return table.text(name)


def ids_in(columns: Sequence[tuple[Table, str]]) -> np.ndarray:
    """The different ids that columns of edges name, ascending."""
    cells = [table.column(name) for table, name in columns]
    if all(pa.types.is_signed_integer(each.type) and not each.null_count for each in cells):
        return np.unique(np.concatenate([pc.unique(each).to_numpy() for each in cells])).astype(np.int64)
    texts = [_id_text(table, name) for table, name in columns]
    written = pc.unique(pa.chunked_array([pc.unique(text) for text in texts], pa.string()))
    ids = _without_exponents(written)
    if (stray := _stray_id(ids)) is not None:
        rows = [pc.index(text, written[stray]).as_py() for text in texts]
        (table, name), row = next(
            (column, row) for column, row in zip(columns, rows, strict=True) if row >= 0
        )
        cell = written[stray].as_py()[:40]
        problem = f"is {cell!r}, which is unlike the other ids. Correct it, or list the nodes in a table"
        raise table.error_in_file(f"{name} {problem if cell else 'is empty. Give the edge two ends'}.", row)
    if pc.all(pc.match_substring_regex(ids, _PLAIN_WHOLE_NUMBER), min_count=0).as_py():
        return np.unique(_whole_numbers(ids).to_numpy())
    return _one_spelling_each(written)


def _one_spelling_each(written: Any) -> np.ndarray:
    """Ascending. An accent that is composed in one row and not in another makes no second node."""
    is_ascii = pc.string_is_ascii(written)
    others = sorted(written.filter(pc.invert(is_ascii)).to_pylist())
    kept = pa.array({unicodedata.normalize("NFC", each): each for each in others}.values(), pa.string())
    ids = pa.concat_arrays([written.filter(is_ascii), kept])
    return np.unique(ids.to_numpy(zero_copy_only=False).astype(str))


def _stray_id(ids: Any) -> int | None:
    """With no list of nodes to check against: the place of a gap, a fraction, or a word among numbers."""
    if (empty := pc.index(ids, "").as_py()) >= 0:
        return int(empty)
    odd = pc.invert(pc.match_substring_regex(ids, r"^[+-]?\d+(\.0*)?$"))
    count, are_numbers = pc.sum(odd).as_py(), pc.all(pc.match_substring_regex(ids, f"^{NUMBER}$")).as_py()
    is_stray = count and (are_numbers or (len(ids) > 2 and count <= max(1, len(ids) // 100)))
    return int(pc.index(odd, True).as_py()) if is_stray else None


def _loose(node_id: str) -> str:
    """What an id stays through other tools, which write 7.0 for 7, or compose accents differently."""
    if re.match(_WHOLE_NUMBER, node_id, re.ASCII):
        return str(int(node_id.partition(".")[0]))
    return unicodedata.normalize("NFC", node_id)


class NodeIndex:
    """Finds nodes by id: as it is written, or else in its loose form if only one node has that."""

    def __init__(self, ids: np.ndarray, described: str) -> None:
        """`described` names the nodes' home in errors."""
        self._whole = ids.dtype.kind in "iu" or (ids.dtype.kind == "f" and (ids == np.floor(ids)).all())
        self._ids = pa.array(ids.astype(np.int64) if self._whole else ids.astype(str))
        self.nodes, self._described = len(ids), described
        self.cell_type = pa.int64() if self._whole else pa.binary()

    def knows(self, node_id: str) -> bool:
        node_id = node_id.encode(errors="replace").decode()
        return bool(self._by_text(pa.chunked_array([[node_id]], pa.string()))[0] >= 0)

    def of_column(self, table: Table, name: str) -> np.ndarray:
        column = table.column(name)
        if self._whole and pa.types.is_signed_integer(column.type) and not column.null_count:
            numbers = self._by_number(column)
        else:
            numbers = self._by_text(column := _id_text(table, name))
        return self._checked(numbers, column, table.error_in_file)

    def of_array(self, ids: np.ndarray, error: Callable[[str, int], InputError]) -> np.ndarray:
        if ids.dtype.kind == "f" and (np.abs(ids) < 2**53).all() and (ids == np.floor(ids)).all():
            ids = ids.astype(np.int64)
        if self._whole and ids.dtype.kind == "i":
            column = pa.chunked_array([ids.astype(np.int64)])
            return self._checked(self._by_number(column), column, error)
        text = np.char.decode(ids, "utf-8", "replace") if ids.dtype.kind == "S" else ids.astype(str)
        column = pa.chunked_array([pa.array(text, pa.string())])
        return self._checked(self._by_text(column), column, error)

    def _checked(self, numbers: np.ndarray, ids: Any, error: Callable[[str, int], InputError]) -> np.ndarray:
        if len(numbers) and numbers.min() < 0:
            row = int((numbers < 0).argmax())
            node = str(ids[row].as_py())[:40]
            raise error(f"node {node!r} is not in {self._described}. Add it there, or remove this row.", row)
        return numbers

    @cached_property
    def _lookup(self) -> np.ndarray | None:
        """The node of each id from 0, and -1 at the end for any other id."""
        ids = self._ids.to_numpy()
        if not len(ids) or ids.min() < 0 or ids.max() > _LOOKUP_SLACK * self.nodes:
            return None
        lookup = np.full(ids.max() + 2, -1, dtype=index_type(self.nodes))
        lookup[ids] = np.arange(self.nodes)
        return lookup

    @cached_property
    def _ids_are_numbers(self) -> bool:
        return np.array_equal(self._ids.to_numpy(), np.arange(self.nodes))

    def _by_number(self, column: Any) -> np.ndarray:
        """-1 for an unknown id."""
        if self._lookup is None or len(column) == 0:
            return pc.index_in(column.cast(pa.int64()), self._ids).fill_null(-1).to_numpy()
        pieces = []
        for chunk in column.chunks:
            ids = chunk.to_numpy().astype(np.int64, copy=False)
            if self._ids_are_numbers and len(ids) and ids.min() >= 0 and ids.max() < self.nodes:
                pieces.append(ids.astype(self._lookup.dtype))
            else:
                pieces.append(self._lookup[np.clip(ids, -1, len(self._lookup) - 1)])
        return np.concatenate(pieces)

    def _by_text(self, text: Any) -> np.ndarray:
        if self._whole:
            whole = pc.match_substring_regex(text, _WHOLE_NUMBER)
            if not pc.all(whole).as_py():
                text = _without_exponents(text)
                whole = pc.match_substring_regex(text, _WHOLE_NUMBER)
            numbers = self._by_number(_whole_numbers(pc.if_else(whole, text, "0")))
            return np.where(whole.to_numpy(), numbers, -1)
        found = pc.index_in(text, self._ids)
        if found.null_count:
            others = pc.unique(text.filter(found.is_null()))
            numbers = pa.array([self._loose_numbers.get(_loose(o)) for o in others.to_pylist()], pa.int32())
            found = pc.coalesce(found, pc.take(numbers, pc.index_in(text, others)))
        return found.fill_null(-1).to_numpy()

    @cached_property
    def _loose_numbers(self) -> dict[str, int]:
        loose = list(map(_loose, self._ids.to_pylist()))
        counts = Counter(loose)
        return {key: number for number, key in enumerate(loose) if counts[key] == 1}
