"""A stored partition gets its copy in DGL's format when one is asked for. Training never reads it."""

import re
from pathlib import Path

import numpy as np

from dgtp_launch.data import cache, room
from dgtp_launch.data.arrays import map_array
from dgtp_launch.data.partition import libraries
from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.progress import Progress

# Two ends, an id and a flag, with a fifth more for the halo.
_DISK_BYTES_PER_EDGE = 30
# DGL takes a part whole, and the edges between parts are gathered first. Half of them are taken to be such.
_BYTES_PER_EDGE_OF_PART, _BYTES_PER_EDGE = 80, 12
NO_DGL = "--dgl-copy needs DGL, which installs on Python 3.10 and 3.11. Install it, or leave the flag out."


def dgl_config_of(partition: Partition, folder: Path) -> str | None:
    """The JSON of the partition's copy, if it has one: relative to `folder`, or absolute."""
    places = filter(None, [partition.dgl_config, _usual_config(partition)])
    return next((place for place in places if (folder / place).exists()), None)


def _usual_config(partition: Partition) -> str:
    # DGL takes the file's name as the graph's, and allows only word characters in that.
    return "dgl/" + re.sub(r"\W", "_", partition.name) + ".json"


def add_dgl_copy(partition: Partition, folder: Path, is_required: bool, progress: Progress) -> None:
    """Unless it `is_required`, a copy for which there is no room is left out with a note."""
    try:
        if partition.types.has_events:
            raise InputError("DGL's partitions have no place for times, labels on edges or listed examples.")
        _require_room(partition, folder)
        if not libraries.load_dgl(progress):
            raise InputError(NO_DGL)
    except InputError as error:
        if is_required:
            raise
        if str(error) != NO_DGL:
            progress.note(f"There is no copy for DistDGL, which our own runs do not need. {error}")
        return
    from dgtp_launch.data.export.dgl import write_dgl_partition

    config = folder / _usual_config(partition)
    with cache.drafting(config.parent) as draft:
        write_dgl_partition(partition, folder, draft / config.name, progress)


def _require_room(partition: Partition, folder: Path) -> None:
    work, parts = f"Writing {partition.name} in DGL's format", range(partition.parts)
    sizes = [sum(partition.files[name].size_bytes for name in partition.own_arrays(part)) for part in parts]
    edges = max(np.shape(map_array(folder, f"part{part}/indices"))[0] for part in parts)
    memory = max(sizes) + _BYTES_PER_EDGE_OF_PART * edges + _BYTES_PER_EDGE * partition.edges
    room.require_memory(memory + 24 * partition.nodes + libraries.dgl_bytes(), work)
    room.require_disk(
        sum(sizes) + _DISK_BYTES_PER_EDGE * partition.edges + 48 * partition.nodes, folder, work
    )
