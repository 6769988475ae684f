"""In a bare folder of tables, each one's key, its foreign keys and its time are proposed from the values."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dgtp_launch.data import names
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.infer.layout import Layout
from dgtp_launch.data.infer.node_table import holds_ids
from dgtp_launch.data.infer.time_fields import time_like
from dgtp_launch.data.ingest.ids import read_ids
from dgtp_launch.data.ingest.index import NodeIndex
from dgtp_launch.data.schema import ROW_NUMBERS, Column, NodeTable
from dgtp_launch.data.sources.base import Expected
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError

_ROWS_JUDGED = 100_000
# Small counts and ranks lie within any numbered key. A nameless key must also use most of its table.
_KNOWN_IF_NAMED, _KNOWN, _USED, _FEWEST_ROWS = 0.5, 0.98, 0.8, 20


@dataclass
class _Candidate:
    name: str
    table: Table
    key: str | None
    index: NodeIndex | None


def with_proposed_keys(layout: Layout, options: DataOptions, account: Account) -> Layout:
    expected = Expected.with_header(options.missing)
    found = [_opened(each.ntype, Table(Path(each.file_name), expected)) for each in layout.schema.node_data]
    found = [each for each in found if each.key or not _lists_examples(each.table)]
    keys = {each.name: _foreign_keys(each, found) for each in found}
    joined = {name for name, own in keys.items() if own} | {
        to for own in keys.values() for to, _ in own.values()
    }
    files = [Path(each.file_name) for each in layout.schema.node_data]
    if not joined:
        raise InputError(
            f"The folder {files[0].parent} has no meta.yaml, edges.csv or train.txt (or .tsv, .parquet), "
            f"and no key joins its tables: {names.listed([file.name for file in files])}. Name them with "
            "--nodes and --edges, or list them in a meta.yaml."
        )
    times = {each.name: name for each in found if (name := time_like(each.table, dates_only=True))}
    tables = []
    for each in (each for each in found if each.name in joined):
        values = {
            "file_name": str(each.table.path),
            "ntype": each.name,
            "node_id_field": each.key or ROW_NUMBERS,
        }
        timed = [column for column, (other, _) in keys[each.name].items() if other in times]
        time = None if options.time else times.get(each.name, timed[0] if len(timed) == 1 else None)
        table = NodeTable.model_validate(
            values
            | (
                {"foreign_keys": {c: other for c, (other, _) in keys[each.name].items()}}
                if keys[each.name]
                else {}
            )
            | ({"time_field": time} if time else {})
        )
        table.columns.update(_unreadable(each.table, account))
        table.explain({"foreign_keys": "; ".join(why for _, why in keys[each.name].values())})
        tables.append(table)
    account.warnings.append(
        "The folder has no meta.yaml, so its keys and times are proposed from the values. Check them: "
        "`inspect --save-schema FILE.yaml` writes them down, to correct and to give as --dataset."
    )
    unread = [file.name for file in files if str(file) not in {table.file_name for table in tables}]
    return replace(layout, schema=layout.schema.model_copy(update={"node_data": tables}), other_files=unread)


def _unreadable(table: Table, account: Account) -> dict[str, Column]:
    """Nobody has asked for these columns yet, so a stray word among numbers stops no proposal."""
    found = {}
    for name in (each for each in table.names if table.kind(each) in ("number", "list")):
        try:
            for piece in table.pieces([name]):
                piece.numbers(name)
        except InputError as error:
            found[name] = Column(role="ignore")
            account.warnings.append(f"{name} is no feature. {error}")
    return found


def _opened(name: str, table: Table) -> _Candidate:
    """The key is the column that is named so, or else the first, if it differs in every row."""
    named = [
        each for each in table.names if _names_key(each, name, "") or names.plain(each) in names.ID_COLUMNS
    ]
    for column in dict.fromkeys([*named, *table.names[:1]]) if table.rows else ():
        try:
            if holds_ids(table, column):
                index = NodeIndex(read_ids(table, column), table.path.name)
                return _Candidate(name, table, column, index)
        except InputError:
            continue
    return _Candidate(name, table, None, None)


def _lists_examples(table: Table) -> bool:
    return bool(names.find(names.LABELS, table.names)) and len(table.names) <= 4


def _names_key(column: str, table: str, key: str) -> bool:
    """`customer_id`, `customerId` and `from_customer` name the table `customers`."""
    own, its, key = (re.sub(r"[\W_]", "", each.lower()) for each in (column, table, key))
    stems = {its, its.removesuffix("s"), its.removesuffix("es"), re.sub("ies$", "y", its)}
    if not key:
        return own in {stem + ending for stem in stems for ending in ("id", "key")}
    endings = {stem + ending for stem in stems if stem for ending in ("", "id", "key", key)}
    return own.endswith(tuple(endings)) or (own == key and key not in names.ID_COLUMNS)


def _foreign_keys(own: _Candidate, every: list[_Candidate]) -> dict[str, tuple[str, str]]:
    """For each column that is one: the table that it points to, and the evidence."""
    found = {}
    for column in own.table.names:
        if own.table.kind(column) not in ("number", "text"):
            continue
        cells = {each.removesuffix(".0") for each in own.table.sample([column], _ROWS_JUDGED)[0]}
        values, ranked = sorted(each for each in cells if each.lower() not in names.NO_VALUE), []
        for other in (each for each in every if values and (each is not own or column != own.key)):
            if not (other.index and other.key):
                continue
            count = int(np.count_nonzero(other.index.known(values)))
            known, used = count / len(values), count / min(other.index.nodes, _ROWS_JUDGED)
            # Two tables that share a key's name both have its values. The one that it is named after owns it.
            is_named = _names_key(column, other.name, other.key)
            is_named &= column != own.key or _names_key(column, other.name, "")
            is_evident = own.table.kind(column) == "text" or (used >= _USED and count >= _FEWEST_ROWS)
            if known >= (_KNOWN_IF_NAMED if is_named else _KNOWN if is_evident and column != own.key else 2):
                why = f"{known:.0%} of the values of {column} are ids of {other.name}"
                ranked.append((is_named, known, used, other.name, why))
        if ranked:
            found[column] = max(ranked)[3:]
    return found
