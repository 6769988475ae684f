"""Columns, arrays and .npy files become one matrix of features, with the `FeatureSource`s that repeat it.

One pass over a table fits the encoders, and checks every cell. Another, when the parts are written, applies
them. Both take a few columns at a time.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dgtp_launch.data import names, scratch
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.base import TAG_MARK, Columns
from dgtp_launch.data.columns.piece import Piece
from dgtp_launch.data.dataset import Features
from dgtp_launch.data.ingest.checks import Checker, stored_type
from dgtp_launch.data.schema import FEATURE_ROLES, NodeTable
from dgtp_launch.data.sources.npz import map_npy
from dgtp_launch.spec.data.dataset import FeatureSource
from dgtp_launch.spec.errors import InputError

MAX_CATEGORIES = 10_000
NO_FEATURES = "Features: none, so each node learns an embedding."
_COLUMNS_AT_ONCE = 32
_BLOCK_VALUES = 1 << 21


class _Numbers:
    """It encodes a table's column of numbers, or of lists of them. A gap takes the column's mean."""

    remark = "Missing numbers take their column's mean"
    dtype = np.dtype(np.float32)

    def __init__(self, name: str, before: FeatureSource | None) -> None:
        self.name, self._before, self.lacking = name, before, 0
        self._sums: Any = 0
        self._counts: Any = 0

    def _rows(self, piece: Columns) -> np.ndarray:
        with np.errstate(over="ignore"):
            rows = piece.numbers(self.name).astype(np.float32, copy=False)
        if self._before and piece.kind(self.name) == "empty":
            return np.full((len(rows), self._before.width), np.nan, np.float32)
        return rows.reshape(len(rows), -1)

    def survey(self, piece: Columns) -> Any:
        rows = self._rows(piece)
        with np.errstate(invalid="ignore"):
            if np.isfinite(sums := rows.sum(axis=0, dtype=np.float64)).all():
                return sums, np.full(len(sums), len(rows)), 0
        if (infinite := np.isinf(rows).any(axis=1)).any():
            problem = (
                f"{self.name} is infinite, or too large for float32. Replace it, or leave the cell empty."
            )
            raise piece.error(problem, int(infinite.argmax()))
        gaps = np.isnan(rows)
        return np.nansum(rows, axis=0, dtype=np.float64), (~gaps).sum(axis=0), int(gaps.sum())

    def add(self, survey: Any, columns: Columns) -> None:
        self._sums, self._counts, self.lacking = (
            self._sums + survey[0],
            self._counts + survey[1],
            self.lacking + survey[2],
        )

    def fitted(self, columns: Columns) -> FeatureSource:
        means = self._sums / np.maximum(self._counts, 1)
        if self._before and len(self._before.fill) == len(means):
            means = np.array(self._before.fill)
        elif not self._counts.any():
            raise columns.error(f"{self.name} is empty in every row. Fill it, or use --ignore {self.name}.")
        self._fill = means.astype(np.float32)
        return FeatureSource(name=self.name, width=len(means), fill=self._fill.tolist())

    def apply(self, piece: Columns) -> np.ndarray:
        rows = self._rows(piece)
        return np.where(np.isnan(rows), self._fill, rows) if self.lacking else rows


class _Categories:
    """It gives each text of a column a feature of its own. With tags, a cell may list several: `a|b`."""

    remark = "Missing or new categories count as none of the categories"
    dtype = np.dtype(np.uint8)

    def __init__(self, name: str, before: FeatureSource | None, kind: Literal["categories", "tags"]) -> None:
        self.name, self._before, self._kind, self.lacking = name, before, kind, 0
        self._found = set(before.categories if before else ())

    def _cells(self, piece: Columns) -> tuple[list[set[str]], np.ndarray]:
        text, gaps = piece.words(self.name), {"", *(piece.missing(self.name) or ())}
        tags = (
            map(str.strip, word.split(TAG_MARK)) if self._kind == "tags" else [word] for word in text.words
        )
        return [set(cell) - gaps for cell in tags], text.codes

    def survey(self, piece: Columns) -> Any:
        cells, codes = self._cells(piece)
        lacking = np.array(
            [not cell or (self._before is not None and not cell <= self._found) for cell in cells]
        )
        return set() if self._before else set().union(*cells), int(np.count_nonzero(lacking[codes]))

    def add(self, survey: Any, columns: Columns) -> None:
        self._found, self.lacking = self._found | survey[0], self.lacking + survey[1]
        if len(self._found) > MAX_CATEGORIES:
            self.fitted(columns)

    def fitted(self, columns: Columns) -> FeatureSource:
        categories = self._before.categories if self._before else sorted(self._found)
        if not 0 < len(categories) <= MAX_CATEGORIES:
            raise columns.error(
                f"{self.name} has {'too many' if categories else 'no'} different texts: from 1 to "
                f"{MAX_CATEGORIES:,} can be categories. Turn it into numbers, or leave it out of the "
                "features."
            )
        self._place = {category: number for number, category in enumerate(categories)}
        return FeatureSource(name=self.name, kind=self._kind, width=len(categories), categories=categories)

    def apply(self, piece: Columns) -> np.ndarray:
        cells, codes = self._cells(piece)
        marks = np.zeros((len(cells), len(self._place)), np.uint8)
        for row, cell in zip(marks, cells, strict=True):
            row[[self._place[tag] for tag in cell if tag in self._place]] = 1
        return marks[codes]


_Encoder = _Numbers | _Categories


def encode_features(
    columns: Columns, table: NodeTable, checker: Checker, trained: Sequence[FeatureSource], account: Account
) -> tuple[Features | None, list[FeatureSource]]:
    """The columns come first, then the files. `trained` is how a model's own graph was encoded."""
    chosen, files = table.with_role(*FEATURE_ROLES), list(map(Path, table.feature_files))
    if trained and len(trained) != len(chosen) + len(files):
        raise InputError(
            f"The model was trained on {names.listed([source.name for source in trained])}. "
            f"Give {len(trained) - len(chosen)} .npy files with --features, not {len(files)}."
        )
    if not chosen and not files:
        account.lines.append(NO_FEATURES + table.evidence.get("no features", ""))
        return None, []
    encoders: dict[int, _Encoder] = {}
    arrays: dict[int, np.ndarray] = {}
    sources: dict[int, FeatureSource] = {}
    for number, name in enumerate(chosen):
        before, role = trained[number] if trained else None, table.columns[name].role
        if role == "categories" or role == "tags":
            encoders[number] = _Categories(name, before, role)
        elif columns.is_table:
            encoders[number] = _Numbers(name, before)
        else:
            arrays[number] = checker.features(columns.numbers(name))
            sources[number] = FeatureSource(name=name, width=arrays[number].shape[1])
    for number, file in enumerate(files, len(chosen)):
        arrays[number] = _file_rows(file, columns, checker)
        sources[number] = FeatureSource(name=file.name, kind="file", width=arrays[number].shape[1])
    groups = _groups(encoders)
    for group in groups:
        _fit([encoders[number] for number in group], columns, checker.nodes)
        sources |= {number: encoders[number].fitted(columns) for number in group}
    fitted = [sources[number] for number in sorted(sources)]
    for source, before in zip(fitted, trained, strict=False):
        if before.width != source.width:
            raise columns.error(
                f"{source.name} has {source.width} values per node, and the model was trained on "
                f"{before.width}. Give the same features as in training."
            )
    starts = np.cumsum([0, *(source.width for source in fitted)]).tolist()

    def blocks() -> Iterator[tuple[Any, slice, np.ndarray]]:
        node_of = np.arange(checker.nodes) if columns.order is None else np.argsort(columns.order)
        for number, array in arrays.items():
            yield from (
                (node_of[r], slice(*starts[number : number + 2]), array[r]) for r in scratch.passing(array)
            )
        for group in groups:
            place, done = slice(starts[group[0]], starts[group[-1] + 1]), 0
            for block in _applied([encoders[number] for number in group], columns, place.stop - place.start):
                yield node_of[done : (done := done + len(block))], place, block

    described = [f"{s.name} ({s.width} {s.kind})" if s.categories else s.name for s in fitted]
    order = ", whose rows are taken in the table's order" if files and columns.is_table else ""
    account.lines.append(f"Features: {starts[-1]:,} per node, from {names.listed(described)}{order}.")
    for remark in (_Numbers.remark, _Categories.remark):
        if counts := {
            each.name: each.lacking for each in encoders.values() if each.remark == remark and each.lacking
        }:
            account.lines.append(f"{remark}: {sum(counts.values()):,} in {names.listed(counts)}.")
    dtype = np.dtype(np.float32) if len(fitted) > 1 else stored_type((arrays or encoders)[0].dtype)
    whole = arrays[0] if len(fitted) == 1 and arrays and columns.order is None else None
    return Features(checker.nodes, starts[-1], dtype, blocks, whole), list(trained or fitted)


