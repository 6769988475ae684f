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
from dgtp_launch.spec.data.partition import ArrayFile, Partition, features_name
from dgtp_launch.spec.data.types import GraphTypes
from dgtp_launch.spec.progress import Bar

_EDGE_ARRAYS = ("indptr", "indices", "relations", "edge_data")


def write_arrays(
    parts: Iterable[Part],
    links: dict[str, np.ndarray],
    name: str,
    folder: Path,
    bar: Bar,
    schema: GraphTypes | None = None,
) -> Partition:
    """Takes one part at a time. `links`, if there are any, take the place of ids and labels.

    The manifest is not saved, and has only what the arrays and `schema` show.
    """
    files: dict[str, ArrayFile] = {}
    pieces: dict[str, list[np.ndarray]] = defaultdict(list)
    boundaries, ranges, edges = [0], [0], 0
    for number, part in enumerate(parts):
        arrays = {f"part{number}/{array}": getattr(part, array) for array in _EDGE_ARRAYS}
        for node_type, features in enumerate(part.features_by_type):
            arrays[features_name(number, node_type)] = features
            ranges.append(ranges[-1] + len(features))
        for path, values in arrays.items():
            if values is not None:
                files[path] = write_array(values, folder / f"{path}.npy")
        pieces["original_ids"].append(part.original_ids)
        for split, ids in part.splits.items():
            pieces[f"{split}_ids"].append(ids)
            pieces[f"{split}_labels"].append(part.labels[ids - part.first_node])
        boundaries.append(part.first_node + part.nodes)
        edges += len(part.indices)
        bar.update(number + 1)

    whole = {array: np.concatenate(some) for array, some in pieces.items()}
    whole["original_ids"] = _compact(whole["original_ids"])
    for split in SPLITS:
        whole[f"{split}_ids"] = whole[f"{split}_ids"].astype(index_type(boundaries[-1]))
    classes = max(count_classes(whole[f"{split}_labels"]) for split in SPLITS)
    if links:
        whole = {"original_ids": whole["original_ids"], **links}
    files |= {array: write_array(values, folder / f"{array}.npy") for array, values in whole.items()}
    # Plans and profiles go by the digest, and they fit whether or not a model takes the edges' data.
    listed = sorted(array for array in files if not array.endswith("/edge_data"))
    listing = "".join(f"{array} {files[array].sha256}\n" for array in listed)
    types = schema or GraphTypes.plain(boundaries[-1], edges, part.features.shape[1])
    return Partition(
        name=name,
        digest=hashlib.sha256(listing.encode()).hexdigest(),
        boundaries=boundaries,
        edges=edges,
        feature_width=max(types.feature_widths),
        feature_dtype=part.features.dtype.name,
        classes=classes,
        multilabel=part.labels.ndim == 2 and part.labels.dtype.kind != "f",
        split_sizes={split: len(whole[f"{split}_{'edges' if links else 'ids'}"]) for split in SPLITS},
        files=files,
        types=types,
        ranges=ranges,
    )


def _compact(ids: np.ndarray) -> np.ndarray:
    if ids.dtype.kind != "i":
        return ids
    return ids.astype(index_type(max(int(ids.max()), -int(ids.min()))))
