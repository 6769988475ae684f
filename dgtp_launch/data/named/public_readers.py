"""Reading the downloaded public data sets. Each gives the arrays that DGL's or ogb's own class gives."""

from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dgtp_launch.data.dataset import Dataset
from dgtp_launch.data.locate import Source
from dgtp_launch.data.named.catalogue import SHAPES
from dgtp_launch.data.named.mag import read_mag
from dgtp_launch.data.named.published import explaining_damage, plain_set
from dgtp_launch.data.room import require_memory
from dgtp_launch.data.sources.npz import unpacked_bytes
from dgtp_launch.data.sources.pickles import load_arrays
from dgtp_launch.spec.data.dataset import SPLITS, Split

_PLANETOID_VALID_NODES = 500


def read_public(source: Source) -> Dataset:
    with explaining_damage(source):
        if source.name == "ogbn-mag":
            return read_mag(source.path)
        if source.kind == "ogb":
            # pandas is slow to import.
            from dgtp_launch.data.named.ogb_readers import read_ogb

            return read_ogb(source)
        return _read_reddit(source.path) if source.name == "reddit" else _read_planetoid(source.path)


def read_planetoid_file(path: Path, name: str) -> Any:
    """`name` is the file's published one."""
    if name.endswith(".index"):
        return np.array(path.read_bytes().split(), dtype=np.int64)
    with path.open("rb") as file:
        value = load_arrays(file)
    if sparse.issparse(value) and value.format in ("csr", "csc"):
        value.check_format(full_check=True)
    return value


def _read_planetoid(folder: Path) -> Dataset:
    def read(ending: str) -> Any:
        name = f"ind.{folder.name}.{ending}"
        return read_planetoid_file(folder / name, name)

    test, neighbours, known_labels = read("test.index"), read("graph"), read("ally")
    known = len(known_labels)
    # Citeseer's test ids have gaps. The nodes there keep features of 0, and are in no split.
    nodes = max(known, int(test.max()) + 1)
    places = np.concatenate([np.arange(known), test])
    rows = sparse.vstack([read("allx"), read("tx")]).toarray()
    # DGL pads Citeseer with float64, which decides the last bit of each feature.
    features = np.zeros((nodes, rows.shape[1]), np.float64 if folder.name == "citeseer" else rows.dtype)
    features[places] = rows
    sums = np.asarray(sparse.csr_matrix(features).tolil().sum(axis=1))
    features = features * np.power(np.where(sums == 0, 1.0, sums), -1)
    labels = np.full(nodes, -1)
    labels[places] = np.vstack([known_labels, read("ty")]).argmax(axis=1)

    sources = np.repeat(list(neighbours), [len(ends) for ends in neighbours.values()])
    edges = np.stack([sources, np.fromiter(chain.from_iterable(neighbours.values()), np.int64)], axis=1)
    train = len(read("y"))
    splits: dict[Split, np.ndarray] = {
        "train": np.arange(train),
        "valid": np.arange(train, train + _PLANETOID_VALID_NODES),
        "test": test,
    }
    return plain_set(folder, edges, features.astype(np.float32), labels, splits, known_labels.shape[1])


def _read_reddit(folder: Path) -> Dataset:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    require_memory(4 * unpacked_bytes(folder / "reddit_graph.npz"), "Reading reddit")
    matrix = sparse.load_npz(folder / "reddit_graph.npz").tocoo()
    # DGL numbers the nodes in this order, and people's predictions carry its numbers.
    order = reverse_cuthill_mckee(sparse.csr_matrix((np.ones(matrix.nnz, bool), (matrix.row, matrix.col))))
    numbers = np.argsort(order).astype(np.int32)
    edges = np.stack([numbers[matrix.row], numbers[matrix.col]], axis=1)
    del matrix
    with np.load(folder / "reddit_data.npz") as data:
        features, labels, kinds = (data[name][order] for name in ("feature", "label", "node_types"))
    splits = {split: kinds == kind for kind, split in enumerate(SPLITS, start=1)}
    return plain_set(folder, edges, features.astype(np.float32), labels, splits, SHAPES["reddit"].classes)
