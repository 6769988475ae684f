"""An index finds the node that an id names, in a few numbers for each node however long the ids are."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgtp_launch.data.arrays import index_type
from dgtp_launch.data.columns import cells
from dgtp_launch.data.columns.piece import Piece
from dgtp_launch.data.ingest.id_cells import id_text, loose, matches, whole_numbers, without_exponents
from dgtp_launch.data.sorting import text_hashes
from dgtp_launch.data.text_ids import Ids, TextIds

# A table from id to node is faster than hashing, and is used while it is at most this much longer.
_LOOKUP_SLACK = 8


class _Integers:
    """It gives the place of each int64 among some different ones, or -1."""

    def __init__(self, known: np.ndarray) -> None:
        self._least, self._most = (int(known.min()), int(known.max())) if len(known) else (0, -1)
        self._table = self._hashed = None
        if self._most - self._least <= _LOOKUP_SLACK * len(known) and abs(self._least) < 2**62:
            self._table = np.full(self._most - self._least + 3, -1, index_type(len(known)))
            self._table[known - (self._least - 1)] = np.arange(len(known))
        else:
            import pandas

            self._hashed = pandas.Index(known)
        self.are_different = self._hashed is None or self._hashed.is_unique
        if self.are_different:
            self.places(known[:1])  # pandas fills its table on first use, which threads must not race for.

    def places(self, values: np.ndarray) -> np.ndarray:
        if self._table is None:
            return self._hashed.get_indexer(values)  # type: ignore[union-attr]
        return self._table.take(values - (self._least - 1), mode="clip")


class NodeIndex:
    """It finds a node by its id as that is written, or else in its loose form if only one node has that."""

    def __init__(self, ids: Ids, described: str) -> None:
        """`described` names the nodes' home in errors."""
        self.nodes, self._described, self._text = len(ids), described, None
        if isinstance(ids, np.ndarray) and ids.dtype.kind in "iuf":
            ids = (
                ids.astype(np.int64)
                if ids.dtype.kind == "i" or (ids.astype(np.int64) == ids).all()
                else ids.astype(str)
            )
        if isinstance(ids, np.ndarray) and ids.dtype.kind == "i":
            self._integers = _Integers(ids)
            return
        self._text = (
            ids if isinstance(ids, TextIds) else TextIds.of([pa.array(ids.tolist(), pa.large_string())])
        )
        for self._salt in count():
            hashes = [text_hashes(text, self._salt) for text in self._text.batches()]
            self._integers = _Integers(np.concatenate([np.empty(0, np.int64), *hashes]))
            if self._integers.are_different:
                break

    def known(self, written: Sequence[str]) -> np.ndarray:
        """A mask of the texts that name a node."""
        text = pa.array([each.encode(errors="replace").decode() for each in written], pa.large_string())
        return self._by_text(text) >= 0

    def found_in(self, piece: Piece, name: str) -> np.ndarray:
        """With -1 for a cell that names no node."""
        column, numbers = piece.column(name), None
        if self._text is None and (pa.types.is_integer(column.type) or cells.is_text(column.type)):
            numbers = cells.cast(column, pa.int64())
        if numbers is None or numbers.null_count:
            return self._by_text(id_text(piece, name))
        return self._integers.places(numbers.to_numpy())

    def of_column(self, piece: Piece, name: str) -> np.ndarray:
        nodes = self.found_in(piece, name)
        if len(nodes) and nodes.min() < 0:
            row = int((nodes < 0).argmax())
            node = id_text(piece, name)[row].as_py()[:40]
            problem = f"node {node!r} is not in {self._described}. Add it there, or remove this row."
            raise piece.error(
                problem if node else f"node '' is no node: {name} is empty. Fill it, or remove this row.", row
            )
        return nodes

    def _by_text(self, text: Any) -> np.ndarray:
        if self._text is None:
            numbers, are_whole = whole_numbers(without_exponents(text))
            return np.where(are_whole, self._integers.places(numbers), -1)
        nodes = self._as_written(text)
        if len(others := np.flatnonzero(nodes < 0)):
            coded = text.take(others).dictionary_encode()
            keys = [loose(each) for each in coded.dictionary.to_pylist()]
            exact = self._as_written(pa.array(keys, pa.large_string()))
            found = [
                [*self._respelt.get(key, ()), *[node] * (node >= 0)]
                for key, node in zip(keys, exact.tolist(), strict=True)
            ]
            nodes[others] = np.array([each[0] if len(each) == 1 else -1 for each in found])[
                coded.indices.to_numpy()
            ]
        return nodes

    def _as_written(self, text: Any) -> np.ndarray:
        assert self._text is not None
        nodes = self._integers.places(text_hashes(text, self._salt))
        # An unknown id may share a node's hash.
        same = pc.equal(self._text.text.take(pa.array(nodes, mask=nodes < 0)), text).fill_null(False)
        return np.where(same.to_numpy(zero_copy_only=False), nodes, -1)

    @cached_property
    def _respelt(self) -> dict[str, list[int]]:
        """The nodes whose id differs from its loose form, by that form."""
        assert self._text is not None
        found = defaultdict(list)
        nodes = np.flatnonzero(matches(self._text.text, r"^[+-]?0\d+$|^\+\d+$|^[+-]?\d+\.0*$|[^\x00-\x7f]"))
        for node, written in zip(nodes.tolist(), self._text.text.take(nodes).to_pylist(), strict=True):
            if (key := loose(written)) != written:
                found[key].append(node)
        return found
