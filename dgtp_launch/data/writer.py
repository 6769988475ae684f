"""Writing a partition's folder: the arrays that hosts map, DGL's files and the manifest."""

import hashlib
import io
import os
from pathlib import Path

import numpy as np

from dgtp_launch.data import dgl_writer
from dgtp_launch.data.cache import MANIFEST
from dgtp_launch.data.graph import index_type
from dgtp_launch.data.parts import CutGraph
from dgtp_launch.data.room import require_disk
from dgtp_launch.data.sources import Source
from dgtp_launch.spec.partition import PART_ARRAYS, SPLITS, ArrayFile, Partition
from dgtp_launch.spec.progress import Progress
from dgtp_launch.spec.stored import save

# Two ends and an id of 8 bytes each, and a flag.
_DGL_BYTES_PER_EDGE = 25


def write_partition(
    cut: CutGraph, source: Source, folder: Path, progress: Progress, users_config: Path | None = None
) -> None:
    """With `users_config`, the partition is in DGL's format already and is not written in it again."""
    graph = cut.graph
    needed = graph.features.nbytes + graph.indices.nbytes + graph.labels.nbytes + 16 * graph.nodes
    if users_config is None:
        needed += graph.features.nbytes + 8 * graph.labels.size + _DGL_BYTES_PER_EDGE * graph.edges
    require_disk(needed, folder.parent, f"The partition of {source.name}")

    config = users_config or Path("dgl") / f"{source.name.replace('.', '_').replace('-', '_')}.json"
    arrays = {"original_ids": _compact(graph.original_ids[cut.old_numbers])}
    for split in SPLITS:
        arrays[f"{split}_ids"] = ids = cut.split_ids(split)
        arrays[f"{split}_labels"] = graph.labels[cut.old_numbers[ids]]
    files = {name: _write_array(array, folder / f"{name}.npy") for name, array in arrays.items()}
    with progress.bar("Writing parts", cut.parts) as bar:
        for number in range(cut.parts):
            part = cut.part(number)
            for array in PART_ARRAYS:
                name = f"part{number}/{array}"
                files[name] = _write_array(getattr(part, array), folder / f"{name}.npy")
            if users_config is None:
                dgl_writer.write_part(part, graph.nodes, folder / config)
            del part
            bar.update(number + 1)
    if users_config is None:
        dgl_writer.write_config(cut, folder / config)

    listing = "".join(f"{name} {file.sha256}\n" for name, file in sorted(files.items()))
    partition = Partition(
        name=source.name,
        digest=hashlib.sha256(listing.encode()).hexdigest(),
        generated=source.kind in ("demo", "synthetic"),
        ogb_name=source.name if source.kind == "ogb" else None,
        dgl_config=str(config),
        boundaries=cut.boundaries,
        edges=graph.edges,
        feature_width=graph.features.shape[1],
        feature_dtype=graph.features.dtype.name,
        classes=graph.classes,
        multilabel=graph.labels.ndim == 2,
        split_sizes={split: len(ids) for split, ids in graph.splits.items()},
        files=files,
    )
    save(partition, folder / MANIFEST)


def _compact(ids: np.ndarray) -> np.ndarray:
    if ids.dtype.kind != "i":
        return ids
    return ids.astype(index_type(max(int(ids.max()), -int(ids.min()))))


def _write_array(array: np.ndarray, path: Path) -> ArrayFile:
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
