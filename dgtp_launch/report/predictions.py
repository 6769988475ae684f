"""Writing predictions as .npz, CSV or Parquet, a chunk at a time."""

import os
import sys
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.files.stored import replacing_unseen
from dgtp_launch.spec.progress import Bar

# Parquet keeps a record of each chunk's columns in memory, so chunks are as large as the budget allows.
_CHUNK_BYTES = 64 << 20
# Writing holds about this many copies of a chunk, text being the largest. Half of a budget is left to others.
_COPIES_OF_A_CHUNK = 2 * 8
_SAMPLED_ROWS = 1024
_CSV_NUMBER_BYTES = 11
# A spreadsheet runs a cell that starts so, unless it is just a number.
_FORMULA, _NUMBER = r"^\s*[=+\-@]|^[\t\r]", r"^[+-]?\d+(\.\d+)?$"

Rows = Callable[[slice], Arrays]


@dataclass(frozen=True)
class Predictions:
    count: int
    rows: Rows
    """Arrays named in the plural, each with a row for every subject in the range."""
    column_names: dict[str, list[str]] = field(default_factory=dict)
    flattened: Callable[[Arrays], Arrays] = dict
    """How a table shows those arrays, if not row for row."""
    further_rows: Sequence[Rows] = ()
    """More arrays. An .npz holds one array after another, and reads for each only the rows that have it."""

    def all_rows(self, rows: slice) -> Arrays:
        return {name: array for each in (self.rows, *self.further_rows) for name, array in each(rows).items()}


@dataclass(frozen=True)
class _Writing:
    predictions: Predictions
    chunk_bytes: int
    bar: Bar

    def chunks(self, rows: Rows, done: float = 0, share: float = 1) -> Iterator[Arrays]:
        """At least one. They are that `share` of the work, after what is `done`."""
        count = self.predictions.count
        step = max(1, self.chunk_bytes // _row_bytes(rows))
        for start in range(0, max(count, 1), step):
            self.bar.update(done + share * start / max(count, 1))
            yield rows(slice(start, start + step))


def _row_bytes(rows: Rows) -> int:
    """Python's text counts with its length in the first rows."""
    total = 0.0
    for name, array in rows(slice(0, 1)).items():
        if array.dtype.hasobject and array.size:
            texts = rows(slice(0, _SAMPLED_ROWS))[name]
            total += sum(map(sys.getsizeof, texts.flat)) / len(texts)
        total += array.nbytes
    return max(1, int(total))


def _write_npz(writing: _Writing, file: IO[bytes]) -> None:
    predictions = writing.predictions
    members = [
        (name, sample, rows)
        for rows in (predictions.rows, *predictions.further_rows)
        for name, sample in rows(slice(0, 1)).items()
    ]
    with zipfile.ZipFile(file, "w") as archive:
        for number, (name, sample, rows) in enumerate(members):
            chunks = partial(writing.chunks, rows, number / len(members))
            dtype, archive.compression = sample.dtype, zipfile.ZIP_STORED
            if dtype.hasobject:  # Ids of very unequal lengths. The format pads them, which packs well.
                longest = max(len(each) for chunk in chunks(0) for each in ("-", *chunk[name].flat))
                dtype, archive.compression = np.dtype(f"U{longest}"), zipfile.ZIP_DEFLATED
            header = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False}
            shape = (predictions.count, *sample.shape[1:])
            step = max(1, writing.chunk_bytes // dtype.itemsize)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header | {"shape": shape})
                for values in (chunk[name].ravel() for chunk in chunks(1 / len(members))):
                    for start in range(0, len(values), step):
                        member.write(values[start : start + step].astype(dtype, copy=False).tobytes())


def _tables(writing: _Writing, as_text: Callable[[Any], Any]) -> Iterator[Any]:
    import pyarrow

    predictions = writing.predictions
    for chunk in writing.chunks(predictions.all_rows):
        columns = columns_of(predictions.flattened(chunk), predictions.column_names)
        # A chunk without rows would not tell Arrow the type of its text.
        texts = {name: each for name, each in columns.items() if each.dtype.kind in "UO"}
        yield pyarrow.table(
            columns | {n: as_text(pyarrow.array(t, pyarrow.string())) for n, t in texts.items()}
        )


def columns_of(arrays: Arrays, column_names: dict[str, list[str]]) -> Arrays:
    """How a table shows arrays that are named in the plural."""
    columns = {}
    for plural, array in arrays.items():
        name = plural.removesuffix("s")
        if array.ndim == 1:
            columns[name] = array
        else:
            endings = column_names.get(plural) or range(array.shape[1])
            columns |= {f"{name}_{ending}": each for ending, each in zip(endings, array.T, strict=True)}
    return columns


def _write_tables(tables: Iterator[Any], open_writer: Callable[[Any], Any]) -> None:
    first = next(tables)
    with open_writer(first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _write_csv(writing: _Writing, file: IO[bytes]) -> None:
    from pyarrow import compute, csv

    def as_text(texts: Any) -> Any:
        matches = [compute.match_substring_regex(texts, pattern) for pattern in (_FORMULA, _NUMBER)]
        return compute.if_else(
            compute.and_not(*matches), compute.binary_join_element_wise("'", texts, ""), texts
        )

    _write_tables(_tables(writing, as_text), lambda schema: csv.CSVWriter(file, schema))


def _write_parquet(writing: _Writing, file: IO[bytes]) -> None:
    from pyarrow import parquet, types

    def open_writer(schema: Any) -> Any:
        # Scores and embeddings hardly repeat, so looking for repeats only costs time and space.
        repeating = [column.name for column in schema if not types.is_floating(column.type)]
        return parquet.ParquetWriter(file, schema, use_dictionary=repeating)

    _write_tables(_tables(writing, lambda texts: texts), open_writer)


_WRITERS = {".npz": _write_npz, ".csv": _write_csv, ".parquet": _write_parquet}


def check_predictions_path(path: Path) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"--out {path} does not say which format to write. End it in {', '.join(_WRITERS)}.")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"--out {path} must name a file in a folder that exists. Check the path.")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise InputError(f"--out {path} is in a folder that may not be written. Choose another.")


@contextmanager
def explaining_write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"Cannot write {path}: {error.strerror or error}. Choose another --out.") from None


def file_bytes(path: Path, numbers: int, ids: int, sample_ids: np.ndarray) -> int:
    """About the size of a file of that many `float32` numbers, and of ids like those in the sample."""
    ending, texts = path.suffix.lower(), [str(each).encode() for each in sample_ids.flat]
    id_bytes = sum(map(len, texts)) / max(1, len(texts))
    if ending == ".csv":
        return int(_CSV_NUMBER_BYTES * numbers + (id_bytes + 1) * ids)
    if ending == ".npz" and not sample_ids.dtype.hasobject:
        return 4 * numbers + sample_ids.itemsize * ids
    return int(4 * numbers + id_bytes * ids)


def write_predictions(
    predictions: Predictions, path: Path, memory_bytes: int | None = None, bar: Bar | None = None
) -> None:
    """`path` appears whole or not at all. `bar` goes from 0 to 1."""
    chunk_bytes = min(_CHUNK_BYTES, memory_bytes // _COPIES_OF_A_CHUNK) if memory_bytes else _CHUNK_BYTES
    with replacing_unseen(path) as file:
        _WRITERS[path.suffix.lower()](_Writing(predictions, chunk_bytes, bar or Bar()), file)
