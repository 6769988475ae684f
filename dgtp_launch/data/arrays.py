"""A partition's .npy files, and walking over edges in bounded memory."""

import hashlib
import io
import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from dgtp_launch.spec.data.partition import ArrayFile
from dgtp_launch.spec.errors import InputError

CHUNK_VALUES = 1 << 20


def as_bytes(array: np.ndarray) -> memoryview:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


class ArrayWriter:
    """Writes a .npy file some rows at a time, and hashes it. Unlike NumPy it reports a full disk as such.

    The file is open only during a call, so that there may be a writer for each of a thousand parts.
    """

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self._path, self._dtype = path, np.dtype(dtype)
        header, kind = io.BytesIO(), np.lib.format.dtype_to_descr(self._dtype)
        facts = {"descr": kind, "fortran_order": False, "shape": tuple(map(int, shape))}
        np.lib.format.write_array_header_1_0(header, facts)
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(header.getvalue())
        self._digest = hashlib.sha256(header.getvalue())
        self._size_bytes = header.tell() + math.prod(shape) * self._dtype.itemsize

    def add(self, rows: np.ndarray) -> None:
        if rows.size:
            self._digest.update(content := as_bytes(rows.astype(self._dtype, copy=False)))
            with self._path.open("ab") as file:
                file.write(content)

    def finish(self) -> ArrayFile:
        with self._path.open("ab") as file:
            os.fsync(file.fileno())
            assert file.tell() == self._size_bytes, f"{self._path} did not get the rows of its header"
        return ArrayFile(size_bytes=self._size_bytes, sha256=self._digest.hexdigest())


def write_array(array: np.ndarray, path: Path) -> ArrayFile:
    writer = ArrayWriter(path, array.shape, array.dtype)
    for rows in row_chunks(array):
        writer.add(array[rows])
    return writer.finish()


def map_array(folder: Path, name: str) -> np.ndarray:
    path = folder / f"{name}.npy"
    try:
        return np.asarray(np.load(path, mmap_mode="r"))
    except (OSError, ValueError, EOFError):
        raise InputError(f"{path} is damaged. Delete {folder}, and it is made again.") from None


def edge_chunks(indptr: np.ndarray, indices: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Sources, and the rows that they enter. Chunks are short even at a hub, and there is at least one."""
    for start in range(0, max(1, len(indices)), CHUNK_VALUES):
        stop = min(start + CHUNK_VALUES, len(indices))
        # With a bound of another type, NumPy would convert all of `indptr` for each search.
        first = int(indptr.searchsorted(indptr.dtype.type(start), side="right")) - 1
        last = max(first, int(indptr.searchsorted(indptr.dtype.type(stop))))
        counts = np.diff(indptr[first : last + 1].clip(start, stop))
        yield indices[start:stop], np.repeat(np.arange(first, last, dtype=np.int64), counts)


def node_chunks(indptr: np.ndarray, edge_width: int = 0, most: int | None = None) -> Iterator[slice]:
    """Runs of whole rows, each with a bounded number of nodes and of edges. A hub with more is alone."""
    start, nodes, most = 0, len(indptr) - 1, most or max(1, CHUNK_VALUES // (1 + edge_width // 4))
    while start < nodes:
        ahead = indptr[start : start + most + 1]
        last = ahead.dtype.type(min(int(ahead[0]) + most, int(ahead[-1])))
        yield slice(start, start := start + max(1, int(ahead.searchsorted(last, side="right")) - 1))


def row_chunks(array: np.ndarray) -> Iterator[slice]:
    step = max(1, CHUNK_VALUES // max(1, array[:1].size))
    return (slice(start, start + step) for start in range(0, len(array), step))


def index_type(largest: int) -> type[np.signedinteger]:
    return np.int32 if largest <= np.iinfo(np.int32).max else np.int64
