"""Reading OGB's folders as the ogb package does. That would load torch, and keep a pickle as its cache."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dgtp_launch.data.arrays import index_type
from dgtp_launch.data.dataset import Dataset, EdgeSet, Features, NodeSet
from dgtp_launch.data.ingest.checks import Checker
from dgtp_launch.data.locate import Source
from dgtp_launch.data.named.catalogue import PUBLIC_SHAPES
from dgtp_launch.data.named.ogb_package import ogb_facts
from dgtp_launch.data.named.published import checked_features, plain_set
from dgtp_launch.data.room import require_memory
from dgtp_launch.data.sources.npz import unpacked_bytes
from dgtp_launch.data.sources.pickles import load_torch_file
from dgtp_launch.spec.data.dataset import SPLITS, Split


def read_ogb(source: Source) -> Dataset:
    facts, raw = ogb_facts(source.name), source.path / "raw"
    split_folder = source.path / "split" / facts["split"]
    if facts["binary"] == "True":
        require_memory(unpacked_bytes(raw / "data.npz"), f"Reading {source.name}")
        with np.load(raw / "data.npz") as data, np.load(raw / "node-label.npz") as archive:
            nodes, edges, features = int(data["num_nodes_list"][0]), data["edge_index"].T, data["node_feat"]
            labels = archive["node_label"]
    else:
        nodes, edges, features = _read_tables(raw, source.name)
        if source.name.startswith("ogbl-"):
            return _link_graph(
                edges, checked_features(Checker(str(source.path), np.arange(nodes)), features), split_folder
            )
        labels = _table(raw / "node-label.csv.gz")
    splits = {split: _table(split_folder / f"{split}.csv.gz") for split in SPLITS}
    if len(features) != nodes:
        raise ValueError(f"it has features for {len(features):,} of its {nodes:,} nodes")
    return plain_set(source.path, edges, features, labels, splits, int(facts["num classes"]))


def _table(path: Path) -> np.ndarray:
    try:
        return pd.read_csv(path, header=None).to_numpy()
    except pd.errors.EmptyDataError:
        return np.empty(0)


def _read_tables(raw: Path, name: str) -> tuple[int, np.ndarray, np.ndarray]:
    nodes, count = (int(_table(raw / f"num-{noun}-list.csv.gz")[0, 0]) for noun in ("node", "edge"))
    # pandas parses into 8-byte numbers, and copies them into one array.
    require_memory(16 * (2 * count + nodes * PUBLIC_SHAPES[name].feature_width), f"Reading {name}")
    features = _table(raw / "node-feat.csv.gz")
    features = features.astype(np.int64 if features.dtype.kind == "i" else np.float32)
    edges = _table(raw / "edge.csv.gz")
    if len(edges) != count:
        raise ValueError(f"edge.csv.gz has {len(edges):,} of its {count:,} edges")
    return nodes, edges, features


def _link_graph(edges: np.ndarray, features: Features, split_folder: Path) -> Dataset:
    """`edges` are those for training. Each held-out edge comes with wrong destinations."""
    nodes = features.nodes

    def numbers(values: Any) -> np.ndarray:
        values = np.asarray(values)
        if values.dtype.kind not in "iu" or not 0 <= values.min(initial=0) <= values.max(initial=0) < nodes:
            raise ValueError(f"an edge names a node that is not one of the {nodes:,}")
        return values.astype(index_type(nodes))

    links: dict[Split, np.ndarray] = {}
    rivals: dict[Split, np.ndarray] = {}
    for split in SPLITS:
        content = load_torch_file(split_folder / f"{split}.pt")
        links[split] = np.stack([numbers(content[end]) for end in ("source_node", "target_node")], axis=1)
        if split != "train":
            rivals[split] = numbers(content["target_node_neg"])
            if rivals[split].ndim != 2 or len(rivals[split]) != len(links[split]):
                raise ValueError(f"{split}.pt does not have one row of negatives per edge")
    every = np.concatenate([numbers(edges), links["valid"], links["test"]])
    return Dataset(
        [NodeSet("", np.arange(nodes), features)], [EdgeSet("", "", "", every, links=links, rivals=rivals)]
    )
