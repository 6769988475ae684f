"""Every dataset becomes a `Graph` here, with the `Reading` that tells of it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa

from dgtp_launch.data import names, room, scratch
from dgtp_launch.data.account import Account
from dgtp_launch.data.arrays import index_type
from dgtp_launch.data.dataset import Dataset, EdgeSet, Features, NodeSet, Targets, spelt, without_labels
from dgtp_launch.data.graph.adjacency import adjacency
from dgtp_launch.data.graph.events import event_adjacency
from dgtp_launch.data.graph.examples import example_arrays
from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.graph.lines import listed_fields, repeats_line, type_lines
from dgtp_launch.data.graph.relations import (
    RelationPlan,
    only_relation,
    planned_relations,
    relations_as_trained,
)
from dgtp_launch.data.graph.targets import require_reached
from dgtp_launch.data.text_ids import Ids, TextIds
from dgtp_launch.spec.data.dataset import SPLITS, DataOptions, Reading, Split
from dgtp_launch.spec.data.types import (
    AGE,
    REVERSED,
    TIMELESS,
    GraphTypes,
    NodeType,
    Relation,
    edges_are_events,
)
from dgtp_launch.spec.errors import InputError

MAX_RELATIONS = 1 << 15
"""Of the user's own. With their reverses, they are numbered in 16 bits."""
# What the later steps hold for each node, beside its id and its label.
_BYTES_PER_NODE = 28


def assemble(dataset: Dataset, options: DataOptions, account: Account) -> Graph:
    _check(dataset)
    nodes = sum(len(each.ids) for each in dataset.nodes)
    room.require_memory(_BYTES_PER_NODE * nodes, f"A graph of {nodes:,} nodes")
    sets, plans, target_relations = _planned(dataset, options)
    starts, numbers = (
        [0, *accumulate(len(each.ids) for each in sets)],
        {s.name: n for n, s in enumerate(sets)},
    )
    firsts = {name: starts[number] for name, number in numbers.items()}
    timeline, examples, trained = dataset.timeline, dataset.examples, options.trained_types
    listed = ("edges" if examples.node_type is None else "nodes") if examples else trained and trained.listed
    are_events = edges_are_events(timeline, listed)
    made = [AGE] * bool(timeline) + [REVERSED] * (len(plans[0].ways) == 2 and are_events)
    if are_events:
        if options.self_loops:
            raise InputError("--self-loops would add edges that never happened. Leave it out.")
        edges = event_adjacency(plans, sets, firsts, made)
    else:
        edges = adjacency(plans, firsts, starts[-1], options.self_loops)
    if (
        options.task == "link"
        and options.for_prediction is None
        and not any(len(p.edges.pairs) for p in plans)
    ):
        raise InputError("The graph has no edges, so there are no links to learn. Check its edges.")

    target = next((number for number, each in enumerate(sets) if each.targets), 0)
    if examples and examples.node_type is not None:
        target = numbers.get(examples.node_type, 0)
    targets, (ids, were_integers) = (
        _spread(sets[target].targets, starts[target], starts[-1]),
        _joined_ids(sets),
    )
    types = GraphTypes(
        node_types=[
            NodeType(name=each.name, nodes=len(each.ids), feature_width=each.feature_width, integer_ids=was)
            for each, was in zip(sets, were_integers, strict=True)
        ],
        relations=[
            Relation(
                source=numbers[plan.triple[0]],
                name=plan.triple[1],
                destination=numbers[plan.triple[2]],
                edges=count,
                reverse=plan.reverse,
                is_added=plan.is_added,
                fields=[*made, *plan.data],
            )
            for plan, count in zip(plans, edges.counts, strict=True)
        ],
        target_type=trained.target_type if trained else target,
        target_relations=target_relations,
        timeline=timeline,
        listed=listed,
    )
    told = examples.targets if examples and examples.targets else targets
    has_examples = examples or (timeline and options.task == "link")
    arrays = example_arrays(dataset, plans, types, starts) if has_examples else {}
    if are_events:
        symmetric = False
        account.lines[:0] = type_lines(types, options, 0) if types.has_names else _data_lines(types, 0)
    elif types.has_names:
        # A newer graph may have one of two relations that were each other's reverse, and not the other.
        symmetric = all(plan.reverse is not None and plan.mirrors(plans[plan.reverse]) for plan in plans)
        account.lines[:0] = type_lines(types, options, sum(plan.repeats for plan in plans))
        if options.directed and targets.classes:
            require_reached(types)
    else:
        symmetric = (not options.directed or options.task == "link") and plans[0].mirrors(plans[0])
        account.lines += _data_lines(types, plans[0].repeats) if plans[0].data else []

    splits = {s: starts[target] + sets[target].splits.get(s, np.empty(0)).astype(np.int64) for s in SPLITS}
    given = {number: plans[number] for number in target_relations if options.for_prediction is None}
    links, negatives = (
        _numbered(given, kind, firsts, starts[-1], len(plans)) for kind in ("links", "negatives")
    )
    counted = {split: arrays.get(f"{split}_ids", arrays.get(f"{split}_edges", ())) for split in SPLITS}
    counted = counted if arrays else links if options.task == "link" else splits  # type: ignore[assignment]
    loops = ", with one self-loop per node" if options.self_loops else ""
    unused, warnings = (list(dict.fromkeys(each)) for each in (account.unused, account.warnings))
    lines = [f"Graph: {starts[-1]:,} nodes and {len(edges.indices):,} directed edges{loops}.", *account.lines]
    lines += [f"Not used: {names.listed(unused, 12)}."] if unused else []
    reading = Reading(
        nodes=starts[-1],
        edges=len(edges.indices),
        feature_width=max(types.feature_widths),
        classes=told.classes,
        multilabel=options.task == "classify" and told.labels.ndim == 2,
        splits={split: len(counted.get(split, ())) for split in SPLITS},
        unused=unused,
        is_for_any_model=account.is_for_any_model,
        lines=list(dict.fromkeys(lines)),
        warnings=warnings,
        class_labels=told.class_labels,
        target_names=told.target_names,
        encoding=dataset.encoding,
        types=types,
    )
    return Graph(
        types,
        *(edges.indptr, edges.indices, edges.relations, edges.edge_data),
        features=[each.features or Features(len(each.ids)) for each in sets],
        labels=targets.labels,
        classes=told.classes,
        splits=splits,
        original_ids=ids,
        symmetric=symmetric,
        reading=reading,
        links=links,
        negatives=negatives,
        rivals=plans[0].edges.rivals if given else {},
        times=edges.times if timeline else None,
        node_times=_node_times(sets),
        examples=arrays,
    )


