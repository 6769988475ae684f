"""The arrays that hosts map are written here."""

import hashlib
from collections import defaultdict
from pathlib import Path

import numpy as np

from dgtp_launch.data.arrays import index_type, write_array
from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.partition.parts import cut, cut_links, numbering
from dgtp_launch.data.text_ids import Ids, TextIds
from dgtp_launch.spec.data.dataset import SPLITS
from dgtp_launch.spec.data.partition import ArrayFile, Partition, features_name
from dgtp_launch.spec.progress import Bar

_EDGE_ARRAYS = ("indptr", "indices", "relations", "edge_data")


def write_arrays(
    graph: Graph, assignment: np.ndarray, parts: int, name: str, folder: Path, bar: Bar
) -> Partition:
    """The manifest is not saved, and has only what the graph shows."""
    files: dict[str, ArrayFile] = {}
    pieces: dict[str, list[np.ndarray]] = defaultdict(list)
    boundaries, ranges = [0], [0]
    for number, part in enumerate(cut(graph, assignment, parts)):
        arrays = {f"part{number}/{array}": getattr(part, array) for array in _EDGE_ARRAYS}
        for node_type, features in enumerate(part.features):
            arrays[features_name(number, node_type)] = features
            ranges.append(ranges[-1] + len(features))
        for path, values in arrays.items():
            if values is not None:
                files[path] = write_array(values, folder / f"{path}.npy")
        for split, ids in part.splits.items():
            pieces[f"{split}_ids"].append(ids.astype(index_type(graph.nodes)))
            pieces[f"{split}_labels"].append(part.labels[ids - part.first_node])
        boundaries.append(part.first_node + part.nodes)
        bar.update(number + 1)

    # Links take the place of ids and labels.
    whole = cut_links(graph, assignment) or {array: np.concatenate(some) for array, some in pieces.items()}
    whole = _id_arrays(graph.original_ids, numbering(assignment)[0]) | whole
    files |= {array: write_array(values, folder / f"{array}.npy") for array, values in whole.items()}
    # Plans and profiles go by the digest, and they fit whether or not a model takes the edges' data.
    listed = sorted(array for array in files if not array.endswith("/edge_data"))
    listing = "".join(f"{array} {files[array].sha256}\n" for array in listed)
    return Partition(
        name=name,
        digest=hashlib.sha256(listing.encode()).hexdigest(),
        symmetric=graph.symmetric,
        reading=graph.reading,
        boundaries=boundaries,
        edges=graph.edges,
        feature_width=max(graph.types.feature_widths),
        feature_dtype=graph.feature_dtype.name,
        classes=graph.classes,
        multilabel=graph.reading.multilabel,
        split_sizes={split: len(whole[f"{split}_{'edges' if graph.links else 'ids'}"]) for split in SPLITS},
        files=files,
        types=graph.types,
        ranges=ranges,
    )


def _id_arrays(ids: Ids, order: np.ndarray) -> dict[str, np.ndarray]:
    if isinstance(ids, TextIds) and ids.dtype == object:
        ordered = TextIds.of(ids.batches(order))
        return {"original_ids": ordered.content, "id_offsets": ordered.offsets}
    found = ids[order]
    if found.dtype.kind == "i":
        found = found.astype(index_type(max(int(found.max()), -int(found.min()))))
    return {"original_ids": found}
