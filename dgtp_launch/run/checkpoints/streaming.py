"""Reading, reordering and writing a matrix that does not fit in memory, a piece at a time."""

import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from dgtp_launch.run.checkpoints.shards import Layout
from dgtp_launch.spec.control.arrays import Arrays

_PIECES_PER_BUCKET = 8


def rearranged(
    pieces: Iterable[np.ndarray], destinations: np.ndarray, layout: Layout, folder: Path
) -> Iterator[np.ndarray]:
    """Moves each row to its destination, and yields the result shard by shard.

    A row whose destination is -1 is left out, and a place that gets no row is zeros. Rows are first dealt
    into the buckets of a temporary file, since writing each to its place would seek for every row.
    """
    bounds, record = layout.bounds, np.dtype([("to", np.int64), ("row", np.float32, (layout.width,))])
    firsts = range(0, len(bounds) - 1, _PIECES_PER_BUCKET)
    buckets = np.searchsorted([bounds[first] for first in firsts], destinations, "right") - 1
    counts = np.bincount(buckets[buckets >= 0], minlength=len(firsts))
    filled, done = np.cumsum(counts) - counts, 0
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder) as file:
        for piece in pieces:
            own = slice(done, done := done + len(piece))
            order, records = buckets[own].argsort(kind="stable"), np.empty(len(piece), record)
            records["to"], records["row"] = destinations[own][order], piece[order]
            edges = buckets[own][order].searchsorted(np.arange(len(firsts) + 1))
            for bucket in np.flatnonzero(np.diff(edges)):
                file.seek(int(filled[bucket]) * record.itemsize)
                file.write(dealt := records[edges[bucket] : edges[bucket + 1]].view(np.uint8).data)
                filled[bucket] += len(dealt) // record.itemsize
        file.seek(0)
        for first, count in zip(firsts, counts.tolist(), strict=True):
            records = np.frombuffer(file.read(count * record.itemsize), record)
            for start, stop in pairwise(bounds[first : first + _PIECES_PER_BUCKET + 1]):
                here = records[(records["to"] >= start) & (records["to"] < stop)]
                rows = np.zeros((stop - start, layout.width), np.float32)
                rows[here["to"] - start] = here["row"]
                yield rows


def stored_pieces(path: Path, name: str, rows: int, layout: Layout) -> Iterator[np.ndarray]:
    """Reads one matrix of a .npz file. Raises `ValueError` unless it has that many rows of that width."""
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as member:
        is_first_version = npy.read_magic(member) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, is_by_columns, dtype = read_header(member)
        if shape != (rows, layout.width) or is_by_columns or dtype.kind != "f":
            raise ValueError(f"{name} is another matrix")
        for start in range(0, rows, layout.shard_rows):
            count = min(layout.shard_rows, rows - start)
            content = member.read(count * layout.width * dtype.itemsize)
            yield np.frombuffer(content, dtype).reshape(count, layout.width)


def mapped_matrix(path: Path, name: str) -> np.ndarray:
    """One array of an .npz file that is not compressed, without reading it."""
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as member, path.open("rb") as file:
        npy.read_magic(member)
        shape, _, dtype = npy.read_array_header_1_0(member)
        info = archive.getinfo(f"{name}.npy")
        if info.compress_type != zipfile.ZIP_STORED:
            return np.frombuffer(member.read(), dtype).reshape(shape)
        # A member's own header has 30 bytes, which end in the lengths of its name and of its extra field.
        file.seek(info.header_offset + 26)
        start = info.header_offset + 30 + int(np.frombuffer(file.read(4), "<u2").sum()) + member.tell()
        return np.asarray(np.memmap(file, dtype, "r", start, shape))


def write_npz(
    file: IO[bytes], arrays: Arrays, name: str, shape: tuple[int, int], pieces: Iterable[np.ndarray]
) -> None:
    """Writes `arrays` as `np.savez` does, and beside them one `float32` matrix from its pieces."""
    with zipfile.ZipFile(file, "w") as archive:
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, allow_pickle=False)
        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
            descr = npy.dtype_to_descr(np.dtype(np.float32))
            npy.write_array_header_1_0(member, {"descr": descr, "fortran_order": False, "shape": shape})
            for piece in pieces:
                member.write(piece.tobytes())
