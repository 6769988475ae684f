"""Columns, arrays and .npy files become one matrix of features, with the `FeatureSource`s that repeat it.

One pass over a table fits the encoders, and checks every cell. Another, when the parts are written, applies
them. Both take a few columns at a time.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from dgtp_launch.data import names, scratch
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.base import Columns
from dgtp_launch.data.columns.piece import Piece
from dgtp_launch.data.dataset import Features
from dgtp_launch.data.encoders.base import Encoder, FitRows, other_width
from dgtp_launch.data.encoders.choice import restored, scale_of, unfitted
from dgtp_launch.data.encoders.lines import feature_lines
from dgtp_launch.data.encoders.scaling import Moments, fitted_scaling, scaled
from dgtp_launch.data.hashes import mix
from dgtp_launch.data.ingest.checks import Checker, stored_type
from dgtp_launch.data.schema import FEATURE_ROLES, NodeTable, ScaleChoice
from dgtp_launch.data.sources.npz import map_npy
from dgtp_launch.spec.data.dataset import DataOptions, FeatureSource
from dgtp_launch.spec.errors import InputError

_COLUMNS_AT_ONCE = 32
_BLOCK_VALUES = 1 << 21
_SAMPLE_ROWS = 50_000


def encode_rows(batch: Columns, encoders: Sequence[Encoder]) -> np.ndarray:
    """The float32 features of a few new rows, as a model's own were made. A .npy file counts as a column."""
    rows = np.concatenate([each.apply(batch) for each in encoders], axis=1)
    return rows.astype(_joint_type([each.source for each in encoders])).astype(np.float32)


def encode_features(
    columns: Columns,
    table: NodeTable,
    checker: Checker,
    options: DataOptions,
    account: Account,
    data_dir: Path | None = None,
    fit_nodes: np.ndarray | None = None,
) -> tuple[Features | None, list[FeatureSource]]:
    """The columns come first, then the files. With the mask `fit_nodes`, no other node shapes an encoder."""
    chosen, files = table.with_role(*FEATURE_ROLES), list(map(Path, table.feature_files))
    trained = options.for_prediction.of_type(table.ntype) if options.for_prediction else []
    if trained and len(trained) != len(chosen) + len(files):
        raise InputError(
            f"The model was trained on {names.listed([source.name for source in trained])}. "
            f"Give {len(trained) - len(chosen)} .npy files with --features, not {len(files)}."
        )
    if not chosen and not files:
        return None, []
    encoders: dict[int, Encoder] = {}
    arrays: dict[int, np.ndarray] = {}
    for number, name in enumerate(chosen):
        if table.columns[name].role == "numbers" and not columns.is_table:
            arrays[number] = checker.features(columns.numbers(name))
        elif trained:
            encoders[number] = restored(trained[number].model_copy(update={"name": name}), data_dir)
        else:
            encoders[number] = unfitted(name, table, checker.nodes, options, data_dir)
    arrays |= {number: _file_rows(file, columns, checker) for number, file in enumerate(files, len(chosen))}
    rows, groups = _fit_rows(checker.nodes, fit_nodes, columns.order), _groups(encoders)
    for group in groups:
        _fit([encoders[number] for number in group], columns, rows)
    sources = []
    for number, name in enumerate([*chosen, *(file.name for file in files)]):
        if number in encoders:
            sources.append(encoders[number].source)
            continue
        is_file, width = number >= len(chosen), arrays[number].shape[1]
        source = FeatureSource(name=name, kind="file" if is_file else "numbers", width=width)
        if trained and trained[number].width != width:
            raise other_width(columns, trained[number].model_copy(update={"name": name}), width)
        scale = scale_of(None if is_file else table.columns[name], options)
        scaling = trained[number].scaling if trained else _array_scaling(arrays[number], name, scale, rows)
        sources.append(source.model_copy(update={"scaling": scaling}))
    starts = np.cumsum([0, *(source.width for source in sources)]).tolist()
    is_plain_array = len(sources) == 1 and arrays and not sources[0].scaling
    dtype = stored_type(arrays[0].dtype) if is_plain_array else _joint_type(sources)

    def blocks() -> Iterator[tuple[Any, slice, np.ndarray]]:
        file_order = None if columns.order is None else np.argsort(columns.order)

        def nodes_at(rows: slice) -> Any:
            return rows if file_order is None else file_order[rows]

        for number, array in arrays.items():
            place, scaling = slice(*starts[number : number + 2]), sources[number].scaling
            for some in scratch.passing(array):
                yield nodes_at(some), place, scaled(array[some], scaling) if scaling else array[some]
        for group in groups:
            place, done = slice(starts[group[0]], starts[group[-1] + 1]), 0
            for block in _applied([encoders[number] for number in group], columns, place.stop - place.start):
                yield nodes_at(slice(done, done := done + len(block))), place, block

    order = ", whose rows are taken in the table's order" if files and columns.is_table else ""
    account.lines += feature_lines(sources, encoders.values(), order)
    whole = arrays[0] if is_plain_array and columns.order is None else None
    return Features(checker.nodes, starts[-1], dtype, blocks, whole), list(trained or sources)


