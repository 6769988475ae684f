"""A partition's .npy files, and walking over edges in bounded memory."""

import hashlib
import io
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dgtp_launch.spec.data.partition import ArrayFile
from dgtp_launch.spec.errors import InputError

CHUNK_VALUES = 1 << 20


def write_array(array: np.ndarray, path: Path) -> ArrayFile:
    """Hashes what it writes, and unlike `numpy.save` reports a full disk as such."""
    array = np.ascontiguousarray(array)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(array))
    digest = hashlib.sha256()
    path.parent.mkdir(exist_ok=True)
    with path.open("wb") as file:
        for content in (header.getbuffer(), array.reshape(-1).view(np.uint8).data):
            digest.update(content)
            file.write(content)
        file.flush()
        os.fsync(file.fileno())
        return ArrayFile(size_bytes=file.tell(), sha256=digest.hexdigest())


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


def row_chunks(array: np.ndarray) -> Iterator[slice]:
    step = max(1, CHUNK_VALUES // max(1, array[:1].size))
    return (slice(start, start + step) for start in range(0, len(array), step))


def index_type(largest: int) -> type[np.signedinteger]:
    return np.int32 if largest <= np.iinfo(np.int32).max else np.int64