def _groups(encoders: dict[int, _Encoder]) -> list[list[int]]:
    """Runs of neighbouring columns, which are read together."""
    groups: list[list[int]] = []
    for number in encoders:
        if not groups or groups[-1][-1] != number - 1 or len(groups[-1]) == _COLUMNS_AT_ONCE:
            groups.append([])
        groups[-1].append(number)
    return groups


def _fit(encoders: list[_Encoder], columns: Columns, nodes: int) -> None:
    for each in encoders:
        columns.kind(each.name)  # once, and not in each thread
        if not columns.is_table and len(columns.words(each.name).codes) != nodes:
            raise columns.error(
                f"{each.name} does not hold one text for each of {nodes:,} nodes. Give it that."
            )
    pieces = columns.pieces([each.name for each in encoders])
    for surveys in scratch.in_threads(lambda piece: [each.survey(piece) for each in encoders], pieces):
        for each, survey in zip(encoders, surveys, strict=True):
            each.add(survey, columns)


def _applied(encoders: list[_Encoder], columns: Columns, width: int) -> Iterator[np.ndarray]:
    def short_pieces() -> Iterator[Columns]:
        step = max(1, _BLOCK_VALUES // width)
        for piece in columns.pieces([each.name for each in encoders]):
            if isinstance(piece, Piece):
                yield from (
                    piece.part(slice(start, start + step)) for start in range(0, len(piece.rows), step)
                )
            else:
                yield piece

    # Filling whole columns and turning the block is faster than writing each column with a stride.
    return scratch.in_threads(
        lambda piece: np.concatenate([e.apply(piece).T for e in encoders]).T, short_pieces()
    )


def _file_rows(path: Path, columns: Columns, checker: Checker) -> np.ndarray:
    rows = map_npy(path)
    if rows.ndim and len(rows) != checker.nodes:
        raise InputError(
            f"{path} has {len(rows):,} rows, and {columns.origin} has {checker.nodes:,} nodes. "
            "Save one row per node, in the same order."
        )
    return Checker(str(path), checker.original_ids).features(rows, columns.order)
