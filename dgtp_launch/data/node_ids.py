"""Between a partition's node numbers and the user's own ids."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dgtp_launch.data.arrays import map_array
from dgtp_launch.spec.data.partition import Partition

if TYPE_CHECKING:
    from dgtp_launch.data.text_ids import Ids

# NumPy's text takes four bytes a character, so only this many ids are spelt out at once.
_BLOCK = 1 << 16
_LONGEST_NUMBER = 32


def stored_ids(partition: Partition, folder: Path) -> "Ids":
    if "id_offsets" not in partition.files:
        return map_array(folder, "original_ids")
    from dgtp_launch.data.text_ids import TextIds

    return TextIds(map_array(folder, "original_ids"), map_array(folder, "id_offsets"))


class NodeIds:
    """It looks up ids and nodes, and keeps only a number for each node in memory, however long the ids."""

    def __init__(self, partition: Partition, original_ids: "Ids") -> None:
        self._partition, self._ids = partition, original_ids
        self._types = partition.types.node_types
        self._ascending: dict[int, np.ndarray] = {}
        self._dtypes: dict[int, np.dtype] = {}

    @classmethod
    def stored(cls, partition: Partition, folder: Path) -> "NodeIds":
        return cls(partition, stored_ids(partition, folder))

    def ids(self, nodes: np.ndarray, node_types: list[int] | None = None) -> np.ndarray:
        """In the shape of `nodes`. Integers if those of all these nodes' types are, and text otherwise.

        For pieces of one column, `node_types` names the types in the whole, so that all pieces are alike.
        """
        ids = self._ids[nodes]
        if not any(each.integer_ids for each in self._types):
            return ids
        if node_types is None:
            node_types = np.unique(self._partition.types_of(nodes)).tolist()
        dtypes = {self._dtype_of(each) for each in node_types}
        # No type of integer holds both a negative id and one above 2**63.
        return ids.astype(dtypes.pop(), copy=False) if len(dtypes) == 1 else ids

    def of_nodes(self, nodes: np.ndarray, node_type: int) -> "Ids":
        """Like `ids`, for any number of one type's nodes: text lies end to end, in a scratch file."""
        if self._dtype_of(node_type).kind not in "UO":
            return np.concatenate([self.ids(block, [node_type]) for block in _in_blocks(nodes)])
        import pyarrow as pa

        from dgtp_launch.data.text_ids import TextIds

        if isinstance(self._ids, TextIds):
            return TextIds.of(self._ids.text.take(block) for block in _in_blocks(nodes))
        return TextIds.of(pa.array(self._ids[block].tolist()) for block in _in_blocks(nodes))

    def type_names(self, nodes: np.ndarray) -> np.ndarray:
        return np.array([each.name for each in self._types])[self._partition.types_of(nodes)]

    def nodes_of(self, node_type: int = 0) -> np.ndarray:
        """In ascending order of id."""
        if node_type not in self._ascending:
            if self._dtype_of(node_type).kind in "UO":
                nodes = self._by_text
                if len(self._types) > 1:
                    nodes = nodes[self._partition.types_of(nodes) == node_type]
            else:
                nodes = self._owned(node_type)
                nodes = nodes[np.argsort(self.of_nodes(nodes, node_type)[:], kind="stable")]
            self._ascending[node_type] = nodes
        return self._ascending[node_type]

    def find(self, ids: np.ndarray, node_type: int = 0) -> np.ndarray:
        """The node of each id, or -1. The text "7" and the number 7 are the same id; "07" is another."""
        nodes, found = self.nodes_of(node_type), np.full(ids.size, -1, np.int64)
        if not len(nodes):
            return found.reshape(ids.shape)
        firsts = self.ids(nodes[::_BLOCK], [node_type])
        rows, asked = _comparable(ids.ravel(), firsts.dtype)
        blocks = np.searchsorted(firsts, asked, "right") - 1
        order = np.argsort(blocks, kind="stable")
        starts = np.searchsorted(blocks[order], np.arange(len(firsts) + 1))
        for block in np.flatnonzero(np.diff(starts)).tolist():
            its, own = nodes[block * _BLOCK :][:_BLOCK], order[starts[block] : starts[block + 1]]
            known = self.ids(its, [node_type])
            places = np.searchsorted(known, asked[own]) % len(known)
            found[rows[own]] = np.where(known[places] == asked[own], its[places], -1)
        return found.reshape(ids.shape)

    @cached_property
    def _by_text(self) -> np.ndarray:
        """All nodes by their ids' code points. The ids are sorted where they lie, without a copy."""
        if isinstance(self._ids, np.ndarray):
            return np.argsort(self._ids, kind="stable")
        import pyarrow.compute as pc

        return pc.sort_indices(self._ids.text).to_numpy().view(np.int64)

    def _owned(self, node_type: int) -> np.ndarray:
        owned = (self._partition.owned(part, node_type) for part in range(self._partition.parts))
        return np.concatenate([np.arange(each.start, each.stop) for each in owned])

    def _dtype_of(self, node_type: int) -> np.dtype:
        """Beside a type with text for ids, integers are stored as text too."""
        if not self._types[node_type].integer_ids:
            return self._ids.dtype
        if node_type not in self._dtypes:
            self._dtypes[node_type] = np.dtype(np.int64)
            try:
                for nodes in _in_blocks(self._owned(node_type)):
                    self._ids[nodes].astype(np.int64)
            except OverflowError:
                self._dtypes[node_type] = np.dtype(np.uint64)
        return self._dtypes[node_type]


def _in_blocks(nodes: np.ndarray) -> Iterator[np.ndarray]:
    """At least one, even if it is empty."""
    return (nodes[start : start + _BLOCK] for start in range(0, max(1, len(nodes)), _BLOCK))


def _comparable(ids: np.ndarray, known: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The places of the ids that could be among ids of the type `known`, and those ids in that kind."""
    rows = np.arange(len(ids))
    if known.kind == ids.dtype.kind or (known.kind == "U" and ids.dtype == object):
        return rows, ids
    if known.kind in "UO":
        return rows, ids.astype(str).astype(object) if known.kind == "O" else ids.astype(str)
    if ids.dtype == object:  # No number is long, and one long text must not widen all the others.
        ids = np.array([each if len(each) < _LONGEST_NUMBER else "" for each in ids], str)
    texts, numbers = ids.astype(str), np.zeros(len(ids), known)
    try:
        numbers = texts.astype(known)
    except (ValueError, OverflowError):
        for row, text in enumerate(texts):
            with suppress(ValueError, OverflowError):
                numbers[row] = known.type(text)
    rows = np.flatnonzero(numbers.astype(str) == texts)
    return rows, numbers[rows]
