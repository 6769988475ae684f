"""Writing the arrays that hosts map, and the manifest that lists them."""

import hashlib
import io
import os
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from dgtp_launch.data.cache import MANIFEST
from dgtp_launch.data.graph import count_classes, index_type
from dgtp_launch.data.partitioning.parts import Part
from dgtp_launch.data.readers.checks import require_training_nodes
from dgtp_launch.data.sources import Source
from dgtp_launch.spec.dataset import SPLITS
from dgtp_launch.spec.files.stored import save
from dgtp_launch.spec.partition import PART_ARRAYS, ArrayFile, Partition
from dgtp_launch.spec.progress import Bar


def write_partition(
    parts: Iterable[Part], source: Source, classes: int, dgl_config: Path, folder: Path, bar: Bar
) -> None:
    """Takes one part at a time. `classes` counts only if the labels show fewer."""
    files: dict[str, ArrayFile] = {}
    pieces: dict[str, list[np.ndarray]] = defaultdict(list)
    boundaries, edges = [0], 0
    for number, part in enumerate(parts):
        for array in PART_ARRAYS:
            name = f"part{number}/{array}"
            files[name] = _write_array(getattr(part, array), folder / f"{name}.npy")
        pieces["original_ids"].append(part.original_ids)
        for split, ids in part.splits.items():
            pieces[f"{split}_ids"].append(ids)
            pieces[f"{split}_labels"].append(part.labels[ids - part.first_node])
        boundaries.append(part.first_node + part.nodes)
        edges += len(part.indices)
        bar.update(number + 1)

    whole = {name: np.concatenate(arrays) for name, arrays in pieces.items()}
    require_training_nodes(len(whole["train_ids"]), source.path)
    whole["original_ids"] = _compact(whole["original_ids"])
    for split in SPLITS:
        whole[f"{split}_ids"] = whole[f"{split}_ids"].astype(index_type(boundaries[-1]))
    files |= {name: _write_array(array, folder / f"{name}.npy") for name, array in whole.items()}
    listing = "".join(f"{name} {file.sha256}\n" for name, file in sorted(files.items()))
    partition = Partition(
        name=source.name,
        digest=hashlib.sha256(listing.encode()).hexdigest(),
        generated=source.kind in ("demo", "synthetic"),
        ogb_name=source.name if source.kind == "ogb" else None,
        dgl_config=str(dgl_config),
        boundaries=boundaries,
        edges=edges,
        feature_width=part.features.shape[1],
        feature_dtype=part.features.dtype.name,
        classes=max(classes, *(count_classes(whole[f"{split}_labels"]) for split in SPLITS)),
        multilabel=part.labels.ndim == 2,
        split_sizes={split: len(whole[f"{split}_ids"]) for split in SPLITS},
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
