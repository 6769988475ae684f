"""A source gives one of these: the batches of a table, or the arrays of a whole graph."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from dgtp_launch.data.dataset import Triple

BATCH_BYTES = 1 << 24
FIRST_ROWS = 1 << 10
FirstRow = Literal["header", "data", "counts"]


@dataclass(frozen=True)
class Expected:
    """What the caller knows of a table, for the formats that do not describe themselves."""

    is_header: Callable[[list[str]], bool]
    """True of names that only a header has, so that whatever is above it is a title."""
    is_data: Callable[[list[str]], bool]
    """Asked of the first row, where no header has known names."""
    subject: Literal["nodes", "edges", "ids"]
    likely_separator: str = ","
    separator: str | None = None
    first_row: FirstRow | None = None
    missing: Sequence[str] | None = None

    @classmethod
    def with_header(cls, missing: Sequence[str] | None) -> "Expected":
        """Describes a table that starts with its header, whatever the names in it."""
        return cls(lambda _: True, lambda _: False, "nodes", missing=missing)


ANYTHING = Expected(lambda cells: False, lambda cells: False, "ids")


class TableFile(ABC):
    path: Path
    names: list[str]
    first_row: FirstRow | None = None
    """Only for text. Without a header, `names` only number the columns."""
    separator: str | None = None
    rows: int | None = None
    """Only for a format that can read one column without parsing the others."""
    index_names: Sequence[str] = ()
    """The columns that were a DataFrame's index."""
    virtual_names: Sequence[str] = ()
    """Those of them that the file describes, and does not store."""
    first_lines: Sequence[str] = ()
    nodes: Sequence[np.ndarray] = ()
    """Where a file of edges lists its nodes too: the ids that sources and destinations may have."""
    is_matrix = False
    """Whether its edges are a matrix's entries, so that their ends are places."""
    is_bipartite = False
    warnings: Sequence[str] = ()

    @abstractmethod
    def batches(self, places: Sequence[int], most_rows: int | None = None) -> Iterator[Any]:
        """Arrow tables of those columns. A column's type may differ between them.

        `most_rows` says that only so many will be looked at.
        """

    def place_of(self, row: int) -> str:
        return f"{self.path}, row {row + 1}"


class ArrowTable(TableFile):
    """This is a table that a library has read or mapped whole."""

    def __init__(self, path: Path, table: Any) -> None:
        self.path, self._table, self.names, self.rows = path, table, table.column_names, table.num_rows

    def batches(self, places: Sequence[int], most_rows: int | None = None) -> Iterator[Any]:
        table = self._table.select(places)
        step = most_rows or max(1, BATCH_BYTES * table.num_rows // max(1, table.nbytes))
        return (table.slice(start, step) for start in range(0, table.num_rows, step))


def edge_table(path: Path, sources: Any, destinations: Any, **more: Any) -> ArrowTable:
    return ArrowTable(path, pa.table({"source": sources, "target": destinations} | more))


Data = dict[str, np.ndarray]


@dataclass
class Bundle:
    """A graph whose file says which arrays belong to which node type and relation."""

    nodes: dict[str, tuple[np.ndarray, Data]]
    """Each type's ids, unless its data has the user's own, and its data."""
    edges: dict[Triple, tuple[np.ndarray, Data]]
    """[count, 2] rows of the two node types, and the edges' data."""
    is_final: bool = False
    """As in `EdgeSet`."""
    lines: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)
