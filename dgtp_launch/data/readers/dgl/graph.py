"""From DGL's node data of each type and edge data of each relation to a graph."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dgtp_launch.data.graph import Graph
from dgtp_launch.data.readers.dgl.files import Data
from dgtp_launch.data.readers.meaning.arrays import Arrays
from dgtp_launch.data.readers.meaning.choices import all_within, qualified, within
from dgtp_launch.data.readers.meaning.fields import Account
from dgtp_launch.data.readers.meaning.join import joined
from dgtp_launch.data.readers.meaning.links import Edges, marked_edges
from dgtp_launch.data.readers.meaning.node_types import GivenNodes, node_sets
from dgtp_launch.data.readers.meaning.nodes import check_ignored, not_ignored
from dgtp_launch.data.typed.sets import Triple
from dgtp_launch.spec.data.dataset import DataOptions


@dataclass(frozen=True)
class DglNodes:
    ids: np.ndarray
    """Unless `data` has the user's own."""
    data: Data


def graph_of(
    path: Path,
    nodes: Mapping[str, DglNodes],
    edge_data: Mapping[Triple, Data],
    read_pairs: Callable[[], Iterable[np.ndarray]],
    options: DataOptions,
    account: Account,
) -> Graph:
    """`read_pairs` gives each relation's rows of its two node types, in the order of `edge_data`."""
    owners = [(name, list(each.data)) for name, each in nodes.items()]
    _check_ignored(path, owners + [(triple[1], list(data)) for triple, data in edge_data.items()], options)
    given = {
        name: _given(f"{path}, node type {name}" if len(nodes) > 1 else str(path), each)
        for name, each in nodes.items()
    }
    # The edges come last: they take longest, and most mistakes are among the nodes.
    sets, encoding = node_sets(given, list(given), options, account)
    edges = [
        _edges(path, triple, pairs, data, len(edge_data) > 1, options, account)
        for (triple, data), pairs in zip(edge_data.items(), read_pairs(), strict=True)
    ]
    graph = joined(sets, edges, options, account, encoding)
    return graph if graph.types.is_heterogeneous else replace(graph, original_ids=sets[0].ids)


def _check_ignored(path: Path, owners: Sequence[tuple[str, list[str]]], options: DataOptions) -> None:
    unmatched = [p for p in options.ignore if not any(within(p, *owner) for owner in owners)]
    every = [qualified(owner if len(owners) > 2 else "", name) for owner, own in owners for name in own]
    check_ignored(every, str(path), options.model_copy(update={"ignore": unmatched}))


def _given(origin: str, nodes: DglNodes) -> GivenNodes:
    # DGL keeps a type's arrays when its last node is removed.
    arrays = Arrays(origin, nodes.data if len(nodes.ids) else (), nodes.data.__getitem__)
    own = arrays.id_names()
    return GivenNodes(arrays, arrays.original_ids(len(nodes.ids)) if own else nodes.ids, own)


def _edges(
    path: Path,
    triple: Triple,
    pairs: np.ndarray,
    data: Data,
    several: bool,
    options: DataOptions,
    account: Account,
) -> Edges:
    marks = Arrays(f"{path}, relation {triple[1]}" if several else path, data, data.__getitem__)
    ignore = all_within(options.ignore, triple[1], marks.names)
    free = not_ignored(marks.names, options.model_copy(update={"ignore": ignore}))
    own = Account(unused=[name for name in marks.names if name not in free])
    edges = marked_edges(pairs, path.name, marks, free, options, own)
    account.lines += [f"{triple[1]}: {line}" if several else line for line in own.lines]
    account.unused += [qualified(triple[1] if several else "", name) for name in own.unused]
    return replace(edges, triple=triple)
