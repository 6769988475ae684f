"""Each foreign key becomes a relation, with an edge from every row to the row that it points to."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from dgtp_launch.data import scratch
from dgtp_launch.data.account import Account
from dgtp_launch.data.arrays import index_type
from dgtp_launch.data.columns import cells
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.dataset import EdgeSet, Triple
from dgtp_launch.data.ingest.index import NodeIndex
from dgtp_launch.data.ingest.inputs import Inputs, NodeInput


@dataclass(frozen=True)
class Key:
    triple: Triple
    """The column's name is the relation's."""
    rows: np.ndarray
    """For each node, the one that it points to, or -1."""

    def edges(self, times: np.ndarray | None = None) -> EdgeSet:
        """`times` are the nodes'."""
        own = np.flatnonzero(self.rows >= 0).astype(index_type(len(self.rows)))
        pairs = np.column_stack([own, self.rows[own]])
        return EdgeSet(*self.triple, pairs, times=None if times is None else times[own])


def read_keys(inputs: Inputs, account: Account) -> list[Key]:
    tables, keys = {each.table.ntype: each for each in inputs.nodes}, []
    for name, nodes in tables.items():
        for column, other in nodes.table.foreign_keys.items():
            keys.append(Key((name, column, other), _followed(nodes, column, tables[other], account)))
    if keys:
        count = sum(int(np.count_nonzero(key.rows >= 0)) for key in keys)
        told = ", ".join("{}.{} to {}".format(*key.triple) for key in keys)
        account.lines.append(f"Foreign keys: {count:,} edges, from {told}.")
    return keys


def pointed_to(table: Table, column: str, index: NodeIndex) -> tuple[np.ndarray, int]:
    """In the file's order: each row's node or -1, and how many of the cells are empty."""
    found, empty = scratch.Spool(index_type(index.nodes)), 0
    for piece in table.pieces([column]):
        found.add(nodes := index.found_in(piece, column))
        if (lost := nodes < 0).any():
            text = cells.without_gaps(piece.text(column).filter(lost), piece.missing(column))
            empty += pc.sum(text.is_null()).as_py()
    return found.finish(), empty


def _followed(nodes: NodeInput, column: str, other: NodeInput, account: Account) -> np.ndarray:
    table, own, its = nodes.columns, Path(nodes.columns.origin).name, Path(other.columns.origin).name
    if not isinstance(table, Table):
        raise nodes.table.error(
            "foreign_keys are for tables. List these edges as a relation.", "foreign_keys"
        )
    rows, empty = pointed_to(table, column, other.index)
    dangling = int(np.count_nonzero(rows < 0)) - empty
    if dangling and dangling + empty == len(rows):
        raise nodes.table.error(
            f"no value of {column} in {own} is among the ids of {its}, which are in "
            f"{other.table.node_id_field}. Correct the key, or that table's node_id_field.",
            *("foreign_keys", column),
        )
    if empty:
        account.lines.append(f"{own}: {column} is empty in {empty:,} of the rows, which get no edge from it.")
    if dangling:
        account.warnings.append(
            f"{own}: in {dangling:,} of the rows, {column} names no row of {its}, so they get no edge from "
            "it."
        )
    return rows if table.order is None else rows[table.order]
