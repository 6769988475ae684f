"""Holding out edges for link prediction.

Every choice follows from hashes of the user's own ids, so it is the same for any parts and any numbering.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from dgtp_launch.data import scratch
from dgtp_launch.data.account import Account
from dgtp_launch.data.arrays import index_type
from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.hashes import node_hashes, pair_hashes, relation_hashes, signed
from dgtp_launch.data.sorting import Coded, ascending, contains, sorted_codes
from dgtp_launch.data.splits.codes import (
    columns_of,
    edge_codes,
    is_first,
    link_chunks,
    pair_codes,
    relations_of,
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
# Each link's ends and its draw, the draws again while they are sorted, and the splits.
_DISK_BYTES_PER_LINK = 40
_SORTED_AT_ONCE = 1 << 22
_Arrays = dict[Split, np.ndarray]


def hold_out(graph: Graph, options: DataOptions, name: str) -> Graph:
    """`graph` with all three `links`, something to rank them against, and no held-out edge in `indices`.

    All that grows with the edges passes in batches.
    """
    count, account = graph.edges // 2 if graph.symmetric else graph.edges, Account()
    scratch.require_disk(_DISK_BYTES_PER_LINK * count, f"Holding out edges of {name}")
    given = any(map(len, graph.links.values()))
    graph = graph if options.as_format_2 else with_echoes(graph, given, account)
    if given:
        links, rivals = _given_split(graph, account)
    else:
        links, rivals = _own_split(graph, options.split or DEFAULT_SHARES), {}
    hidden = with_giveaways(graph, [links[split] for split in _HELD_OUT])
    if not given and any(each.echoes for each in graph.types.relations):
        links["train"] = _not_among(hidden, graph, links["train"])
    negatives = {split: graph.negatives[split] for split in _HELD_OUT if split in graph.negatives}
    if len(links["train"]) == 0:
        raise InputError(
            f"{name} has no edges left to train on: self-loops and held-out edges do not count. "
            "Check its edges, or hold out fewer with --split."
        )
    negatives = {split: pairs for split, pairs in negatives.items() if len(pairs) and split not in rivals}
    lacking = [split for split in _HELD_OUT if split not in negatives and split not in rivals]
    counts = {split: len(links[split]) for split in SPLITS}
    drawn = draw_non_edges(graph, scratch.joined([links["train"][:0], *(links[s] for s in lacking)]), name)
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
    types, undirected = graph.types, undirected_relations(graph)
    links, draws = scratch.Spool(index_type(graph.nodes), graph.link_columns), scratch.Spool(np.int64)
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
        draw = pair_hashes(draw, names[relations]) if types.has_names else draw
        turned = ((first < second) ^ (draw & np.uint64(1)).astype(bool)) & undirected[relations]
        ends[:, :2] = np.where(turned[:, None], ends[:, 1::-1], ends[:, :2])
        links.add(ends)
        draws.add(signed(draw))
    return links.finish(), draws.finish()


def _not_among(codes: np.ndarray, graph: Graph, links: np.ndarray) -> np.ndarray:
    return scratch.selected(links, lambda some: ~contains(codes, edge_codes(graph, *columns_of(some))))


def _own_split(graph: Graph, shares: Sequence[float]) -> _Arrays:
    """The lowest draws go to the test, so an edge and its reverse are never in different splits."""
    links, draws = _all_links(graph)
    train, valid, test = (max(round(share * len(links)), share > 0) for share in shares)
    if sum(shares) > 1 - 1e-6:
        train = len(links)
    batches = sorted_codes((draws[rows],) for rows in scratch.passing(draws))
    ordered = scratch.collected((each for (each,) in batches), np.int64)

    def drawn_between(start: int, stop: int) -> Iterator[Coded]:
        for rows in scratch.passing(links, draws) if start < stop else ():
            chosen = (draws[rows] >= ordered[start]) & (draws[rows] <= ordered[stop - 1])
            yield draws[rows][chosen], links[rows].compress(chosen, axis=0)

    chosen: _Arrays = {}
    taken = wanted = 0
    counts: dict[Split, int] = {"test": test, "valid": valid, "train": train}
    for split, count in counts.items():
        wanted += count
        stop = max(taken, int(ordered.searchsorted(ordered[wanted])) if wanted < len(links) else len(links))
        if count and stop == taken < len(links):
            stop = int(ordered.searchsorted(ordered[taken], side="right"))
        # In the order of their draws, held-out links meet their negatives.
        found = (
            drawn_between(taken, stop)
            if split == "train"
            else _by_draw(drawn_between(taken, stop), stop - taken)
        )
        chosen[split], taken = (
            scratch.collected((each for _, each in found), links.dtype, links.shape[1]),
            stop,
        )
    return {split: chosen[split] for split in SPLITS}


def _by_draw(chunks: Iterator[Coded], count: int) -> Iterator[Coded]:
    """Mirror images share a draw. Where memory allows they get the order that stored partitions have."""
    if not 0 < count <= _SORTED_AT_ONCE:
        return sorted_codes(chunks)
    draws, links = map(np.concatenate, zip(*chunks, strict=True))
    order = np.argsort(draws.view(np.uint64) ^ np.uint64(1 << 63))
    return iter([(draws[order], links[order])])


def _given_split(graph: Graph, account: Account) -> tuple[_Arrays, _Arrays]:
    """An edge that is in two splits stays only in the later one.

    Triples stay as they were published, with self-loops and mirror images. In a plain graph, a pair is the
    same link either way round, and a self-loop is none.
    """
    links: _Arrays = {}
    rivals: _Arrays = {}
    later, shared, are_pairs = np.empty(0, dtype=np.int64), 0, not graph.types.has_names

    def codes_of(ends: np.ndarray, either_way: bool) -> Iterator[np.ndarray]:
        for chunk in link_chunks(ends):
            pair = np.minimum(*chunk[:2]), np.maximum(*chunk[:2])
            yield pair_codes(*pair, graph.nodes) if either_way else edge_codes(graph, *chunk)

    for split in reversed(SPLITS):
        ends = graph.links.get(split, np.empty((0, graph.link_columns), dtype=np.int32))
        # With rivals each row is a question of its own, and a published score counts them all.
        has_rivals = split != "train" and split in graph.rivals
        own = codes_of(ends, are_pairs and graph.symmetric)
        kept = scratch.zeros((len(ends),), bool) if has_rivals else is_first(own, len(ends))
        for rows, codes in zip(scratch.passing(ends), codes_of(ends, are_pairs), strict=True):
            mask = (kept[rows] | has_rivals) & ((ends[rows, 0] != ends[rows, 1]) | (not are_pairs))
            repeated = mask & contains(later, codes) & (not has_rivals)
            shared, kept[rows] = shared + int(repeated.sum()), mask & ~repeated
        links[split] = scratch.where(kept, ends)
        if has_rivals:
            rivals[split] = graph.rivals[split] if kept.all() else scratch.where(kept, graph.rivals[split])
        if split != "train":
            later = ascending(
                chain((later[rows] for rows in scratch.passing(later)), codes_of(ends, are_pairs))
            )
    listed = relations_of(graph.links.get("train", links["train"]))
    if not listed.issuperset(graph.types.target_relations):
        # A relation without training links of its own is trained on all that is not held out.
        others = scratch.selected(_all_links(graph)[0], lambda some: ~np.isin(columns_of(some)[2], [*listed]))
        hidden = with_giveaways(graph, [links[split] for split in _HELD_OUT])
        links["train"] = scratch.joined([links["train"], _not_among(hidden, graph, others)])
    if shared:
        either = ", in either direction," if are_pairs else ""
        account.lines.append(f"Edges in two splits{either} count only in the later one: {shared:,}.")
    return {split: links[split] for split in SPLITS}, rivals


def _without(graph: Graph, codes: np.ndarray) -> Graph:
    degrees, kept = np.diff(graph.indptr, prepend=0).astype(np.int64, copy=False), scratch.Spool(bool)
    counts = np.array([each.edges for each in graph.types.relations])
    for chunk in typed_chunks(graph):
        hidden = contains(codes, edge_codes(graph, *chunk))
        np.subtract.at(degrees, chunk[1][hidden] + 1, 1)
        counts -= np.bincount(chunk[2][hidden], minlength=len(counts))
        kept.add(~hidden)
    indptr = degrees.cumsum(out=degrees).astype(index_type(int(counts.sum())), copy=False)
    mask, present = (
        kept.finish(),
        {name: getattr(graph, name) for name in ("indices", "relations", "edge_data")},
    )
    arrays: dict[str, Any] = {
        name: scratch.where(mask, each) for name, each in present.items() if each is not None
    }
    relations = [
        each.model_copy(update={"edges": int(n)})
        for each, n in zip(graph.types.relations, counts, strict=True)
    ]
    types = graph.types.model_copy(update={"relations": relations})
    return replace(graph, types=types, indptr=indptr, **arrays)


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