def _joint_type(sources: Sequence[FeatureSource]) -> np.dtype:
    """Text is most of the width wherever there is any, and float16 holds it and the marks of categories."""
    kinds = {source.kind for source in sources}
    if kinds - {"categories", "tags", "hashed", "text", "sentences"}:
        return np.dtype(np.float32)
    if kinds & {"text", "sentences"}:
        return np.dtype(np.float16)
    return np.dtype(np.uint8 if len(sources) == 1 or "hashed" in kinds else np.float32)


def _fit_rows(nodes: int, fit_nodes: np.ndarray | None, order: np.ndarray | None) -> FitRows:
    """For the whole file. The sample is drawn among the nodes, whose order the file's does not change."""
    counted = np.broadcast_to(True, nodes) if fit_nodes is None else fit_nodes
    if not (count := int(np.count_nonzero(counted))):
        raise InputError("No row is early enough to fit the features' encoders on. Check the split.")
    sampled, done = scratch.zeros((nodes,), bool), 0
    highest = np.uint64(min(2**64 - 1, 2**64 * _SAMPLE_ROWS // count))
    for rows in scratch.passing(sampled):
        numbers = np.arange(done, done := done + int(np.count_nonzero(counted[rows])))
        sampled[rows][counted[rows]] = mix(numbers) <= highest
    if order is not None:
        node_of = np.argsort(order)
        counted, sampled = counted[node_of], sampled[node_of]
    return FitRows(slice(None) if fit_nodes is None else counted, sampled)


def _array_scaling(array: np.ndarray, name: str, scale: ScaleChoice, rows: FitRows) -> Any:
    if scale in ("auto", "off"):
        return None
    if scale == "ranks" and array.shape[1] > 1:
        raise InputError(f"{name} is a matrix, which has no ranks. Give it `scale: standard`.")
    each = (Moments.of(array[some][rows.part(some).counted]) for some in scratch.passing(array))
    sample = array[rows.sampled, 0].astype(np.float64) if scale == "ranks" else None
    return fitted_scaling(scale, reduce(Moments.joined, each), sample)


def _groups(encoders: dict[int, Encoder]) -> list[list[int]]:
    """Runs of neighbouring columns, which are read together."""
    groups: list[list[int]] = []
    for number in encoders:
        if not groups or groups[-1][-1] != number - 1 or len(groups[-1]) == _COLUMNS_AT_ONCE:
            groups.append([])
        groups[-1].append(number)
    return groups


def _fit(encoders: list[Encoder], columns: Columns, rows: FitRows) -> None:
    nodes = len(rows.sampled)
    for each in encoders:
        columns.kind(each.name)  # once, and not in each thread
        if not columns.is_table and len(columns.words(each.name).codes) != nodes:
            raise columns.error(
                f"{each.name} does not hold one text for each of {nodes:,} nodes. Give it that."
            )

    def surveyed(piece: Columns) -> list[Any]:
        own = rows.part(slice(piece.rows.start, piece.rows.stop)) if isinstance(piece, Piece) else rows
        return [each.survey(piece, own) for each in encoders]

    for surveys in scratch.in_threads(surveyed, columns.pieces([each.name for each in encoders])):
        for each, survey in zip(encoders, surveys, strict=True):
            each.add(survey, columns)
    for each in encoders:
        each.finish(columns)


def _applied(encoders: list[Encoder], columns: Columns, width: int) -> Iterator[np.ndarray]:
    def short_pieces() -> Iterator[Columns]:
        step = max(1, _BLOCK_VALUES // width)
        for piece in columns.pieces([each.name for each in encoders]):
            if isinstance(piece, Piece):
                yield from (
                    piece.part(slice(start, start + step)) for start in range(0, len(piece.rows), step)
                )
            else:
                yield piece

    def applied(piece: Columns) -> np.ndarray:
        # Filling whole columns and turning the block is faster than writing each column with a stride.
        return np.concatenate([each.apply(piece).T for each in encoders]).T

    if any(each.source.kind == "sentences" for each in encoders):
        return map(applied, short_pieces())  # In this thread, which shows the progress.
    return scratch.in_threads(applied, short_pieces())


def _file_rows(path: Path, columns: Columns, checker: Checker) -> np.ndarray:
    rows = map_npy(path)
    if rows.ndim and len(rows) != checker.nodes:
        raise InputError(
            f"{path} has {len(rows):,} rows, and {columns.origin} has {checker.nodes:,} nodes. "
            "Save one row per node, in the same order."
        )
    return Checker(str(path), checker.original_ids).features(rows, columns.order)
