"""Arrays with one value per node that follow from a partition. Each is made on first use, beside it."""

import atexit
import errno
import functools
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Literal

import numpy as np

from dgtp_launch.data import cache
from dgtp_launch.data.arrays import edge_chunks, index_type, map_array, write_array
from dgtp_launch.data.node_ids import NodeIds
from dgtp_launch.data.room import explaining_disk_errors
from dgtp_launch.spec.data.partition import ArrayFile, Partition
from dgtp_launch.spec.model import NodeArray
from dgtp_launch.spec.progress import Progress

_RECORD = "file.json"


def node_array(
    partition: Partition, folder: Path, name: NodeArray | Literal["order"]
) -> tuple[Path, ArrayFile]:
    """The .npy file of one of these, and its size and checksum.

    ranks       each node's place among its type's sorted ids: the id itself where those are 0 to N - 1
    degrees     int32 in-degrees in the stored edges, without self-loops
    types       each node's type
    order       the nodes by type, and then by id
    """
    with explaining_disk_errors(folder):
        try:
            return _kept_in(folder / name, partition, folder, name)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
                raise
        return _kept_in(_scratch_folder() / f"{partition.digest}-{name}", partition, folder, name)


def _kept_in(place: Path, partition: Partition, folder: Path, name: str) -> tuple[Path, ArrayFile]:
    path = place / f"{name}.npy"
    if file := _intact(path):
        return path, file
    with cache.locked(place, Progress()):
        if not (file := _intact(path)):
            with cache.drafting(place) as draft:
                for made in (path.name, _RECORD):
                    (draft / made).touch(mode=0o600)
                file = write_array(_MAKERS[name](partition, folder), draft / path.name)
                (draft / _RECORD).write_text(file.model_dump_json())
    return path, file


def _intact(path: Path) -> ArrayFile | None:
    with suppress(OSError, ValueError):
        file = ArrayFile.model_validate_json(path.with_name(_RECORD).read_bytes())
        if path.stat().st_size == file.size_bytes:
            return file
    return None


@functools.cache
def _scratch_folder() -> Path:
    """For partitions in a folder that may only be read."""
    folder = tempfile.mkdtemp(prefix="dgtp-launch-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _ranks(partition: Partition, folder: Path) -> np.ndarray:
    ranks = np.empty(partition.nodes, dtype=index_type(partition.nodes))
    ids = NodeIds.stored(partition, folder)
    for number, each in enumerate(partition.types.node_types):
        ranks[ids.nodes_of(number)] = np.arange(each.nodes)
    return ranks


def _order(partition: Partition, folder: Path) -> np.ndarray:
    ids, types = NodeIds.stored(partition, folder), range(len(partition.types.node_types))
    return np.concatenate([*map(ids.nodes_of, types)], dtype=index_type(partition.nodes))


def _degrees(partition: Partition, folder: Path) -> np.ndarray:
    degrees = np.empty(partition.nodes, dtype=np.int32)
    for part, first in enumerate(partition.boundaries[:-1]):
        indptr = map_array(folder, f"part{part}/indptr")
        owned = np.diff(indptr)
        for sources, rows in edge_chunks(indptr, map_array(folder, f"part{part}/indices")):
            np.subtract.at(owned, rows[sources == first + rows], 1)
        degrees[first : first + len(owned)] = owned
    return degrees


def _types(partition: Partition, folder: Path) -> np.ndarray:
    count = len(partition.types.node_types)
    each_part = np.arange(count, dtype=np.uint8 if count <= 256 else np.int32)
    return np.repeat(np.tile(each_part, partition.parts), np.diff(partition.ranges))


_MAKERS = {"ranks": _ranks, "degrees": _degrees, "types": _types, "order": _order}
