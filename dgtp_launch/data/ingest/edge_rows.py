"""One pass over a table of edges turns each row into two node numbers, a few marks and its data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dgtp_launch.data import scratch
from dgtp_launch.data.account import Account
from dgtp_launch.data.arrays import index_type
from dgtp_launch.data.columns.base import Columns, Words
from dgtp_launch.data.columns.piece import Piece
from dgtp_launch.data.dataset import EdgeSet
from dgtp_launch.data.graph.assemble import MAX_RELATIONS
from dgtp_launch.data.ingest.edge_data import DataColumn, finished
from dgtp_launch.data.ingest.index import NodeIndex
from dgtp_launch.data.ingest.inputs import EdgeInput
from dgtp_launch.data.schema import SPLIT_ROLES
from dgtp_launch.data.splits.nodes import flags, read_splits
from dgtp_launch.spec.data.dataset import SPLITS, Split
from dgtp_launch.spec.data.types import EdgeField

_NO_EDGE = 1 << len(SPLITS)
"""The bit of a row's marks after those of the splits."""


@dataclass
class EdgeRows:
    """Its arrays have a row for each of the table's, and are mapped."""

    arrays: dict[Any, np.ndarray]
    """`pairs`; `marks`, `relations`, `times` and `rows` if there are such; and data, by `EdgeField`."""
    relations: list[str] = field(default_factory=list)
    splits: list[Split] = field(default_factory=list)
    split_origin: str = ""
    false_rows: int = 0

    def edge_sets(self, like: EdgeSet) -> Iterator[EdgeSet]:
        """One for each relation."""
        if not self.relations:
            yield self._edge_set(like, self.arrays)
            return
        # A counting sort, which keeps each relation's rows in their order.
        codes, count = self.arrays["relations"], len(self.relations)
        sizes = sum(np.bincount(codes[rows], minlength=count) for rows in scratch.passing(codes))
        bounds = np.concatenate([[0], np.cumsum(sizes)])
        grouped = {
            key: scratch.zeros(each.shape, each.dtype)
            for key, each in self.arrays.items()
            if key != "relations"
        }
        free = bounds[:-1].copy()
        for rows in scratch.passing(*self.arrays.values(), *grouped.values()):
            order, sizes = np.argsort(codes[rows], kind="stable"), np.bincount(codes[rows], minlength=count)
            places = np.repeat(free - (np.cumsum(sizes) - sizes), sizes) + np.arange(len(order))
            for key, each in grouped.items():
                each[places] = self.arrays[key][rows][order]
            free += sizes
        for name, start, stop in zip(self.relations, bounds, bounds[1:], strict=False):
            yield self._edge_set(
                replace(like, name=name), {key: each[start:stop] for key, each in grouped.items()}
            )

    def _edge_set(self, like: EdgeSet, arrays: dict[Any, np.ndarray]) -> EdgeSet:
        def where(values: np.ndarray, asked: int, wanted: int) -> np.ndarray:
            spool = scratch.Spool(values.dtype, *values.shape[1:])
            for rows in scratch.passing(values, arrays["marks"]):
                spool.add(values[rows][arrays["marks"][rows] & asked == wanted])
            return spool.finish()

        true = {key: where(each, _NO_EDGE, 0) if self.false_rows else each for key, each in arrays.items()}
        links, negatives = dict(like.links), dict(like.negatives)
        for split in self.splits:
            bit = 1 << SPLITS.index(split)
            links[split] = where(arrays["pairs"], _NO_EDGE | bit, bit)
            if self.false_rows and len(false := where(arrays["pairs"], _NO_EDGE | bit, _NO_EDGE | bit)):
                negatives[split] = false
        data = {key: each for key, each in true.items() if isinstance(key, EdgeField)}
        more: dict[str, Any] = {key: true.get(key) for key in ("pairs", "times", "rows")}
        return replace(like, data=data, links=links, negatives=negatives, **more)


