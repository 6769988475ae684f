"""Holding out edges for link prediction.

Every choice follows from hashes of the user's own ids, so it is the same for any parts and any numbering.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dgtp_launch.data.account import Account
from dgtp_launch.data.arrays import index_type
from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.hashes import node_hashes, pair_hashes, relation_hashes
from dgtp_launch.data.room import require_memory
from dgtp_launch.data.splits.codes import (
    columns_of,
    contains,
    edge_codes,
    first_of_each,
    pair_codes,
    typed_chunks,
    undirected_relations,
    with_giveaways,
)
from dgtp_launch.data.splits.echoes import with_echoes
from dgtp_launch.data.splits.negatives import draw_non_edges
from dgtp_launch.spec.data.dataset import SPLITS, DataOptions, Split
from dgtp_launch.spec.errors import InputError

DEFAULT_SHARES = (0.85, 0.05, 0.10)
_HELD_OUT: tuple[Split, ...] = ("valid", "test")
# Each edge's ends and its draw, twice over while they are gathered, and the edges that stay.
_BYTES_PER_LINK = 36
_Arrays = dict[Split, np.ndarray]


def hold_out(graph: Graph, options: DataOptions, name: str) -> Graph:
    """`graph` with all three `links`, something to rank them against, and no held-out edge in `indices`."""
    count, account = graph.edges // 2 if graph.symmetric else graph.edges, Account()
    require_memory(_BYTES_PER_LINK * count + 2 * graph.edge_value_bytes, f"Holding out edges of {name}")
    given = any(map(len, graph.links.values()))
    graph = graph if options.as_format_2 else with_echoes(graph, given, account)
    if given:
        links, rivals = _given_split(graph, account)
    else:
        links, rivals = _own_split(graph, options.split or DEFAULT_SHARES), {}
    hidden = with_giveaways(graph, np.concatenate([links[split] for split in _HELD_OUT]))
    if not given and any(each.echoes for each in graph.types.relations):
        links["train"] = links["train"][~contains(hidden, edge_codes(graph, *columns_of(links["train"])))]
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

    origin = "as given" if given else "at random with a fixed seed"
    kind = "" if graph.types.has_names else "undirected " if graph.symmetric else "directed "
    lines = [
        *graph.reading.lines,
        f"Links: {counts['train']:,} {kind}edges for training. "
        f"{counts['valid']:,} for validation and {counts['test']:,} for the test are held out, {origin}.",
        *account.lines,
        *_describe_negatives(negatives, rivals, lacking, counts),
    ]
    told = {
        "splits": counts,
        "lines": lines,
        "warnings": graph.reading.warnings + account.warnings,
        "types": graph.types,
    }
    reading = graph.reading.model_copy(update=told)
    return replace(_without(graph, hidden), links=links, negatives=negatives, rivals=rivals, reading=reading)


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
        draws.append(pair_hashes(draw, names[relations]) if types.has_names else draw)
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


def _given_split(graph: Graph, account: Account) -> tuple[_Arrays, _Arrays]:
    """An edge that is in two splits stays only in the later one.

    Triples stay as they were published, with self-loops and mirror images. In a plain graph, a pair is the
    same link either way round, and a self-loop is none.
    """
    links: _Arrays = {}
    rivals: _Arrays = {}
    later, shared, are_pairs = np.empty(0, dtype=np.int64), 0, not graph.types.has_names
    for split in reversed(SPLITS):
        ends = graph.links.get(split, np.empty((0, graph.link_columns), dtype=np.int32))
        codes = own = edge_codes(graph, *columns_of(ends))
        kept = np.ones(len(ends), dtype=bool)
        if are_pairs:
            codes, kept = (
                pair_codes(ends.min(axis=1), ends.max(axis=1), graph.nodes),
                ends[:, 0] != ends[:, 1],
            )
            own = codes if graph.symmetric else own
        if split != "train" and split in graph.rivals:
            # Each row is a question of its own, and a published score counts them all.
            rivals[split] = graph.rivals[split][kept]
        else:
            kept &= first_of_each(own)
            repeated = kept & contains(later, codes)
            shared, kept = shared + int(repeated.sum()), kept & ~repeated
        links[split], later = ends[kept], np.sort(np.concatenate([later, codes]))
    listed = columns_of(graph.links.get("train", links["train"]))[2]
    if not np.isin(graph.types.target_relations, listed).all():
        # A relation without training links of its own is trained on all that is not held out.
        every = _all_links(graph)[0]
        hidden = with_giveaways(graph, np.concatenate([links[split] for split in _HELD_OUT]))
        taken = contains(hidden, edge_codes(graph, *columns_of(every))) | np.isin(
            columns_of(every)[2], listed
        )
        links["train"] = np.concatenate([links["train"], every[~taken]])
    if shared:
        either = ", in either direction," if are_pairs else ""
        account.lines.append(f"Edges in two splits{either} count only in the later one: {shared:,}.")
    return {split: links[split] for split in SPLITS}, rivals


def _without(graph: Graph, codes: np.ndarray) -> Graph:
    degrees, kept = np.diff(graph.indptr).astype(np.int64), []
    counts = np.array([each.edges for each in graph.types.relations])
    for chunk in typed_chunks(graph):
        hidden = contains(codes, edge_codes(graph, *chunk))
        np.subtract.at(degrees, chunk[1][hidden], 1)
        counts -= np.bincount(chunk[2][hidden], minlength=len(counts))
        kept.append(~hidden)
    mask = np.concatenate(kept)
    indptr = np.concatenate([[0], np.cumsum(degrees)]).astype(index_type(int(degrees.sum())))
    relations = [
        each.model_copy(update={"edges": int(n)})
        for each, n in zip(graph.types.relations, counts, strict=True)
    ]
    types = graph.types.model_copy(update={"relations": relations})
    return replace(
        graph, types=types, indptr=indptr, indices=graph.indices[mask], **graph.edge_values_at(mask)
    )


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
