"""One pass over a table of edges turns each row into two node numbers, a few marks and its data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dgtp_launch.data import names, scratch
from dgtp_launch.data.account import Account
from dgtp_launch.data.arrays import index_type
from dgtp_launch.data.columns.base import Columns, Words
from dgtp_launch.data.columns.piece import Piece
from dgtp_launch.data.dataset import EdgeSet
from dgtp_launch.data.graph.assemble import MAX_RELATIONS
from dgtp_launch.data.ingest.index import NodeIndex
from dgtp_launch.data.ingest.inputs import EdgeInput
from dgtp_launch.data.ingest.times import read_times
from dgtp_launch.data.splits.nodes import flags, read_splits
from dgtp_launch.spec.data.dataset import SPLITS, Split
from dgtp_launch.spec.data.types import EdgeField
from dgtp_launch.spec.errors import InputError

_NO_EDGE = 1 << len(SPLITS)
"""The bit of a row's marks after those of the splits."""
_EXACT_INTEGERS = 1 << 24
EARLIEST_TIMESTAMP = 10**8


@dataclass
class EdgeRows:
    """Its arrays have a row for each of the table's, and are mapped."""

    arrays: dict[Any, np.ndarray]
    """`pairs`; `marks`, `relations` and `times` if there are such; and the data, by its `EdgeField`."""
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
        return replace(
            like, pairs=true["pairs"], data=data, links=links, negatives=negatives, times=true.get("times")
        )


def read_rows(
    edges: EdgeInput, indexes: Sequence[NodeIndex], data: list[str], with_splits: bool, account: Account
) -> EdgeRows:
    """Of the columns `data`, one that is not all finite numbers is left out, with a warning."""
    table, columns, found = edges.table, edges.columns, EdgeRows({})
    ends = [] if edges.given else [table.src_id_field, table.dst_id_field]
    truth, splits = (
        table.with_role("is_edge"),
        table.with_role("split", *SPLITS) if with_splits and not table.split else [],
    )
    relation = table.relation_field if table.relation_field in columns.names else None
    wanted = [*ends, *truth, *splits, *data, *filter(None, [relation, table.time_field])]
    for name in [*truth, *splits, *data]:
        columns.kind(name)  # once, and not in each thread
    node_type, broken = index_type(max(each.nodes for each in indexes) if ends else 0), dict[str, str]()

    def parsed(piece: Columns) -> dict[Any, Any]:
        own: dict[Any, Any] = {}
        if isinstance(piece, Piece):
            own["pairs"] = np.empty((len(piece.rows), 2), node_type)
            for end, (index, name) in enumerate(zip(indexes, ends, strict=True)):
                own["pairs"][:, end] = index.of_column(piece, name)
        rows = len(edges.given.pairs if edges.given else own["pairs"])
        if truth or splits or (with_splits and table.split):
            own["marks"] = marks = np.zeros(rows, np.uint8)
            masks = {table.split: np.ones(rows, bool)} if with_splits and table.split else {}
            if splits:
                masks, found.split_origin = read_splits(
                    piece, {n: table.columns[n].role for n in splits}, rows
                )
            found.splits = [split for split in SPLITS if split in masks]
            for split, mask in masks.items():
                marks[mask.ravel() != 0] |= 1 << SPLITS.index(split)
            for name in truth:
                marks[~flags(piece, name, piece.values(name), "marks no edges").ravel()] |= _NO_EDGE
        if relation:
            own["relations"] = text = piece.words(relation)
            if (empty := text.among([""])).any():
                problem = f"{relation} is empty. Name the edge's relation, or add --relation none."
                raise piece.error(problem, int(empty.argmax()))
        if table.time_field:
            own["times"] = read_times(piece, table.time_field)
        for name in (name for name in data if name not in broken):
            try:
                own[(name,)] = _as_data(piece, name, own.get("marks"))
            except InputError as error:
                broken.setdefault(name, str(error))
        return own

    spools: dict[Any, scratch.Spool] = {"pairs": scratch.Spool(node_type, 2)}
    known: dict[str, int] = {}
    are_whole, are_times, seen_marks = dict.fromkeys(data, True), set(), 0
    for own in scratch.in_threads(parsed, columns.pieces(wanted)):
        for key, values in own.items():
            if isinstance(values, Words):
                values = np.array([known.setdefault(word, len(known)) for word in values.words], np.int32)[
                    values.codes
                ]
            elif isinstance(key, tuple):
                values, is_whole = values
                are_whole[key[0]] &= is_whole
                are_times |= {key[0]} if (values >= EARLIEST_TIMESTAMP).any() else set()
            spools.setdefault(key, scratch.Spool(values.dtype, *values.shape[1:])).add(values)
        found.false_rows += int(np.count_nonzero(own.get("marks", 0) & _NO_EDGE))
        seen_marks |= int(np.bitwise_or.reduce(own.get("marks", [0])))
        if len(known) > MAX_RELATIONS:
            raise columns.error(
                f"{relation} names over {MAX_RELATIONS:,} relations, the most that can be trained. "
                "Check which column names the relation."
            )
    if "where 0 is train" in found.split_origin and seen_marks & _NO_EDGE - 1 != _NO_EDGE - 1:
        raise columns.error(
            f"{splits[0]} lacks one of 0, 1 and 2 for the three splits. Write train, valid or test."
        )
    found.relations, found.arrays = (
        list(known),
        {k: each.finish() for k, each in spools.items() if isinstance(k, str)},
    )
    if edges.given:
        found.arrays["pairs"] = edges.given.pairs
    account.warnings += [
        f"The model does not get {names.listed([name])}. {why}" for name, why in broken.items()
    ]
    account.unused += broken
    # Without a header, the number after an edge's ends is its weight, unless it is as large as a time.
    kept = {
        "weight" if name == "column 3" and name not in are_times else name: (
            spools[name,].finish(),
            are_whole[name],
        )
        for name in data
        if name not in broken and (name,) in spools
    }
    weight = names.find(names.WEIGHTS, [name for name, (values, _) in kept.items() if values.shape[1] == 1])
    for name, (values, is_whole) in kept.items():
        found.arrays[
            EdgeField(name=name, width=values.shape[1], is_weight=name == weight, is_integer=is_whole)
        ] = values
    return found


def _as_data(piece: Columns, name: str, marks: np.ndarray | None) -> tuple[np.ndarray, bool]:
    """float32 rows, and whether they were integers that those hold exactly."""
    numbers = piece.numbers(name)
    if numbers.dtype.kind not in "biuf" or not all(numbers.shape[1:]):
        raise piece.error(f"{name} holds no numbers. Save it as numbers.")
    with np.errstate(over="ignore"):
        values = numbers.astype(np.float32).reshape(len(numbers), int(np.prod(numbers.shape[1:])))
    gaps = ~np.isfinite(values).all(axis=1) & (True if marks is None else marks & _NO_EDGE == 0)
    if gaps.any():
        raise piece.error(f"{name} lacks a finite number. Fill the gaps.", int(gaps.argmax()))
    return values, numbers.dtype.kind != "f" and bool(np.abs(values).max(initial=0) <= _EXACT_INTEGERS)
