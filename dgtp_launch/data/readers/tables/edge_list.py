"""A list of pairs of nodes, with a header or without."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.tables.header import Expected, is_number
from dgtp_launch.data.readers.tables.ids import NodeIndex
from dgtp_launch.data.readers.tables.layout import Meta
from dgtp_launch.data.readers.tables.table import Table
from dgtp_launch.spec.errors import InputError

_NOT_ENDS = (
    *(*names.ROW_NUMBERS, *names.EDGE_LABELS[:-1], "id", "edge_id", "eid", "graph_id"),
    *("weight", "score", "type", ":type", "relation", "time", "timestamp"),
)
_NO_META = Meta()


class EdgeList:
    def __init__(self, path: Path, index: NodeIndex, meta: Meta = _NO_META) -> None:
        self._index, declared = index, meta.edge_data[0]
        self._sources = (names.plain(declared.src_id_field), *names.SOURCES)
        self._destinations = (names.plain(declared.dst_id_field), *names.DESTINATIONS)
        expected = Expected(lambda cells: bool(self._named_ends(cells)), self._is_data, meta.separator)
        self.table = Table(path, expected)
        self.ends = self._named_ends(self.table.names) or self._first_two()
        how = " and ".join(names.listed([end]) for end in self.ends) if self.table.has_header else "no header"
        self.origin = f"{path.name} ({how})"

    def _named_ends(self, cells: list[str]) -> list[str]:
        source, destination = names.find(self._sources, cells), names.find(self._destinations, cells)
        return [source, destination] if source and destination and source != destination else []

    def _is_data(self, cells: list[str]) -> bool:
        from_pandas = cells[:3] == ["", "0", "1"]
        return not from_pandas and any(is_number(c) or self._index.knows(c) for c in cells[:2])

    def _first_two(self) -> list[str]:
        present = self.table.names
        ends = [name for name in present if names.plain(name) not in _NOT_ENDS and not names.is_split(name)]
        ends = present if len(present) == 2 else ends[:2]
        if len(ends) < 2:
            raise InputError(
                f"{self.table.path} has no two columns of node ids. It has: {names.listed(present)}. "
                "Write two ids a row, under the names source and target."
            )
        backwards = names.plain(ends[0]) in self._destinations or names.plain(ends[1]) in self._sources
        return ends[::-1] if backwards else ends

    def pairs(self) -> np.ndarray:
        """[rows, 2] node numbers, in the file's order."""
        self.table.load(dict.fromkeys(self.ends, self._index.cell_type))
        with ThreadPoolExecutor(2) as pool:
            ends = list(pool.map(lambda name: self._index.of_column(self.table, name), self.ends))
        return np.stack(ends).T
