"""OGB's folders are read in pieces, to the arrays that the ogb package gives.

Edges and splits go to temporary files. Features are read from OGB's own file when the parts are written.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from dgtp_launch.data import scratch
from dgtp_launch.data.arrays import index_type
from dgtp_launch.data.dataset import Dataset, EdgeSet, Features, NodeSet
from dgtp_launch.data.ingest.checks import Checker, stored_type
from dgtp_launch.data.locate import Source
from dgtp_launch.data.named.ogb_package import ogb_facts
from dgtp_launch.data.named.pieces import PackedArray, spooled, table_pieces
from dgtp_launch.data.named.published import explaining_damage, labelled_nodes
from dgtp_launch.data.named.torch_files import map_torch_file
from dgtp_launch.data.room import require_disk
from dgtp_launch.spec.data.dataset import SPLITS, Split

Blocks = Iterator[tuple[slice, slice, np.ndarray]]


def read_ogb(source: Source) -> Dataset:
    facts, raw = ogb_facts(source.name), source.path / "raw"
    split_folder, is_binary = source.path / "split" / facts["split"], facts["binary"] == "True"
    features, pairs = _read_arrays(source) if is_binary else _read_tables(source)
    ids = np.arange(features.nodes, dtype=index_type(features.nodes))
    if source.name.startswith("ogbl-"):
        return Dataset([NodeSet("", ids, features)], [_split_links(pairs, features.nodes, split_folder)])
    if is_binary:
        packed = PackedArray.of(raw / "node-label.npz", "node_label")
        labels = spooled(packed.values(), packed.dtype)
    else:
        labels = _column(raw / "node-label.csv.gz")
    splits = {split: _column(split_folder / f"{split}.csv.gz") for split in SPLITS}
    nodes = labelled_nodes(
        Checker(str(source.path), ids), features, labels, splits, int(facts["num classes"])
    )
    return Dataset([nodes], [EdgeSet("", "", "", pairs)])


def _read_arrays(source: Source) -> tuple[Features, np.ndarray]:
    sizes, ends, rows = (
        PackedArray.of(source.path / "raw/data.npz", name)
        for name in ("num_nodes_list", "edge_index", "node_feat")
    )
    (nodes,) = map(int, np.concatenate([*sizes.values()]))
    if len(ends.shape) != 2 or ends.shape[0] != 2:
        raise ValueError(f"edge_index has the shape {list(ends.shape)}")
    if len(rows.shape) != 2 or rows.shape[0] != nodes or not rows.shape[1]:
        raise ValueError(f"node_feat has the shape {list(rows.shape)}, and there are {nodes:,} nodes")
    _require_disk_for(ends.shape[1], nodes, source)
    features = _features(source, nodes, rows.shape[1], stored_type(rows.dtype), rows.blocks)
    return features, ends.arranged(_node_numbers(ends.values(), nodes)).T


def _read_tables(source: Source) -> tuple[Features, np.ndarray]:
    raw = source.path / "raw"
    nodes, count = (int(_column(raw / f"num-{noun}-list.csv.gz")[0]) for noun in ("node", "edge"))
    _require_disk_for(count, nodes, source)
    pairs = _node_numbers(table_pieces(raw / "edge.csv.gz"), nodes, 2)
    if len(pairs) != count:
        raise ValueError(f"edge.csv.gz has {len(pairs):,} of its {count:,} edges")
    pieces = partial(table_pieces, raw / "node-feat.csv.gz")
    width = next((piece.shape[1] for piece in pieces()), 0)
    dtype = np.dtype(np.int64 if all(piece.dtype.kind == "i" for piece in pieces()) else np.float32)
    if not width:
        raise ValueError("node-feat.csv.gz is empty")

    def blocks() -> Blocks:
        start = 0
        for piece in pieces():
            yield slice(start, start := start + len(piece)), slice(0, width), piece

    return _features(source, nodes, width, dtype, blocks), pairs


def _features(
    source: Source, nodes: int, width: int, dtype: np.dtype, blocks: Callable[[], Blocks]
) -> Features:
    def checked() -> Blocks:
        with explaining_damage(source):
            found = 0
            for rows, columns, given in blocks():
                with np.errstate(over="ignore"):
                    values = given.astype(dtype, copy=False)
                if rows.stop > nodes:
                    raise ValueError(f"it has features for more than its {nodes:,} nodes")
                if not (finite := np.isfinite(values)).all():
                    raise ValueError(f"node {rows.start + np.argwhere(~finite)[0, 0]} lacks a feature")
                found += values.size
                yield rows, columns, values
            if found != nodes * width:
                raise ValueError(f"it has features for {found // width:,} of its {nodes:,} nodes")

    return Features(nodes, width, dtype, checked)


def _column(path: Path) -> np.ndarray:
    return spooled(table_pieces(path), np.float64, 1)[:, 0]


def _require_disk_for(edges: int, nodes: int, source: Source) -> None:
    if (size := 2 * edges * np.dtype(index_type(nodes)).itemsize) > scratch.IN_MEMORY_BYTES:
        require_disk(size, scratch.new_folder(), f"Reading {source.name}")


def _node_numbers(pieces: Iterable[np.ndarray], nodes: int, *row_shape: int) -> np.ndarray:
    def checked() -> Iterator[np.ndarray]:
        done = 0
        for values in pieces:
            is_whole = values.dtype.kind in "iu" or (values == np.floor(values)).all()
            if not (is_whole and values.min(initial=0) >= 0 and values.max(initial=0) < nodes):
                raise ValueError(f"an edge names a node that is not one of the {nodes:,}")
            scratch.tell(f"{(done := done + values.size):,} ends of edges")
            yield values

    return spooled(checked(), index_type(nodes), *row_shape)


def _split_links(pairs: np.ndarray, nodes: int, folder: Path) -> EdgeSet:
    """`pairs` are those for training. Each held-out edge comes with wrong destinations."""
    links: dict[Split, np.ndarray] = {}
    rivals: dict[Split, np.ndarray] = {}
    for split in SPLITS:
        content = map_torch_file(folder / f"{split}.pt")
        sources, destinations = content["source_node"], content["target_node"]
        if sources.ndim != 1 or sources.shape != destinations.shape:
            raise ValueError(f"{split}.pt does not have one destination per source")
        pieces = (
            np.stack([sources[r], destinations[r]], axis=1) for r in scratch.passing(sources, destinations)
        )
        links[split] = _node_numbers(pieces, nodes, 2)
        if split != "train":
            wrong = content["target_node_neg"]
            if wrong.ndim != 2 or len(wrong) != len(sources):
                raise ValueError(f"{split}.pt does not have one row of negatives per edge")
            rivals[split] = _node_numbers((wrong[r] for r in scratch.passing(wrong)), nodes, wrong.shape[1])
    every = scratch.joined([pairs, links["valid"], links["test"]])
    return EdgeSet("", "", "", every, links=links, rivals=rivals)
