"""Holding out edges for link prediction.

Every choice follows from hashes of the user's own ids, so it is the same for any parts and any numbering.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from dgtp_launch.data.arrays import edge_chunks
from dgtp_launch.data.graph import Graph, index_type
from dgtp_launch.data.hashes import id_hashes, pair_hashes
from dgtp_launch.data.partitioning.pairs import contains, draw_non_edges, first_of_each, pair_codes
from dgtp_launch.spec.data.dataset import SPLITS, Split
from dgtp_launch.spec.errors import InputError

DEFAULT_SHARES = (0.85, 0.05, 0.10)
_HELD_OUT: tuple[Split, ...] = ("valid", "test")
_Arrays = dict[Split, np.ndarray]


def hold_out(graph: Graph, shares: Sequence[float] | None, name: str) -> Graph:
    """`graph` with all three `links`, something to rank them against, and no held-out edge in `indices`."""
    given = any(map(len, graph.links.values()))
    if given and not shares:
        links, rivals, lines = _given_split(graph)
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
    drawn = draw_non_edges(graph, sum(counts[split] for split in lacking), name)
    for split in lacking:
        negatives[split], drawn = drawn[: counts[split]], drawn[counts[split] :]

    origin = "as given" if given and not shares else "at random with a fixed seed"
    lines.insert(
        0,
        f"Links: {counts['train']:,} {'undirected' if graph.symmetric else 'directed'} edges for training. "
        f"{counts['valid']:,} for validation and {counts['test']:,} for the test are held out, {origin}.",
    )
    lines += _describe_negatives(negatives, rivals, lacking, counts)
    reading = graph.reading and graph.reading.model_copy(
        update={"splits": counts, "lines": [*graph.reading.lines, *lines]}
    )
    indptr, indices = _without(graph, np.concatenate([links[split] for split in _HELD_OUT]))
    return replace(
        graph,
        indptr=indptr,
        indices=indices,
        links=links,
        negatives=negatives,
        rivals=rivals,
        reading=reading,
    )


def without_repeats(graph: Graph) -> Graph:
    arrays = np.ones(graph.edges, dtype=bool), graph.indices, graph.indptr
    matrix = sparse.csr_matrix(arrays, shape=(graph.nodes, graph.nodes), copy=True)
    matrix.sum_duplicates()
    return replace(graph, indptr=matrix.indptr, indices=matrix.indices)


def _all_links(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """Each edge once, without self-loops, and a random number that an edge shares with its reverse."""
    keys, links, draws = id_hashes(graph.original_ids), [], []
    for sources, destinations in edge_chunks(graph.indptr, graph.indices):
        kept = sources < destinations if graph.symmetric else sources != destinations
        ends = np.stack([sources[kept], destinations[kept]], axis=1).astype(index_type(graph.nodes))
        first, second = keys[ends[:, 0]], keys[ends[:, 1]]
        draws.append(pair_hashes(np.minimum(first, second), np.maximum(first, second)))
        if graph.symmetric:
            turned = (first < second) ^ (draws[-1] & np.uint64(1)).astype(bool)
            ends = np.where(turned[:, None], ends[:, ::-1], ends)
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


def _without(graph: Graph, held_out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`indptr` and `indices` without these edges and their reverses."""
    both_ways = np.concatenate([held_out, held_out[:, ::-1]])
    codes = np.sort(pair_codes(both_ways[:, 0], both_ways[:, 1], graph.nodes))
    degrees, kept = np.diff(graph.indptr).astype(np.int64), []
    for sources, destinations in edge_chunks(graph.indptr, graph.indices):
        hidden = contains(codes, pair_codes(destinations, sources, graph.nodes))
        np.subtract.at(degrees, destinations[hidden], 1)
        kept.append(sources[~hidden])
    indices = np.concatenate(kept)
    return np.concatenate([[0], np.cumsum(degrees)]).astype(index_type(len(indices))), indices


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
