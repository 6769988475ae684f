"""Writing the arrays that hosts map."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from dgtp_launch.data.arrays import write_array
from dgtp_launch.data.graph import count_classes, index_type
from dgtp_launch.data.partitioning.parts import Part
from dgtp_launch.spec.data.dataset import SPLITS
from dgtp_launch.spec.data.partition import PART_ARRAYS, ArrayFile, Partition
from dgtp_launch.spec.data.types import GraphTypes
from dgtp_launch.spec.progress import Bar


def write_arrays(
    parts: Iterable[Part], links: dict[str, np.ndarray], name: str, folder: Path, bar: Bar
) -> Partition:
    """Takes one part at a time. `links`, if there are any, take the place of ids and labels.

    The manifest is not saved, and has only what the arrays show.
    """
    files: dict[str, ArrayFile] = {}
    pieces: dict[str, list[np.ndarray]] = defaultdict(list)
    boundaries, edges = [0], 0
    for number, part in enumerate(parts):
        for array in PART_ARRAYS:
            path = f"part{number}/{array}"
            files[path] = write_array(getattr(part, array), folder / f"{path}.npy")
        pieces["original_ids"].append(part.original_ids)
        for split, ids in part.splits.items():
            pieces[f"{split}_ids"].append(ids)
            pieces[f"{split}_labels"].append(part.labels[ids - part.first_node])
        boundaries.append(part.first_node + part.nodes)
        edges += len(part.indices)
        bar.update(number + 1)

    whole = {array: np.concatenate(arrays) for array, arrays in pieces.items()}
    whole["original_ids"] = _compact(whole["original_ids"])
    for split in SPLITS:
        whole[f"{split}_ids"] = whole[f"{split}_ids"].astype(index_type(boundaries[-1]))
    classes = max(count_classes(whole[f"{split}_labels"]) for split in SPLITS)
    if links:
        whole = {"original_ids": whole["original_ids"], **links}
    files |= {array: write_array(values, folder / f"{array}.npy") for array, values in whole.items()}
    listing = "".join(f"{array} {file.sha256}\n" for array, file in sorted(files.items()))
    return Partition(
        name=name,
        digest=hashlib.sha256(listing.encode()).hexdigest(),
        boundaries=boundaries,
        edges=edges,
        feature_width=part.features.shape[1],
        feature_dtype=part.features.dtype.name,
        classes=classes,
        multilabel=part.labels.ndim == 2 and part.labels.dtype.kind != "f",
        split_sizes={split: len(whole[f"{split}_{'edges' if links else 'ids'}"]) for split in SPLITS},
        files=files,
        types=GraphTypes.plain(boundaries[-1], edges, part.features.shape[1]),
        ranges=boundaries,
    )


def _compact(ids: np.ndarray) -> np.ndarray:
    if ids.dtype.kind != "i":
        return ids
    return ids.astype(index_type(max(int(ids.max()), -int(ids.min()))))
