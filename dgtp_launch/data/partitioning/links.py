"""Holding out edges for link prediction.

Every choice follows from hashes of the user's own ids, so it is the same for any parts and any numbering.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from dgtp_launch.data.graph import Graph, index_type
from dgtp_launch.data.hashes import node_hashes, pair_hashes, relation_hashes
from dgtp_launch.data.partitioning.negatives import draw_non_edges
from dgtp_launch.data.partitioning.pairs import (
    columns_of,
    contains,
    edge_codes,
    first_of_each,
    pair_codes,
    typed_chunks,
    undirected_relations,
    with_reverses,
)
from dgtp_launch.spec.data.dataset import SPLITS, Split
from dgtp_launch.spec.errors import InputError

DEFAULT_SHARES = (0.85, 0.05, 0.10)
_HELD_OUT: tuple[Split, ...] = ("valid", "test")
_Arrays = dict[Split, np.ndarray]


def hold_out(graph: Graph, shares: Sequence[float] | None, name: str) -> Graph:
    """`graph` with all three `links`, something to rank them against, and no held-out edge in `indices`."""
    given, is_typed = any(map(len, graph.links.values())), graph.types.is_heterogeneous
    if len(graph.types.relations) * graph.nodes**2 >= 2**63:
        raise InputError(
            f"{name} has too many nodes and relations to hold out links. Leave out some relations."
        )
    if given and not shares:
        links, rivals, lines = _given_triples(graph) if is_typed else _given_split(graph)
        negatives = {split: graph.negatives[split] for split in _HELD_OUT if split in graph.negatives}
    else:
        links, rivals, negatives = _own_split(graph, shares or DEFAULT_SHARES), {}, {}
        lines = ["--split takes the place of the data set's own split of the edges."] if given else []
        if not given:
            negatives = {split: graph.negatives[split] for split in _HELD_OUT if split in graph.negatives}
    if len(links["train"]) == 0:
        raise InputError(
            f"{name} has no edges left to train on: self-loops and held-out edges do not count. "
            "Check its edges, or hold out fewer with --split."
        )
    negatives = {split: pairs for split, pairs in negatives.items() if len(pairs) and split not in rivals}
    lacking = [split for split in _HELD_OUT if split not in negatives and split not in rivals]
    counts = {split: len(links[split]) for split in SPLITS}
    drawn = draw_non_edges(graph, np.concatenate([links["train"][:0], *(links[s] for s in lacking)]), name)
    for split in lacking:
        negatives[split], drawn = drawn[: counts[split]], drawn[counts[split] :]

    origin = "as given" if given and not shares else "at random with a fixed seed"
    kind = "" if is_typed else "undirected " if graph.symmetric else "directed "
    lines.insert(
        0,
        f"Links: {counts['train']:,} {kind}edges for training. "
        f"{counts['valid']:,} for validation and {counts['test']:,} for the test are held out, {origin}.",
    )
    lines += _describe_negatives(negatives, rivals, lacking, counts)
    reading = graph.reading and graph.reading.model_copy(
        update={"splits": counts, "lines": [*graph.reading.lines, *lines]}
    )
    seen = _without(graph, np.concatenate([links[split] for split in _HELD_OUT]))
    return replace(seen, links=links, negatives=negatives, rivals=rivals, reading=reading)


def without_repeats(graph: Graph) -> Graph:
    if graph.relations is None and graph.edge_data is None:
        arrays = np.ones(graph.edges, dtype=bool), graph.indices, graph.indptr
        matrix = sparse.csr_matrix(arrays, shape=(graph.nodes, graph.nodes), copy=True)
        matrix.sum_duplicates()
        return replace(graph, indptr=matrix.indptr, indices=matrix.indices)
    # In the order that the edges get without their data, so that the arrays are the same.
    every = np.concatenate([edge_codes(graph, *chunk) for chunk in typed_chunks(graph)])
    places = np.unique(every, return_index=True)[1]
    indptr = np.searchsorted(np.sort(places), graph.indptr).astype(index_type(len(places)))
    return replace(graph, indptr=indptr, indices=graph.indices[places], **graph.edge_values_at(places))


def _all_links(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """Each target edge once, without self-loops, and a random number that it shares with its mirror image."""
    types, undirected, links, draws = graph.types, undirected_relations(graph), [], []
    keys, names = node_hashes(graph.original_ids, types, graph.type_starts), relation_hashes(types)
    is_target = np.isin(np.arange(len(types.relations)), types.target_relations)
    for chunk in typed_chunks(graph):
        sources, destinations, relations = chunk
        kept = (sources < destinations) | ((sources > destinations) & ~undirected[relations])
        kept &= is_target[relations]
        columns = [column[kept] for column in chunk[: graph.link_columns]]
        ends, relations = np.stack(columns, axis=1).astype(index_type(graph.nodes)), relations[kept]
        first, second = keys[ends[:, 0]], keys[ends[:, 1]]
        draw = pair_hashes(np.minimum(first, second), np.maximum(first, second))
        draws.append(pair_hashes(draw, names[relations]) if types.is_heterogeneous else draw)
        turned = ((first < second) ^ (draws[-1] & np.uint64(1)).astype(bool)) & undirected[relations]
        ends[:, :2] = np.where(turned[:, None], ends[:, 1::-1], ends[:, :2])
        links.append(ends)
    return np.concatenate(links), np.concatenate(draws)


def _own_split(graph: Graph, shares: Sequence[float]) -> _Arrays:
    """The lowest draws go to the test, so an edge and its reverse are never in different splits."""
    links, draws = _all_links(graph)
    train, valid, test = (max(round(share * len(links)), share > 0) for share in shares)
    if sum(shares) > 1 - 1e-6:
        train = len(links)
    chosen: _Arrays = {}
    taken, stop = np.zeros(len(links), dtype=bool), 0
    counts: dict[Split, int] = {"test": test, "valid": valid, "train": train}
    for split, count in counts.items():
        stop += count
        below = draws < np.partition(draws, stop)[stop] if stop < len(links) else np.ones_like(taken)
        if count and not (below & ~taken).any() and not taken.all():
            below = draws <= draws[~taken].min()
        rows = np.flatnonzero(below & ~taken)
        # In this order they meet their negatives.
        chosen[split] = links[rows if split == "train" else rows[np.argsort(draws[rows])]]
        taken |= below
    return {split: chosen[split] for split in SPLITS}


def _given_split(graph: Graph) -> tuple[_Arrays, _Arrays, list[str]]:
    """An edge that is in two splits, in either direction, stays only in the later one."""
    links: _Arrays = {}
    rivals: _Arrays = {}
    later, shared = np.empty(0, dtype=np.int64), 0
    for split in reversed(SPLITS):
        ends = graph.links.get(split, np.empty((0, 2), dtype=np.int32))
        implied = split == "train" and len(ends) == 0
        if implied:
            ends = _all_links(graph)[0]
        undirected = pair_codes(ends.min(axis=1), ends.max(axis=1), graph.nodes)
        kept = ends[:, 0] != ends[:, 1]
        if split != "train" and split in graph.rivals:
            # Each row is a question of its own, and a published score counts them all.
            rivals[split] = graph.rivals[split][kept]
        else:
            directed = pair_codes(ends[:, 0], ends[:, 1], graph.nodes)
            kept &= first_of_each(undirected if graph.symmetric else directed)
            repeated = kept & contains(later, undirected)
            shared += 0 if implied else int(repeated.sum())
            kept &= ~repeated
        links[split] = ends[kept]
        if split != "train":
            later = np.sort(np.concatenate([later, undirected]))
    lines = [f"Edges in two splits, in either direction, count only in the later one: {shared:,}."]
    return {split: links[split] for split in SPLITS}, rivals, lines if shared else []


def _given_triples(graph: Graph) -> tuple[_Arrays, _Arrays, list[str]]:
    """As published, with self-loops and mirror images. A triple in two splits stays only in the later one."""
    links: _Arrays = {}
    later, shared = np.empty(0, dtype=np.int64), 0
    for split in reversed(SPLITS):
        ends = graph.links.get(split, np.empty((0, graph.link_columns), dtype=np.int32))
        codes = edge_codes(graph, *columns_of(ends))
        kept, repeated = first_of_each(codes), contains(later, codes)
        links[split], shared = ends[kept & ~repeated], shared + int((kept & repeated).sum())
        later = np.sort(np.concatenate([later, codes]))
    listed = columns_of(graph.links.get("train", links["train"]))[2]
    if not np.isin(graph.types.target_relations, listed).all():
        # A relation without training links of its own is trained on all that is not held out.
        every = _all_links(graph)[0]
        hidden = with_reverses(graph, np.concatenate([links[split] for split in _HELD_OUT]))
        taken = contains(hidden, edge_codes(graph, *columns_of(every))) | np.isin(
            columns_of(every)[2], listed
        )
        links["train"] = np.concatenate([links["train"], every[~taken]])
    lines = [f"Edges in two splits count only in the later one: {shared:,}."]
    return {split: links[split] for split in SPLITS}, {}, lines if shared else []


def _without(graph: Graph, held_out: np.ndarray) -> Graph:
    """Without these edges and their reverses."""
    codes, degrees, kept = with_reverses(graph, held_out), np.diff(graph.indptr).astype(np.int64), []
    for chunk in typed_chunks(graph):
        hidden = contains(codes, edge_codes(graph, *chunk))
        np.subtract.at(degrees, chunk[1][hidden], 1)
        kept.append(~hidden)
    mask = np.concatenate(kept)
    indptr = np.concatenate([[0], np.cumsum(degrees)]).astype(index_type(int(degrees.sum())))
    return replace(graph, indptr=indptr, indices=graph.indices[mask], **graph.edge_values_at(mask))


def _describe_negatives(
    negatives: _Arrays, rivals: _Arrays, drawn: list[Split], counts: dict[Split, int]
) -> list[str]:
    def against(split: Split) -> str:
        if split in rivals:
            return f"{rivals[split].shape[1]:,} given wrong destinations per edge"
        if split in drawn:
            return "one random pair that is no edge per held-out edge"
        return f"{len(negatives[split]):,} given pairs"

    texts = {split: against(split) for split in _HELD_OUT if counts[split]}
    if len(set(texts.values())) == 1:
        return [f"Negatives: {texts.popitem()[1]}."]
    return [f"Negatives of the {split} split: {text}." for split, text in texts.items()]
