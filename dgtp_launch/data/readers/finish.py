"""The last step for every graph: what the flags still change, and the `Reading` that tells of it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from dgtp_launch.data.graph import Graph, index_type
from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.meaning.fields import Account
from dgtp_launch.data.readers.meaning.labels import Targets, no_targets
from dgtp_launch.data.readers.meaning.roles import needs_labels
from dgtp_launch.data.readers.meaning.splits import random_split, split_line
from dgtp_launch.spec.data.dataset import SPLITS, DataOptions, Encoding, Reading, Split
from dgtp_launch.spec.errors import InputError


def no_splits() -> dict[Split, np.ndarray]:
    return {split: np.empty(0, dtype=np.int64) for split in SPLITS}


def check_flags(options: DataOptions, name: str) -> None:
    """Refuse what cannot apply to a named or generated set."""
    for flag in ("label", "features", "ignore"):
        if getattr(options, flag):
            raise InputError(f"--{flag} chooses among your own columns, and {name} has none. Leave it out.")
    if options.task == "regress":
        raise InputError(
            f"{name} has no numbers to predict. Leave out --task regress, or give your own data."
        )


def finish_graph(graph: Graph, options: DataOptions, lines: Sequence[str] = ()) -> Graph:
    """For a named or generated set. `lines` say where it came from."""
    name = options.dataset or "the demo graph"
    check_flags(options, name)
    account = Account([*lines, f"Features: {graph.features.shape[1]:,} per node."])
    if options.task != "link" or options.split or options.for_prediction is not None:
        graph = replace(graph, links={}, negatives={}, rivals={})
    if needs_labels(options):
        if graph.classes == 0:
            raise InputError(f"{name} has no labels. Use --task link.")
        targets, members, origin = Targets(graph.labels, graph.classes), graph.splits, "the data set's own"
        if options.split:
            members, origin = random_split(np.sort(np.concatenate([*members.values()])), options.split)
        kind = ", multi-label" if graph.labels.ndim == 2 else ""
        account.lines += [f"Label: {graph.classes:,} classes{kind}.", split_line(members, origin)]
    else:
        targets, members = no_targets(graph.nodes), no_splits()
        account.lines += [split_line(graph.links, "the data set's own", "edges")] if graph.links else []
    graph = replace(graph, labels=targets.labels, classes=targets.classes, splits=members)
    return complete(graph, options, account, targets, Encoding())


def complete(
    graph: Graph, options: DataOptions, account: Account, targets: Targets, encoding: Encoding
) -> Graph:
    if options.task == "link" and options.for_prediction is None and graph.edges == 0:
        raise InputError("The graph has no edges, so there are no links to learn. Check its edges.")
    if options.task == "link" and not graph.symmetric:
        graph = replace(graph, symmetric=_is_symmetric(graph))
    if options.self_loops:
        graph = _with_self_loops(graph)
    members = graph.links if options.task == "link" else graph.splits
    shape = graph.nodes, graph.edges, graph.features.shape[1]
    return replace(graph, reading=reading_of(*shape, targets, members, encoding, options, account))


def reading_of(
    nodes: int,
    edges: int,
    feature_width: int,
    targets: Targets,
    members: dict[Split, np.ndarray],
    encoding: Encoding,
    options: DataOptions,
    account: Account,
) -> Reading:
    loops = ", with one self-loop per node" if options.self_loops else ""
    unused = list(dict.fromkeys(account.unused))
    lines = [f"Graph: {nodes:,} nodes and {edges:,} directed edges{loops}.", *account.lines]
    return Reading(
        nodes=nodes,
        edges=edges,
        feature_width=feature_width,
        classes=targets.classes,
        multilabel=options.task == "classify" and targets.labels.ndim == 2,
        splits={split: len(members.get(split, ())) for split in SPLITS},
        unused=unused,
        lines=lines + ([f"Not used: {names.listed(unused, 12)}."] if unused else []),
        class_labels=targets.class_labels,
        target_names=targets.target_names,
        encoding=encoding,
    )


def _is_symmetric(graph: Graph) -> bool:
    present = np.ones(graph.edges, dtype=bool)
    matrix = sparse.csr_matrix((present, graph.indices, graph.indptr), (graph.nodes,) * 2, copy=True)
    matrix.sum_duplicates()
    return (matrix != matrix.T).nnz == 0


def _with_self_loops(graph: Graph) -> Graph:
    """Exactly one per node. Other edges keep their order and their repeats, and sorted rows stay sorted."""
    nodes = np.arange(graph.nodes, dtype=graph.indices.dtype)
    destinations = np.repeat(nodes, np.diff(graph.indptr))
    others = graph.indices != destinations
    starts = np.concatenate([[0], np.cumsum(np.bincount(destinations[others], minlength=graph.nodes))])
    smaller = np.bincount(destinations[graph.indices < destinations], minlength=graph.nodes)
    indices = np.insert(graph.indices[others], starts[:-1] + smaller, nodes)
    indptr = (starts + np.arange(graph.nodes + 1)).astype(index_type(len(indices)))
    return replace(graph, indptr=indptr, indices=indices)
