"""The one way from a typed reader to a `Graph`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from dgtp_launch.data.graph import Graph, in_neighbours, index_type
from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.finish import complete, no_splits
from dgtp_launch.data.readers.meaning.fields import Account
from dgtp_launch.data.readers.meaning.labels import no_targets
from dgtp_launch.data.typed.edge_data import with_edge_data
from dgtp_launch.data.typed.lines import type_lines
from dgtp_launch.data.typed.nodes import features_of, joined_ids, sets_as_trained, spread, width_of
from dgtp_launch.data.typed.relations import Block, blocks_as_trained, blocks_of
from dgtp_launch.data.typed.sets import EdgeSet, NodeSet, spelt
from dgtp_launch.data.typed.targets import named_relation, require_reached
from dgtp_launch.spec.data.dataset import SPLITS, DataOptions, Encoding, Split
from dgtp_launch.spec.data.types import GraphTypes, NodeType, Relation
from dgtp_launch.spec.errors import InputError

MAX_RELATIONS = 1 << 16
_NOT_RECORDED = Encoding()


def typed_graph(
    node_sets: Sequence[NodeSet],
    edge_sets: Sequence[EdgeSet],
    options: DataOptions,
    account: Account,
    encoding: Encoding = _NOT_RECORDED,
) -> Graph:
    """Complete, with its `reading`. One node set with one edge set is a homogeneous graph, without names."""
    _check(node_sets, edge_sets)
    trained, is_plain = options.trained_types, len(node_sets) == 1 and len(edge_sets) <= 1
    if trained and trained.is_heterogeneous:
        node_sets, is_plain = sets_as_trained(node_sets, trained), False
    elif trained and not is_plain:
        raise InputError(
            "The model was trained on a graph of one node type and one relation, and this graph has several. "
            "Give a graph like the one it was trained on, or train again."
        )
    starts = [0, *accumulate(len(each.ids) for each in node_sets)]
    target = next((number for number, each in enumerate(node_sets) if each.targets), 0)
    labelled = node_sets[target]
    targets = (
        spread(labelled.targets, starts[target], starts[-1]) if labelled.targets else no_targets(starts[-1])
    )
    (ids, were_integers), features = joined_ids(node_sets), features_of(node_sets)
    bare = Graph(
        indptr=np.zeros(len(ids) + 1, np.int32),
        indices=np.empty(0, np.int32),
        features=features[0],
        later_features=features[1:],
        labels=targets.labels,
        classes=targets.classes,
        splits=no_splits()
        | {s: starts[target] + rows.astype(np.int64) for s, rows in labelled.splits.items()},
        original_ids=ids,
        symmetric=not options.directed,
    )
    if is_plain:
        edges = edge_sets[0] if edge_sets else EdgeSet("", "", "", np.empty((0, 2), np.int32))
        named_relation([edges.triple], options)
        indptr, indices = in_neighbours(edges.pairs[:, 0], edges.pairs[:, 1], bare.nodes, options.directed)
        graph = replace(bare, indptr=indptr, indices=indices, links=edges.links, negatives=edges.negatives)
        graph = complete(graph, options, account, targets, encoding)
        return with_edge_data(graph, edges.pairs, edges.data, options)

    node_types = [
        NodeType(name=each.name, nodes=len(each.ids), feature_width=width_of(each), integer_ids=was)
        for each, was in zip(node_sets, were_integers, strict=True)
    ]
    graph, repeats = _with_relations(bare, node_types, target, edge_sets, options)
    if options.directed and labelled.targets:
        require_reached(graph.types)
    account.lines[:0] = type_lines(graph.types, options, repeats)
    # `complete` would look for symmetry without regard to relations.
    reading = complete(replace(graph, symmetric=True), options, account, targets, encoding).reading
    width = max(graph.types.feature_widths)
    return replace(
        graph, reading=reading and reading.model_copy(update={"types": graph.types, "feature_width": width})
    )


def _check(node_sets: Sequence[NodeSet], edge_sets: Sequence[EdgeSet]) -> None:
    known = [each.name for each in node_sets]
    for kind, listed in (("node type", known), ("relation", [spelt(each.triple) for each in edge_sets])):
        if twice := [name for name, count in Counter(listed).items() if count > 1]:
            raise InputError(f"The {kind} {twice[0]} is given twice. Join the two, or rename one.")
    for each in edge_sets:
        if unknown := [name for name in (each.source, each.destination) if name not in known]:
            raise InputError(
                f"The relation {spelt(each.triple)} names the node type {unknown[0]}, which the graph "
                f"lacks. Choose from: {names.listed(known, 50)}."
            )
    if not any(len(each.ids) for each in node_sets):
        raise InputError("The graph has no nodes. Check its files.")
    if len(node_sets) > 1 and not edge_sets:
        raise InputError("The graph has several node types and no relation between them. Add its edges.")
    if 2 * len(edge_sets) > MAX_RELATIONS:
        raise InputError(
            f"The graph has {len(edge_sets):,} relations, and at most {MAX_RELATIONS // 2:,} can be trained. "
            "Check which column names the relation."
        )


def _with_relations(
    bare: Graph, node_types: list[NodeType], target: int, sets: Sequence[EdgeSet], options: DataOptions
) -> tuple[Graph, int]:
    """Also how many repeated edges were left out."""
    if options.self_loops:
        raise InputError(
            "--self-loops is for graphs of one node type and one relation. Leave it out: the built-in model "
            "sees each node's own features anyway. If yours needs loops, add them as a relation."
        )
    if trained := options.trained_types:
        blocks, targets = blocks_as_trained(sets, trained, options), trained.target_relations
        target = trained.target_type
    else:
        blocks, targets = blocks_of(sets, options)
    numbers = {each.name: number for number, each in enumerate(node_types)}
    relations = [
        Relation(
            source=numbers[block.triple[0]],
            name=block.triple[1],
            destination=numbers[block.triple[2]],
            edges=len(block.codes),
            reverse=block.reverse,
            is_added=block.is_added,
            fields=block.data.fields,
        )
        for block in blocks
    ]
    types = GraphTypes(
        node_types=node_types, relations=relations, target_type=target, target_relations=targets
    )
    # A newer graph may have one of two relations that were each other's reverse, and not the other.
    symmetric = all(
        block.reverse is not None and (not trained or block.mirrors(blocks[block.reverse]))
        for block in blocks
    )
    graph = _with_edges(replace(bare, schema=types, symmetric=symmetric), types, blocks)
    given = {number: edges for number in targets if (edges := blocks[number].given)}
    links = _triples(graph, {number: each.links for number, each in given.items()})
    negatives = _triples(graph, {number: each.negatives for number, each in given.items()})
    return replace(graph, links=links, negatives=negatives), sum(block.repeats for block in blocks)


def _with_edges(graph: Graph, types: GraphTypes, blocks: Sequence[Block]) -> Graph:
    """Each node's edges ascend by relation, and then by source."""
    starts, degrees = graph.type_starts, np.zeros(graph.nodes, np.int64)

    def entering(relation: Relation, pairs: np.ndarray) -> tuple[slice, np.ndarray]:
        first, stop = starts[relation.destination : relation.destination + 2]
        return slice(first, stop), np.bincount(pairs[:, 1], minlength=stop - first)

    for relation, block in zip(types.relations, blocks, strict=True):
        rows, counts = entering(relation, block.pairs)
        degrees[rows] += counts
    edges = int(degrees.sum())
    indptr = np.concatenate([[0], np.cumsum(degrees)]).astype(index_type(edges))
    indices = np.empty(edges, index_type(graph.nodes))
    relations = np.empty(edges, np.uint8 if len(blocks) <= 256 else np.uint16)
    data, free = np.zeros((edges, types.edge_width), np.float32), indptr[:-1].astype(np.int64)
    for number, (relation, block) in enumerate(zip(types.relations, blocks, strict=True)):
        pairs = block.pairs
        rows, counts = entering(relation, pairs)
        places = np.repeat(free[rows] - (np.cumsum(counts) - counts), counts) + np.arange(len(pairs))
        indices[places], relations[places] = starts[relation.source] + pairs[:, 0], number
        if relation.fields:
            data[places, : relation.data_width] = block.data.values
        free[rows] += counts
    return replace(
        graph,
        indptr=indptr,
        indices=indices,
        relations=relations if len(blocks) > 1 else None,
        edge_data=data if types.edge_width else None,
    )


def _triples(graph: Graph, given: dict[int, dict[Split, np.ndarray]]) -> dict[Split, np.ndarray]:
    """Each relation's pairs of rows, as a `Graph` lists links."""
    starts, relations = graph.type_starts, graph.types.relations

    def numbered(number: int, pairs: np.ndarray) -> np.ndarray:
        relation = relations[number]
        ends = pairs.astype(np.int64) + np.take(starts, [relation.source, relation.destination])
        return ends if graph.relations is None else np.column_stack([ends, np.full(len(ends), number)])

    found = {s: [numbered(number, each[s]) for number, each in given.items() if s in each] for s in SPLITS}
    return {
        split: np.concatenate(some).astype(index_type(graph.nodes)) for split, some in found.items() if some
    }