def _node_times(sets: Sequence[NodeSet]) -> np.ndarray | None:
    if all(each.times is None for each in sets):
        return None
    return scratch.joined([np.full(len(s.ids), TIMELESS) if s.times is None else s.times for s in sets])


def _data_lines(types: GraphTypes, repeats: int) -> list[str]:
    fields, ending = types.relations[0].fields, f" {repeats_line(repeats, True)}" if repeats else ""
    return [f"Edge data for the model: {listed_fields(fields)}.{ending}"] if fields else []


def _check(dataset: Dataset) -> None:
    known = [each.name for each in dataset.nodes]
    for kind, listed in (("node type", known), ("relation", [spelt(each.triple) for each in dataset.edges])):
        if twice := [name for name, count in Counter(listed).items() if count > 1]:
            raise InputError(f"The {kind} {twice[0]} is given twice. Join the two, or rename one.")
    for each in dataset.edges:
        if unknown := [name for name in (each.source, each.destination) if name not in known]:
            raise InputError(
                f"The relation {spelt(each.triple)} names the node type {unknown[0]}, which the graph "
                f"lacks. Choose from: {names.listed(known, 50)}."
            )
    if not any(len(each.ids) for each in dataset.nodes):
        raise InputError("The graph has no nodes. Check its files.")
    if len(known) > 1 and not dataset.edges:
        raise InputError("The graph has several node types and no relation between them. Add its edges.")


