"""ogbn-mag: read with ogb's own functions, and the last step that it shares with its generated likeness."""

import io
from collections.abc import Mapping
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path

import numpy as np

from dgtp_launch.data.graph import Graph
from dgtp_launch.data.named.catalogue import MAG_EDGES, SHAPES
from dgtp_launch.data.named.ogb_package import import_ogb, ogb_facts
from dgtp_launch.data.readers.checks import Checker, require_training_nodes
from dgtp_launch.data.readers.meaning.fields import Account
from dgtp_launch.data.readers.meaning.labels import Targets
from dgtp_launch.data.readers.meaning.splits import random_split, split_line
from dgtp_launch.data.room import require_memory
from dgtp_launch.data.typed.graph import typed_graph
from dgtp_launch.data.typed.sets import EdgeSet, NodeSet, spelt
from dgtp_launch.data.typed.targets import target_node_type
from dgtp_launch.spec.data.dataset import SPLITS, DataOptions
from dgtp_launch.spec.errors import InputError

Sets = tuple[list[NodeSet], list[EdgeSet]]
LABELLED = "paper"
# Text that packs this well, as 8-byte numbers that pandas copies once.
_BYTES_PER_PACKED_BYTE = 12


def read_mag(folder: Path) -> Sets:
    """ogb's data set class would ask questions, and keep a pickle as its cache. These are what it calls."""
    packed = sum(file.stat().st_size for file in folder.glob("raw/**/*.csv.gz"))
    require_memory(_BYTES_PER_PACKED_BYTE * packed, "Reading ogbn-mag")
    loader, raw = import_ogb("io.read_graph_raw"), str(folder / "raw")
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        graph = loader.read_csv_heterograph_raw(raw)[0]
        labels = loader.read_node_label_hetero(raw)[LABELLED]
        given = loader.read_nodesplitidx_split_hetero(str(folder / "split" / ogb_facts("ogbn-mag")["split"]))
    checkers = {name: Checker(str(folder), np.arange(n)) for name, n in graph["num_nodes_dict"].items()}
    papers = checkers[LABELLED]
    splits = papers.splits({split: rows[LABELLED] for split, rows in zip(SPLITS, given, strict=True)})
    require_training_nodes(len(splits["train"]), folder)
    labels = papers.labels(labels, splits)
    targets = Targets(labels, max(SHAPES["mag"].classes, int(labels.max()) + 1))
    labelled = NodeSet(
        LABELLED, papers.original_ids, papers.features(graph["node_feat_dict"][LABELLED]), targets, splits
    )
    nodes = [
        labelled if name == LABELLED else NodeSet(name, it.original_ids) for name, it in checkers.items()
    ]
    return nodes, [_edges(folder, triple, graph["edge_index_dict"][triple], checkers) for triple in MAG_EDGES]


def _edges(
    folder: Path, triple: tuple[str, str, str], ends: np.ndarray, checkers: Mapping[str, Checker]
) -> EdgeSet:
    # ogb takes as many rows as there are, if those are too few.
    count = int(np.loadtxt(folder / "raw/relations" / "___".join(triple) / "num-edge-list.csv.gz"))
    if ends.shape != (2, count):
        raise ValueError(f"{spelt(triple)} has {ends.shape[1]:,} of its {count:,} edges")
    rows = [checkers[name].node_numbers(end, "an edge") for name, end in zip(triple[::2], ends, strict=True)]
    return EdgeSet(*triple, np.stack(rows, axis=1))


def mag_graph(sets: Sets, options: DataOptions, name: str, origin: str) -> Graph:
    """`origin` is a line for the reading."""
    (nodes, edges), account = sets, Account([origin])
    target = target_node_type([each.name for each in nodes], [LABELLED], options)
    if target not in (None, LABELLED):
        raise InputError(f"In {name} only the type {LABELLED} has labels. Leave out --target {target}.")

    def as_wanted(each: NodeSet) -> NodeSet:
        if each.name != target or each.targets is None:
            return replace(each, targets=None, splits={})
        members, whose = each.splits, "the data set's own"
        if options.split:
            members, whose = random_split(np.sort(np.concatenate([*members.values()])), options.split)
        account.lines += [f"Label: {each.targets.classes:,} classes.", split_line(members, whose)]
        return replace(each, splits=members)

    return typed_graph([as_wanted(each) for each in nodes], edges, options, account)