def read_rows(
    edges: EdgeInput, indexes: Sequence[NodeIndex], data: list[str], with_splits: bool, account: Account
) -> EdgeRows:
    """`data` are the columns to take as the edges' data."""
    table, columns, found = edges.table, edges.columns, EdgeRows({})
    ends = [] if edges.given else [table.src_id_field, table.dst_id_field]
    truth, whole_split = table.with_role("is_edge"), table.split if with_splits else None
    splits = table.with_role(*SPLIT_ROLES) if with_splits and not table.split else []
    relation = table.relation_field if table.relation_field in columns.names else None
    for name in [*truth, *splits, *data]:
        columns.kind(name)  # once, and not in each thread
    node_type = index_type(max((each.nodes for each in indexes), default=0))
    data_columns = list(map(DataColumn, data))

    def marks_of(piece: Columns, rows: int) -> np.ndarray:
        marks, masks = np.zeros(rows, np.uint8), {whole_split: np.ones(rows, bool)} if whole_split else {}
        if splits:
            masks, found.split_origin = read_splits(piece, {n: table.columns[n].role for n in splits}, rows)
        found.splits = [split for split in SPLITS if split in masks]
        for split, mask in masks.items():
            marks[mask.ravel() != 0] |= 1 << SPLITS.index(split)
        for name in truth:
            marks[~flags(piece, name, piece.values(name), "marks no edges").ravel()] |= _NO_EDGE
        return marks

    def parsed(piece: Columns) -> tuple[dict[str, np.ndarray], Words | None, list[Any]]:
        own: dict[str, np.ndarray] = {}
        if isinstance(piece, Piece):
            own["pairs"] = np.empty((len(piece.rows), 2), node_type)
            for end, (index, name) in enumerate(zip(indexes, ends, strict=True)):
                own["pairs"][:, end] = index.of_column(piece, name)
        if truth or splits or whole_split:
            own["marks"] = marks_of(piece, len(edges.given.pairs if edges.given else own["pairs"]))
        relations = piece.words(relation) if relation else None
        if relations and (empty := relations.among([""])).any():
            problem = f"{relation} is empty. Name the edge's relation, or add --relation none."
            raise piece.error(problem, int(empty.argmax()))
        are_edges = own["marks"] & _NO_EDGE == 0 if truth else True
        return own, relations, [each.parse(piece, are_edges) for each in data_columns]

    spools, known, seen_marks = {"pairs": scratch.Spool(node_type, 2)}, dict[str, int](), 0
    pieces = columns.pieces([*ends, *truth, *splits, *data, *filter(None, [relation])])
    for own, relations, numbers in scratch.in_threads(parsed, pieces):
        if relations:
            own["relations"] = relations.numbered(known)
        for key, values in own.items():
            spools.setdefault(key, scratch.Spool(values.dtype, *values.shape[1:])).add(values)
        for column, its_numbers in zip(data_columns, numbers, strict=True):
            column.add(its_numbers)
        if "marks" in own:
            found.false_rows += int(np.count_nonzero(own["marks"] & _NO_EDGE))
            seen_marks |= int(np.bitwise_or.reduce(own["marks"]))
        if len(known) > MAX_RELATIONS:
            raise columns.error(
                f"{relation} names over {MAX_RELATIONS:,} relations, the most that can be trained. "
                "Check which column names the relation."
            )
    is_numbered = table.with_role("split") == splits != [] and columns.kind(splits[0]) == "number"
    if is_numbered and ~seen_marks & (_NO_EDGE - 1):
        raise columns.error(
            f"{splits[0]} lacks one of 0, 1 and 2 for the splits. Write train, valid or test."
        )
    found.relations, found.arrays = list(known), {key: each.finish() for key, each in spools.items()}
    found.arrays |= finished(data_columns, account) | ({"pairs": edges.given.pairs} if edges.given else {})
    return found
