"""ogbn-mag is read with ogb's own functions."""

import io
from collections.abc import Mapping
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from dgtp_launch.data.dataset import Dataset, EdgeSet, NodeSet, spelt
from dgtp_launch.data.ingest.checks import Checker
from dgtp_launch.data.named.catalogue import MAG_EDGES, SHAPES
from dgtp_launch.data.named.ogb_package import import_ogb, ogb_facts
from dgtp_launch.data.named.published import checked_features, labelled_nodes
from dgtp_launch.data.room import require_memory
from dgtp_launch.spec.data.dataset import SPLITS

LABELLED = "paper"
# Text that packs this well, as 8-byte numbers that pandas copies once.
_BYTES_PER_PACKED_BYTE = 12


def read_mag(folder: Path) -> Dataset:
    """ogb's data set class would ask questions, and keep a pickle as its cache. These are what it calls."""
    packed = sum(file.stat().st_size for file in folder.glob("raw/**/*.csv.gz"))
    require_memory(_BYTES_PER_PACKED_BYTE * packed, "Reading ogbn-mag")
    loader, raw = import_ogb("io.read_graph_raw"), str(folder / "raw")
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        graph = loader.read_csv_heterograph_raw(raw)[0]
        labels = loader.read_node_label_hetero(raw)[LABELLED]
        given = loader.read_nodesplitidx_split_hetero(str(folder / "split" / ogb_facts("ogbn-mag")["split"]))
    checkers = {name: Checker(str(folder), np.arange(n)) for name, n in graph["num_nodes_dict"].items()}
    splits = {split: rows[LABELLED] for split, rows in zip(SPLITS, given, strict=True)}
    features = checked_features(checkers[LABELLED], graph["node_feat_dict"][LABELLED])
    labelled = labelled_nodes(checkers[LABELLED], features, labels, splits, SHAPES["mag"].classes, LABELLED)
    nodes = [
        labelled if name == LABELLED else NodeSet(name, it.original_ids) for name, it in checkers.items()
    ]
    return Dataset(
        nodes, [_edges(folder, each, graph["edge_index_dict"][each], checkers) for each in MAG_EDGES]
    )


def _edges(
    folder: Path, triple: tuple[str, str, str], ends: np.ndarray, checkers: Mapping[str, Checker]
) -> EdgeSet:
    # ogb takes as many rows as there are, if those are too few.
    count = int(np.loadtxt(folder / "raw/relations" / "___".join(triple) / "num-edge-list.csv.gz"))
    if ends.shape != (2, count):
        raise ValueError(f"{spelt(triple)} has {ends.shape[1]:,} of its {count:,} edges")
    rows = [checkers[name].node_numbers(end, "an edge") for name, end in zip(triple[::2], ends, strict=True)]
    return EdgeSet(*triple, np.stack(rows, axis=1))
