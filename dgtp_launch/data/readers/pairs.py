"""A file of pairs of nodes to score."""

from pathlib import Path

import numpy as np

from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.array_files import Archive, load_npy
from dgtp_launch.data.readers.tables.edge_list import EdgeList
from dgtp_launch.data.readers.tables.ids import NodeIndex
from dgtp_launch.spec.errors import InputError


def read_pairs(path: Path, original_ids: np.ndarray) -> np.ndarray:
    """[count, 2] positions in `original_ids`, in the file's order and with its repeats."""
    if not path.is_file():
        raise InputError(f"{path} does not exist, or is not a regular file. Check the path.")
    index = NodeIndex(original_ids, "the graph")
    if path.suffix.lower() not in (".npy", ".npz"):
        return EdgeList(path, index).pairs().astype(np.int64, order="C")
    ids = load_npy(path) if path.suffix.lower() == ".npy" else _from_archive(Archive(path))
    if ids.ndim != 2 or 2 not in ids.shape:
        raise InputError(f"{path} has the shape {list(ids.shape)}. Save the pairs as [P, 2] or [2, P].")

    def error(problem: str, place: int) -> InputError:
        return InputError(f"{path}, pair {place // 2 + 1}: {problem}")

    return (
        index.of_array((ids if ids.shape[1] == 2 else ids.T).ravel(), error).reshape(-1, 2).astype(np.int64)
    )


def _from_archive(archive: Archive) -> np.ndarray:
    name = names.find(("pairs", *names.EDGES), archive.names)
    if name is None and len(archive.names) != 1:
        raise InputError(
            f"{archive.path} has no array named pairs. It has: {names.listed(archive.names)}. Rename one."
        )
    return archive.array(name or archive.names[0])
