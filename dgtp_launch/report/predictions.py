"""Writing predictions as .npz, CSV or Parquet, a chunk at a time."""

import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import replacing

_CHUNK_BYTES = 16 << 20
# A spreadsheet runs a cell that starts so, unless it is just a number.
_FORMULA, _NUMBER = r"^\s*[=+\-@]|^[\t\r]", r"^[+-]?\d+(\.\d+)?$"


@dataclass(frozen=True)
class Predictions:
    count: int
    rows: Callable[[slice], Arrays]
    """Arrays named in the plural, each with a row for every subject in the range."""
    column_names: dict[str, list[str]] = field(default_factory=dict)
    flattened: Callable[[Arrays], Arrays] = dict
    """How a table shows those arrays, if not row for row."""

    def chunks(self) -> Iterator[Arrays]:
        step = max(1, _CHUNK_BYTES // max(1, sum(array.nbytes for array in self.rows(slice(1)).values())))
        return (self.rows(slice(start, start + step)) for start in range(0, max(self.count, 1), step))


def _write_npz(predictions: Predictions, file: IO[bytes]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, sample in predictions.rows(slice(1)).items():
            dtype, archive.compression = sample.dtype, zipfile.ZIP_STORED
            if dtype.hasobject:  # Ids of very unequal lengths. The format pads them, which packs well.
                longest = max(
                    len(each) for chunk in predictions.chunks() for each in ("-", *chunk[name].flat)
                )
                dtype, archive.compression = np.dtype(f"U{longest}"), zipfile.ZIP_DEFLATED
            header = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False}
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                shape, step = (predictions.count, *sample.shape[1:]), max(1, _CHUNK_BYTES // dtype.itemsize)
                np.lib.format.write_array_header_1_0(member, header | {"shape": shape})
                for values in (chunk[name].ravel() for chunk in predictions.chunks()):
                    for start in range(0, len(values), step):
                        member.write(values[start : start + step].astype(dtype, copy=False).tobytes())


def _tables(predictions: Predictions, as_text: Callable[[Any], Any]) -> Iterator[Any]:
    import pyarrow

    for chunk in predictions.chunks():
        columns = {}
        for plural, array in predictions.flattened(chunk).items():
            name, names = plural.removesuffix("s"), predictions.column_names.get(plural)
            if array.ndim == 1:
                columns[name] = as_text(pyarrow.array(array)) if array.dtype.kind in "UO" else array
            else:
                columns |= {
                    f"{name}_{n}": each
                    for n, each in zip(names or range(array.shape[1]), array.T, strict=True)
                }
        yield pyarrow.table(columns)


def _write_tables(tables: Iterator[Any], open_writer: Callable[[Any], Any]) -> None:
    first = next(tables)
    with open_writer(first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _write_csv(predictions: Predictions, file: IO[bytes]) -> None:
    from pyarrow import compute, csv

    def as_text(texts: Any) -> Any:
        matches = [compute.match_substring_regex(texts, pattern) for pattern in (_FORMULA, _NUMBER)]
        return compute.if_else(
            compute.and_not(*matches), compute.binary_join_element_wise("'", texts, ""), texts
        )

    _write_tables(_tables(predictions, as_text), lambda schema: csv.CSVWriter(file, schema))


def _write_parquet(predictions: Predictions, file: IO[bytes]) -> None:
    from pyarrow import parquet

    _write_tables(
        _tables(predictions, lambda texts: texts), lambda schema: parquet.ParquetWriter(file, schema)
    )


_WRITERS = {".npz": _write_npz, ".csv": _write_csv, ".parquet": _write_parquet}


def check_predictions_path(path: Path) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"--out {path} does not say which format to write. End it in {', '.join(_WRITERS)}.")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"--out {path} must name a file in a folder that exists. Check the path.")


def write_predictions(predictions: Predictions, path: Path) -> None:
    with replacing(path) as file:
        _WRITERS[path.suffix.lower()](predictions, file)
