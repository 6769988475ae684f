"""The identity of a data set by what it holds, however it was cut and numbered.

Each edge, feature row and label is hashed together with the user's ids of its nodes, and the hashes are
added up, so that their order does not count. This tells data apart; it is no guard against forgery.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from dgtp_launch.data import scratch
from dgtp_launch.data.arrays import edge_chunks, map_array, row_chunks
from dgtp_launch.data.hashes import mix, node_hashes, pair_hashes, row_hashes
from dgtp_launch.data.node_ids import stored_ids
from dgtp_launch.spec.data.dataset import SPLITS
from dgtp_launch.spec.data.partition import Partition, features_name
from dgtp_launch.spec.files.stored import replacing

_MEMORY = "content.json"


def content_digest(partition: Partition, folder: Path) -> str:
    """Follows only the edges and their data, features, labels, splits, ids, class labels and types."""
    labels = partition.reading.class_labels if partition.reading else None
    if labels is not None and labels == list(range(len(labels))):
        labels = None  # As in format 1, which knew classes only by their numbers.
    targets = partition.task, partition.classes, partition.multilabel
    facts: list[object] = [_stored_arrays_digest(partition, folder), targets, labels]
    if not partition.types.is_plain:
        # Their order counts, since a model's parameters follow it.
        facts.append(partition.types.model_dump(exclude_defaults=True))
    return _sha256(facts)


def _stored_arrays_digest(partition: Partition, folder: Path) -> str:
    """The partition's files are read only the first time."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        return str(json.loads((folder / _MEMORY).read_bytes())[partition.digest])
    digest = _arrays_digest(partition, folder)
    with suppress(OSError):
        with replacing(folder / _MEMORY) as file:
            file.write(json.dumps({partition.digest: digest}).encode())
        (folder / _MEMORY).chmod(0o600)
    return digest


def _arrays_digest(partition: Partition, folder: Path) -> str:
    """This holds 8 bytes per node, and little else."""
    load, names, types, ranges = (
        partial(map_array, folder),
        partition.files,
        partition.types,
        partition.ranges,
    )
    keys, count = node_hashes(stored_ids(partition, folder), types, ranges), len(types.node_types)
    edges = features = 0
    for run, (start, stop) in enumerate(pairwise(ranges)):
        part, node_type = divmod(run, count)
        rows = load(features_name(part, node_type))
        features += _total_of_rows(keys[start:stop], rows)
        if node_type == 0:
            kinds = (f"part{part}/{kind}" for kind in ("relations", "edge_data", "times"))
            values = [load(name) for name in kinds if name in names]
            chunks = edge_chunks(load(f"part{part}/indptr"), load(f"part{part}/indices"))
            edges += _total(scratch.in_threads(partial(_edge_hashes, keys, start, values), _placed(chunks)))
    facts: dict[str, object] = {
        "edges": edges % 2**64,
        "features": [features % 2**64, rows.dtype.name, rows.shape[1]],
    }
    for split in SPLITS:
        for name in (f"{split}_{kind}" for kind in ("labels", "times", "columns") if types.listed):
            if name in names:
                facts[name] = _total_of_rows(mix(load(f"{split}_rows")), load(name))
        if f"{split}_ids" in names and f"{split}_labels" in names:
            facts[split] = _total_of_rows(keys[load(f"{split}_ids")], load(f"{split}_labels"))
        for name in (f"{split}_edges", f"{split}_negatives"):
            if name in names:
                facts[name] = _total_of_links(keys, load(name))
        if (name := f"{split}_rivals") in names:
            facts[name] = _total_of_links(keys, load(f"{split}_edges"), load(name))
    return _sha256(facts)


def _placed(
    chunks: Iterable[tuple[np.ndarray, np.ndarray]],
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    done = 0
    for sources, rows in chunks:
        yield slice(done, done := done + len(rows)), sources, rows


def _edge_hashes(
    keys: np.ndarray, first: int, values: list[np.ndarray], chunk: tuple[slice, np.ndarray, np.ndarray]
) -> np.ndarray:
    places, sources, rows = chunk
    hashes = pair_hashes(keys.take(sources), keys[first:].take(rows))
    for each in values:
        hashes = pair_hashes(hashes, row_hashes(each[places]))
    return hashes


def _total(chunks: Iterable[np.ndarray]) -> int:
    return sum(int(hashes.sum(dtype=np.uint64)) for hashes in chunks) % 2**64


def _total_of_rows(keys: np.ndarray, values: np.ndarray) -> int:
    return _total(pair_hashes(keys[rows], row_hashes(values[rows])) for rows in row_chunks(values))


def _total_of_links(keys: np.ndarray, links: np.ndarray, rivals: np.ndarray | None = None) -> int:
    def hashes(rows: slice) -> np.ndarray:
        pairs = pair_hashes(keys[links[rows, 0]], keys[links[rows, 1]])
        if links.shape[1] == 3:
            pairs = pair_hashes(pairs, mix(links[rows, 2]))
        return pairs if rivals is None else mix(pairs[:, None] + keys[rivals[rows]])

    return _total(map(hashes, row_chunks(links if rivals is None else rivals)))


def _sha256(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
