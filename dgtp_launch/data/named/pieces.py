"""The arrays in OGB's compressed files, as pieces that are read from the start to the end."""

import math
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from dgtp_launch.data import scratch

PIECE_VALUES = 1 << 20


@dataclass(frozen=True)
class PackedArray:
    """One array of an .npz file. `numpy.load` would unpack all of it into memory."""

    path: Path
    name: str
    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype

    @classmethod
    def of(cls, path: Path, name: str) -> "PackedArray":
        with _opened(path, name) as (array, _):
            return array

    def values(self, step: int | None = None) -> Iterator[np.ndarray]:
        """Flat, in the file's order, `step` at a time."""
        count, step = math.prod(self.shape), step or PIECE_VALUES
        with _opened(self.path, self.name) as (_, file):
            for start in range(0, count, step):
                size = min(step, count - start) * self.dtype.itemsize
                if len(content := file.read(size)) != size:
                    raise ValueError(f"{self.name} in {self.path.name} is cut short")
                yield np.frombuffer(content, self.dtype)

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """All of `values()`, or something in place of each, in the array's shape."""
        return values.reshape(self.shape, order="F" if self.is_fortran else "C")

    def blocks(self) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Some rows of a matrix, some columns, and their values."""
        (rows, width), done = self.shape, 0
        for values in self.values(None if self.is_fortran else max(1, PIECE_VALUES // width) * width):
            if not self.is_fortran:
                yield (
                    slice(done // width, (done + len(values)) // width),
                    slice(0, width),
                    values.reshape(-1, width),
                )
                done += len(values)
                continue
            for some in np.split(values, range(rows - done % rows, len(values), rows)):
                column, row = divmod(done, rows)
                yield slice(row, row + len(some)), slice(column, column + 1), some[:, None]
                done += len(some)


@contextmanager
def _opened(path: Path, name: str) -> Iterator[tuple[PackedArray, IO[bytes]]]:
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
        if np.lib.format.read_magic(file) == (1, 0):
            array = PackedArray(path, name, *np.lib.format.read_array_header_1_0(file))
        else:
            array = PackedArray(path, name, *np.lib.format.read_array_header_2_0(file))
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{name} in {path.name} holds something other than numbers")
        yield array, file


def table_pieces(path: Path) -> Iterator[np.ndarray]:
    """Rows of a csv.gz file. pandas parses them, as in ogb, since that decides the last bit of a feature."""
    try:
        width = pd.read_csv(path, header=None, nrows=1).shape[1]
    except pd.errors.EmptyDataError:
        return
    with pd.read_csv(path, header=None, chunksize=max(1, PIECE_VALUES // width)) as reader:
        for frame in reader:
            if (rows := frame.to_numpy()).dtype.kind not in "iuf":
                raise ValueError(f"{path.name} holds something other than numbers")
            yield rows


def spooled(pieces: Iterable[np.ndarray], dtype: DTypeLike, *row_shape: int) -> np.ndarray:
    spool = scratch.Spool(dtype, *row_shape)
    for piece in pieces:
        if piece.shape[1:] != row_shape:
            raise ValueError(f"a table has rows of the shape {list(piece.shape[1:])}, not {list(row_shape)}")
        spool.add(piece)
    return spool.finish()
