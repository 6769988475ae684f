"""A list of edges, with a header or without: which columns hold its ends, and which its relations."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa

from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.meaning.fields import Words
from dgtp_launch.data.readers.tables import edge_content
from dgtp_launch.data.readers.tables.header import Expected, is_number
from dgtp_launch.data.readers.tables.ids import NodeIndex
from dgtp_launch.data.readers.tables.table import Table
from dgtp_launch.spec.errors import InputError

_NOT_ENDS = (
    *(*names.ROW_NUMBERS, *names.EDGE_LABELS[:-1], "id", "edge_id", "eid", "graph_id"),
    *("weight", "score", "type", ":type", "relation", "time", "timestamp"),
)
_ROWS_JUDGED = 50_000
_ROWS_GLANCED = 200
Indexes = tuple[NodeIndex | None, NodeIndex | None]
"""For the sources and the destinations. None where the edges decide the ids."""


@dataclass(frozen=True)
class EdgeHints:
    """What meta.yaml and the flags say of a table."""

    sources: tuple[str, ...] = ()
    """Plain names, which come before the usual ones."""
    destinations: tuple[str, ...] = ()
    separator: str = ","
    relation: str | None = None
    """As --relation has it."""
    wants_relations: bool = False
    """Whether to look for their column even where the list can be read without it."""
    is_one_relation: bool = False
    ignored: Sequence[str] = ()


_NO_HINTS = EdgeHints()


class EdgeList:
    def __init__(
        self,
        path: Path,
        index: NodeIndex | Indexes,
        hints: EdgeHints = _NO_HINTS,
        like: "EdgeList | None" = None,
    ) -> None:
        """`like` is another file of the same list, such as its training edges."""
        self._indexes: Indexes = (index, index) if isinstance(index, NodeIndex) else index
        self._hints = hints
        self._sources = (*hints.sources, *names.SOURCES)
        self._destinations = (*hints.destinations, *names.DESTINATIONS)
        self.table = self._open(path, like)
        self.relation: str | None = like.relation if like else self._relation_column()
        self.ends: list[str] = like.ends if like else self._ends(self.relation)
        if self.relation and self._is_ignored(self.relation):
            self.relation = None
        self.columns = [*self.ends, *filter(None, [self.relation])]
        if like and (lacking := [name for name in self.columns if name not in self.table.names]):
            raise InputError(
                f"{path} has no {lacking[0]}, as {like.table.path.name} has. Give both the same columns."
            )
        source, destination = (names.listed([end]) for end in self.ends)
        how = f"{source} and {destination}" if self.table.has_header else "no header"
        if self.relation:
            how += "" if self.table.has_header else f": from {source} to {destination}"
            how += f", with the relation in {names.listed([self.relation])}"
        self.origin = f"{path.name} ({how})"

    def _open(self, path: Path, like: "EdgeList | None") -> Table:
        def opened(unless_proved: bool) -> Table:
            def is_data(cells: list[str]) -> bool:
                from_pandas = cells[:3] == ["", "0", "1"]
                presumed = unless_proved and len(cells) > 1
                return not from_pandas and (presumed or any(map(self._is_id, cells[:2])))

            return Table(path, Expected(self._is_header, is_data, self._hints.separator))

        if like or any(self._indexes):
            return opened(unless_proved=like is not None and not like.table.has_header)
        table = opened(unless_proved=True)
        for rows in () if table.has_header else (_ROWS_GLANCED, _ROWS_JUDGED):
            verdict = edge_content.begins_with_an_edge(table.sample(table.names[:3], rows))
            if verdict is not None:
                return table if verdict else opened(unless_proved=False)
        if table.has_header:
            return table
        raise InputError(
            f"{path}: its first row, {names.listed([cells[0] for cells in table.sample(table.names, 1)])}, "
            "could be an edge or a header. Begin the file with the header source,target or "
            "head,relation,tail, in its own separator."
        )

    def _is_ignored(self, name: str) -> bool:
        return any(name in names.matching(pattern, self.table.names) for pattern in self._hints.ignored)

    def _is_id(self, cell: str) -> bool:
        return is_number(cell) or any(index.knows(cell) for index in self._indexes if index)

    def _is_header(self, cells: list[str]) -> bool:
        is_triple = _relation_names(cells) and _both(names.HEADS, names.TAILS, cells)
        return bool(is_triple or _both(self._sources, self._destinations, cells))

    @cached_property
    def _usual_relation(self) -> str | None:
        """The column with a usual name for relations, if it holds such."""
        ends = _both(self._sources, self._destinations, self.table.names)
        free = [name for name in self.table.names if name not in ends] if len(self.table.names) > 2 else []
        for name in _relation_names(free, self.table.names):
            if edge_content.may_be_relations(*self.table.sample([name], _ROWS_JUDGED)):
                return name
        return None

    def _relation_column(self) -> str | None:
        hints, has_nodes = self._hints, any(self._indexes)
        if hints.relation is not None:
            return self._asked_for(hints.relation.strip())
        if hints.is_one_relation:
            return None
        is_wanted = hints.wants_relations or not has_nodes
        if usual := self._usual_relation:
            return usual if is_wanted or usual in self._ends(None) else None
        free = self._possible_ends(self.table.names)
        if len(free) < 3 or _both(self._sources, self._destinations, self.table.names):
            return None
        cells = self.table.sample(free[:3], _ROWS_GLANCED if has_nodes else _ROWS_JUDGED)
        form = self._form_by_ids(*cells[1:]) if has_nodes else edge_content.form_of(*cells)
        if form is None and not self.table.has_header:
            raise InputError(
                f"{self.table.path} has no header, and a row such as {' '.join(c[0][:40] for c in cells)!r} "
                "could be read in several ways. Add --relation 2 for `head relation tail`, --relation 3 for "
                "`source target relation`, or --relation none for `source target weight`."
            )
        if form == "triple":
            return free[1]
        return free[2] if form == "relation last" and is_wanted and not self.table.has_header else None

    def _form_by_ids(self, second: list[str], third: list[str]) -> edge_content.Form:
        index = self._indexes[1]
        if index and not any(map(index.knows, set(second[:20]))) and any(map(index.knows, set(third[:20]))):
            return "triple"
        return "relation last" if edge_content.are_relation_names(third) else "pair"

    def _asked_for(self, wish: str) -> str | None:
        present = self.table.names
        if wish.lower() == "none" and wish not in present:
            return None
        found = names.matching(wish, present)
        if not found and wish.isdecimal() and len(wish) < 9 and int(wish):
            found = present[int(wish) - 1 : int(wish)]
        if len(found) == 1 and len(present) > 2:
            return found[0]
        if self._hints.is_one_relation:
            return None
        raise InputError(
            f"--relation {wish} does not name one column of {self.table.path} beside an edge's two ends. "
            f"It has: {names.listed(present, 20)}. Give a name, or a number from 1."
        )

    def _possible_ends(self, present: Sequence[str]) -> list[str]:
        return [name for name in present if names.plain(name) not in _NOT_ENDS and not names.is_split(name)]

    def _ends(self, relation: str | None) -> list[str]:
        present = [name for name in self.table.names if name != relation]
        if ends := _both(self._sources, self._destinations, present):
            return ends
        if relation and (ends := _both(names.HEADS, names.TAILS, present)):
            return ends
        ends = present if len(present) == 2 else self._possible_ends(present)[:2]
        if len(ends) < 2:
            raise InputError(
                f"{self.table.path} has no two columns of node ids. It has: {names.listed(present)}. "
                "Write two ids a row, under the names source and target."
            )
        backwards = names.plain(ends[0]) in self._destinations or names.plain(ends[1]) in self._sources
        return ends[::-1] if backwards else ends

    def remarks(self) -> list[str]:
        """On a column that may hold relations, and is not read so."""
        table, hints = self.table, self._hints
        if self.relation or hints.relation is not None or hints.is_one_relation or len(table.names) < 3:
            return []
        if any(map(self._is_ignored, table.names[1:3] if not table.has_header else ())):
            return []
        if (name := self._usual_relation) and not self._is_ignored(name):
            return [f"All edges are one relation. For one per value of {name}, add --relation {name}."]
        if table.has_header or not edge_content.may_be_relations(*table.sample(table.names[2:3], 100)):
            return []
        return [
            "The ends are the first two columns. If column 2 or 3 names relations, add --relation 2 or 3."
        ]

    def load(self) -> None:
        indexes = dict(zip(self.ends, self._indexes, strict=True))
        types = {end: index.cell_type if index else pa.binary() for end, index in indexes.items()}
        self.table.load(types | ({self.relation: pa.binary()} if self.relation else {}))
        for end, index in indexes.items():
            if not index:
                self.table.prefer_integers(end)

    def numbered(self, indexes: Sequence[NodeIndex]) -> np.ndarray:
        """After `load`: [rows, 2] node numbers, in the file's order."""
        with ThreadPoolExecutor(2) as pool:
            ends = list(pool.map(lambda index, end: index.of_column(self.table, end), indexes, self.ends))
        return np.stack(ends).T

    def pairs(self) -> np.ndarray:
        """The same, for a list that was given its nodes."""
        self.load()
        return self.numbered([index for index in self._indexes if index])

    def relations(self) -> Words | None:
        """After `load`: the name of each row's relation."""
        if self.relation is None:
            return None
        text = self.table.words(self.relation)
        if (empty := text.among([""])).any():
            problem = f"{self.relation} is empty. Name the edge's relation, or add --relation none."
            raise self.table.error_in_file(problem, int(empty.argmax()))
        return text


def _relation_names(cells: Sequence[str], header: Sequence[str] = ()) -> list[str]:
    is_triple = _both(names.HEADS, names.TAILS, header or cells)
    return names.find_all((*names.RELATIONS, *(names.SHORT_RELATIONS if is_triple else ())), cells)


def _both(sources: Sequence[str], destinations: Sequence[str], cells: Sequence[str]) -> list[str]:
    source, destination = names.find(sources, cells), names.find(destinations, cells)
    return [source, destination] if source and destination and source != destination else []
