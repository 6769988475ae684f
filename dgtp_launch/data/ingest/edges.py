"""All tables of edges become the edges of each relation, and the nodes of the types that have no table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dgtp_launch.data import names, scratch
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.dataset import EdgeSet, NodeSet, Triple, spelt
from dgtp_launch.data.graph.targets import named_relation
from dgtp_launch.data.ingest import id_spaces
from dgtp_launch.data.ingest.edge_rows import read_rows
from dgtp_launch.data.ingest.ids import ids_in
from dgtp_launch.data.ingest.index import NodeIndex
from dgtp_launch.data.ingest.inputs import EdgeInput, Inputs, NodeInput
from dgtp_launch.data.schema import FEATURE_ROLES, LABEL_ROLES, SPLIT_ROLES
from dgtp_launch.data.sources.base import edge_table
from dgtp_launch.data.text_ids import Ids
from dgtp_launch.spec.data.dataset import SPLITS, DataOptions
from dgtp_launch.spec.errors import InputError


def takes_given_links(options: DataOptions) -> bool:
    return options.task == "link" and options.split is None and options.for_prediction is None


def read_edges(
    inputs: Inputs, beside: Sequence[dict[Any, np.ndarray]], options: DataOptions, account: Account
) -> tuple[list[NodeSet], list[EdgeSet]]:
    """`beside` has, for each table, more of the arrays of its `EdgeRows`."""
    if not inputs.edges:
        return [], []
    listed = {each.table.ntype: each for each in inputs.nodes}
    bare = {name: _ids_of(name, inputs.edges) for name in inputs.schema.node_types if name not in listed}
    indexes = {name: NodeIndex(ids, "the edges") for name, ids in bare.items()}
    for index in indexes.values():
        id_spaces.warn_of_gaps(index, account)
    found: dict[Triple, list[EdgeSet]] = {}
    origins = []
    for each, more in zip(inputs.edges, beside, strict=True):
        table, own = each.table, Account()
        if table.negatives and not (table.split and takes_given_links(options)):
            account.unused.append(each.origin)
            continue
        ends = [] if each.given else [_index(each, end, listed, indexes, own) for end in (0, 1)]
        for edges in _read(each, ends, {} if listed else bare, more, options, own):
            found.setdefault(edges.triple, []).append(edges)
        several = len(inputs.edges) > 1
        subject = (table.etype[1] if each.given else each.origin.partition(" (")[0]) if several else ""
        account.add(own, subject, table.etype[1] if several and not table.split else "")
        origins += [] if table.negatives else [each.origin]
    are_one_list = len(inputs.edges) == 1 or inputs.edges[0].table.split
    sets = [_merged(found[triple], account) for triple in (sorted(found) if are_one_list else found)]

    count, origin = sum(len(each.pairs) for each in sets), "; ".join(dict.fromkeys(origins))
    ways = ", counted one way only" if options.directed else ", counted both ways"
    is_final = sets and sets[0].is_final
    ways = ", as they are there" if is_final else ways if len(sets) == 1 == len(listed) + len(bare) else ""
    if count:
        account.lines.insert(0, f"Edges: {count:,} from {origin}{ways}.")
    else:
        account.warnings.append(f"{origin} lists no edges, so each node has only its own features.")
    named = named_relation([each.triple for each in sets], options)
    if named is not None and not sets[named].links and (split := [spelt(s.triple) for s in sets if s.links]):
        account.lines.append(
            f"The split of {names.listed(split)} is not used, as --target names another relation."
        )
    plain = (each for each in inputs.edges if not each.is_encoded)
    offered = dict.fromkeys(name for each in plain for name in each.table.with_role("numbers"))
    if offered and not options.edge_data and options.edge_features is None and not options.for_prediction:
        account.lines.append(
            f"The built-in model takes {names.listed(offered)} with --edge-features. Your own (--model) "
            "would get that anyway."
        )
    return [NodeSet(name, ids) for name, ids in bare.items()], sets


def _ids_of(ntype: str, inputs: Sequence[EdgeInput]) -> Ids:
    columns = []
    for each in inputs:
        table = each.columns
        assert isinstance(table, Table)
        for end, name in enumerate((each.table.src_id_field, each.table.dst_id_field)):
            if each.table.etype[2 * end] != ntype:
                continue
            if table.file.nodes:  # with those that no edge names
                columns.append((Table(edge_table(table.path, *[table.file.nodes[end]] * 2)), "source"))
            elif table.rows:
                columns.append((table, name))
    return ids_in(columns)


def _index(
    edges: EdgeInput,
    end: int,
    listed: Mapping[str, NodeInput],
    bare: Mapping[str, NodeIndex],
    account: Account,
) -> NodeIndex:
    ntype, table = edges.table.etype[2 * end], edges.columns
    if ntype in bare or not isinstance(table, Table) or not table.file.is_matrix:
        return bare.get(ntype) or listed[ntype].index
    nodes, places = listed[ntype], table.file.nodes[end]
    if len(places) != len(nodes.ids):
        raise InputError(
            f"{table.path} is a matrix for {len(places):,} nodes, and {nodes.columns.origin} lists "
            f"{len(nodes.ids):,}. Give each node a row and a column."
        )
    if nodes.ids.dtype.kind == "i" and np.array_equal(nodes.ids[:], places):
        return nodes.index
    account.lines.append(
        f"The matrix's rows and columns are the rows of {Path(nodes.columns.origin).name}, in order."
    )
    return NodeIndex(
        places if nodes.columns.order is None else places[nodes.columns.order], "the matrix's size"
    )


def _read(
    edges: EdgeInput,
    indexes: list[NodeIndex],
    bare: Mapping[str, Ids],
    more: dict[Any, np.ndarray],
    options: DataOptions,
    account: Account,
) -> list[EdgeSet]:
    table, columns, with_splits = edges.table, edges.columns, takes_given_links(options)
    is_raw = options.edge_data and options.edge_features is None and not (table.negatives or edges.is_encoded)
    data, is_labelled = table.with_role("numbers") if is_raw else [], "rows" in more
    used = [
        *data,
        *table.with_role(*FEATURE_ROLES * edges.is_encoded, *LABEL_ROLES * is_labelled),
        *table.with_role(*SPLIT_ROLES * (is_labelled and not options.overrides_split)),
        *table.with_role("is_edge", *(("split", *SPLITS) if with_splits and not table.split else ())),
    ]
    account.unused += [name for name in table.columns if name not in used]
    rows = read_rows(edges, indexes, data, with_splits, account)
    rows.arrays |= more
    if isinstance(columns, Table):
        account.warnings += columns.file.warnings
        if bare and not table.names_its_types:
            ids, pairs = bare[table.etype[0]], rows.arrays["pairs"]
            id_spaces.check_one_type(columns, table, pairs, ids, options.as_format_2, account)
            free = [n for n in table.columns if not any(names.matching(each, [n]) for each in options.ignore)]
            id_spaces.check_end_types(columns, free, pairs, len(ids))
    for name in table.with_role("is_edge"):
        unsplit = " Without a split column they are not used as negatives." * (
            with_splits and not rows.splits
        )
        account.lines.append(f"{rows.false_rows:,} pairs are no edges, by their {name}.{unsplit}")
    if rows.split_origin:
        account.lines.append(f"Split of the edges: {rows.split_origin}.")
    source, name, destination = table.etype
    sets = list(rows.edge_sets(edges.given or EdgeSet(source, name, destination, np.empty((0, 2), np.int32))))
    if table.negatives and table.split:
        return [EdgeSet(*each.triple, each.pairs[:0], negatives={table.split: each.pairs}) for each in sets]
    return sets


def _merged(pieces: Sequence[EdgeSet], account: Account) -> EdgeSet:
    """One relation's edges from several files. Its data is what all of them have."""
    if len(pieces) == 1:
        return pieces[0]

    def by_split(given: list[dict]) -> dict:
        found = {split: [each[split] for each in given if split in each] for split in SPLITS}
        return {split: scratch.joined(some) for split, some in found.items() if some}

    are_split, filled, data = (
        any(each.links for each in pieces),
        [each for each in pieces if len(each.pairs)],
        {},
    )
    for name in dict.fromkeys(field.name for each in filled for field in each.data):
        some = [
            (field, values) for each in filled for field, values in each.data.items() if field.name == name
        ]
        if len(some) == len(filled) and len({field.width for field, _ in some}) == 1:
            field = some[0][0].model_copy(update={"is_integer": all(field.is_integer for field, _ in some)})
            data[field] = scratch.joined([values for _, values in some])
        else:
            account.unused.append(name)
    times = [each.times for each in filled if each.times is not None]
    if 0 < len(times) < len(filled) or any(each.rows is not None for each in pieces):
        raise InputError(
            f"The relation {spelt(pieces[0].triple)} is in several tables, and its labels or times are not "
            "in all alike. Give them one file_name, such as a pattern, or an etype each."
        )
    return replace(
        pieces[0],
        pairs=scratch.joined([each.pairs for each in pieces]),
        data=data,
        links=by_split([each.links or ({"train": each.pairs} if are_split else {}) for each in pieces]),
        negatives=by_split([each.negatives for each in pieces]),
        times=scratch.joined(times) if times and len(times) == len(filled) else None,
    )
