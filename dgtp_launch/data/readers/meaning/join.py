"""From the nodes of each type and the edges of each relation to a graph, with a reading of its edges."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dgtp_launch.data.graph import Graph
from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.meaning.choices import qualified
from dgtp_launch.data.readers.meaning.fields import Account
from dgtp_launch.data.readers.meaning.links import Edges, settle_links
from dgtp_launch.data.readers.meaning.splits import split_line
from dgtp_launch.data.typed.edge_data import edge_data_of
from dgtp_launch.data.typed.graph import typed_graph
from dgtp_launch.data.typed.sets import EdgeSet, NodeSet, spelt
from dgtp_launch.data.typed.targets import named_relation
from dgtp_launch.spec.data.dataset import SPLITS, DataOptions, Encoding


def joined(
    nodes: Sequence[NodeSet],
    edges: Sequence[Edges],
    options: DataOptions,
    account: Account,
    encoding: Encoding,
) -> Graph:
    """One type with one relation is a homogeneous graph."""
    origin = "; ".join(dict.fromkeys(name for each in edges for name in each.origin.split("; ") if name))
    count = sum(len(each.pairs) for each in edges)
    if len(nodes) == len(edges) == 1:
        links = settle_links(edges[0], len(nodes[0].ids), options.directed, account)
        edges, ways = [replace(edges[0], links=links)], "one way only" if options.directed else "both ways"
        account.lines.insert(0, f"Edges: {count:,} from {origin}, counted {ways}.")
    else:
        account.lines.insert(0, f"Edges: {count:,} from {origin}.")
        account.lines += _split_lines(edges, options)
    if count == 0:
        account.lines[0] = f"Warning: {origin} lists no edges, so each node has only its own features."
    sets = [_edge_set(each, account, len(edges) > 1) for each in edges]
    if offered := list(dict.fromkeys(name for each in edges for name in each.offered)):
        account.lines.append(
            f"The built-in models take no edge data. Your own (--model) would get {names.listed(offered)}."
        )
    account.lines[:] = dict.fromkeys(account.lines)
    return typed_graph(nodes, sets, options, account, encoding)


def _edge_set(edges: Edges, account: Account, several: bool) -> EdgeSet:
    data = edge_data_of(edges.columns, len(edges.pairs))
    if left_out := [qualified(edges.triple[1] if several else "", name) for name in data.left_out]:
        account.unused += left_out
        account.lines.append(
            f"Warning: {names.listed(left_out)} lacks a finite number for some edges, so the model does not "
            "get it. Fill the gaps."
        )
    return EdgeSet(*edges.triple, edges.pairs, data, edges.links, edges.negatives)


def _split_lines(edges: Sequence[Edges], options: DataOptions) -> list[str]:
    """Only the splits of the relations to predict count."""
    if not any(each.links for each in edges):
        return []
    named = named_relation([each.triple for each in edges], options)
    targets = [each for each in (edges if named is None else [edges[named]]) if each.links]
    if not targets:
        split = [spelt(each.triple) for each in edges if each.links]
        return [f"The split of {names.listed(split)} is not used, as --target names another relation."]
    counts = {split: sum(len(each.links.get(split, ())) for each in targets) for split in SPLITS}
    for each in targets:
        if "train" not in each.links:
            counts["train"] += len(each.pairs) - sum(map(len, each.links.values()))
    origin = " and ".join(dict.fromkeys(each.split_origin for each in targets))
    line = split_line({split: np.empty((count, 0)) for split, count in counts.items()}, origin, "edges")
    if given := [split for split in SPLITS if any(split in each.negatives for each in targets)]:
        line += f" Negatives are given for {names.listed(given)}."
    return [line]