def _planned(dataset: Dataset, options: DataOptions) -> tuple[list[NodeSet], list[RelationPlan], list[int]]:
    """The node types and the relations, numbered as a trained model has them, and the target relations."""
    trained = options.trained_types if options.trained_types and options.trained_types.has_names else None
    if not trained and len(dataset.nodes) == 1 and len(dataset.edges) <= 1:
        edges = dataset.edges[0] if dataset.edges else EdgeSet("", "", "", np.empty((0, 2), np.int32))
        return [replace(dataset.nodes[0], name="")], [only_relation(edges, options)], [0]
    if options.trained_types and not trained:
        raise InputError(
            "The model was trained on a graph of one node type and one relation, and this graph has several. "
            "Give a graph like the one it was trained on, or train again."
        )
    if options.self_loops:
        raise InputError(
            "--self-loops is for graphs of one node type and one relation. Leave it out: the built-in model "
            "sees each node's own features anyway. If yours needs loops, add them as a relation."
        )
    if trained:
        sets = _sets_as_trained(dataset.nodes, trained)
        return sets, relations_as_trained(dataset.edges, trained, options), trained.target_relations
    return dataset.nodes, *planned_relations(
        dataset.edges, options, bool(dataset.timeline or options.edge_label)
    )


def _sets_as_trained(sets: Sequence[NodeSet], trained: GraphTypes) -> list[NodeSet]:
    """A type that the graph lacks has no nodes."""
    given, known = {each.name: each for each in sets if len(each.ids)}, [t.name for t in trained.node_types]
    if unknown := [name for name in given if name not in known]:
        if unknown == [""] or len(sets) == 1 < len(known):
            raise InputError(
                "The model was trained on a graph with types of node or of edge, and this graph has none. "
                "Give a graph like the one it was trained on."
            )
        raise InputError(
            f"The model was not trained on the node type {unknown[0]}. Leave it out, or train again. "
            f"It knows: {names.listed(known, 50)}."
        )
    ordered = []
    for each in trained.node_types:
        none = NodeSet(each.name, np.empty(0, np.int64), Features(0, each.feature_width))
        ordered.append(replace(given.get(each.name, none), targets=None, splits={}))
        if ordered[-1].feature_width != each.feature_width:
            raise InputError(
                f"The model was trained with {each.feature_width:,} features for each {each.name}, and this "
                f"graph has {ordered[-1].feature_width:,}. Give it the same features as in training."
            )
    return ordered


def _joined_ids(sets: Sequence[NodeSet]) -> tuple[Ids, list[bool]]:
    """Those of all types, and which types' integers became text among them."""
    if len(sets) == 1:
        return sets[0].ids, [False]
    present = [each.ids for each in sets if len(each.ids)]
    if all(ids.dtype.kind in "iu" and int(ids[:].max()) < 2**63 for ids in present):
        return np.concatenate([ids[:].astype(np.int64) for ids in present]), [False] * len(sets)

    def text(ids: Ids) -> Iterator[Any]:
        if isinstance(ids, TextIds):
            return ids.batches()
        return (pa.array(ids[rows].astype(str), pa.large_string()) for rows in scratch.passing(ids))

    joined = TextIds.of(batch for ids in present for batch in text(ids))
    return joined, [each.ids.dtype.kind in "iu" for each in sets]


def _spread(targets: Targets | None, first: int, nodes: int) -> Targets:
    """One type's labels among all nodes. The others have none."""
    targets = targets or Targets(np.empty(0, np.int32), 0)
    if len(own := targets.labels) == nodes:
        return targets
    labels = without_labels(nodes, own)
    labels[first : first + len(own)] = own
    return replace(targets, labels=labels)


def _numbered(
    plans: dict[int, RelationPlan], kind: str, firsts: dict[str, int], nodes: int, relations: int
) -> dict[Split, np.ndarray]:
    """The relations' own `links` or `negatives`, as a `Graph` lists them."""
    found: dict[Split, scratch.Spool] = {}
    for number, plan in plans.items():
        offsets = np.array([firsts[name] for name in plan.triple[::2]], index_type(nodes))
        for split, pairs in getattr(plan.edges, kind).items():
            spool = found.setdefault(split, scratch.Spool(offsets.dtype, 2 if relations == 1 else 3))
            for rows in scratch.passing(pairs):
                ends = pairs[rows].astype(offsets.dtype) + offsets
                spool.add(ends if relations == 1 else np.insert(ends, 2, number, axis=1))
    return {split: found[split].finish() for split in SPLITS if split in found}
