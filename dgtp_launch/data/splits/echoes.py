"""A relation that is mostly a target's reverse or its copy would give the held-out links away."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from dgtp_launch.data import names
from dgtp_launch.data.account import Account
from dgtp_launch.data.dataset import spelt
from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.hashes import mix
from dgtp_launch.data.sorting import contains
from dgtp_launch.data.splits.codes import pair_codes, relations_of, typed_chunks

_EDGES_COMPARED = 1 << 22
# Among fewer, half may be shared by chance.
_FEWEST_SHARED = 3


def with_echoes(graph: Graph, is_published: bool, account: Account) -> Graph:
    """Record on each target relation where else its links show."""
    types, relations = graph.types, list(graph.types.relations)
    if not types.has_names:
        return graph
    has_published = is_published and graph.relations is not None and "train" in graph.links
    published = relations_of(graph.links["train"]) if has_published else set()
    told, kept = [], []
    for target, other, is_turned in _overlaps(graph):
        own = relations[target]
        if (other, is_turned) in [(target, False), *types.giveaways(target)] or relations[other].is_added:
            continue
        kind = "reverse" if is_turned else "copy"
        sentence = f"{spelt(types.triple(other))} is mostly the {kind} of {spelt(types.triple(target))}"
        if other in published or (other == target and is_published):
            kept += [sentence] if other != target else []
            continue
        # What is added to an echo, or mirrors it exactly, echoes too.
        echoes = [
            (other, is_turned),
            *((each, is_turned != turned) for each, turned in types.giveaways(other)),
        ]
        echoes = [each for each in echoes if each not in [(target, False), *types.giveaways(target)]]
        relations[target] = own.model_copy(update={"echoes": list(dict.fromkeys([*own.echoes, *echoes]))})
        told += [sentence] if other != target else []
    if told:
        account.lines.append(
            f"A held-out link also leaves a relation that would give it away: {_some(told)}."
        )
    if kept:
        account.warnings.append(
            f"{_some(kept)}. The data's own split is kept, so training links there may give held-out ones "
            "away. To hold a link out of both, name one relation with --target, or use --split."
        )
    return replace(graph, types=types.model_copy(update={"relations": relations}))


def _some(sentences: list[str]) -> str:
    more = f"; and {len(sentences) - 3:,} more" if len(sentences) > 3 else ""
    return "; ".join(each if each.isprintable() else names.listed([each]) for each in sentences[:3]) + more


def _sampled(graph: Graph, wanted: np.ndarray, share: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The draws of a share of the pairs, and [3, count] of the `wanted` relations' edges between those."""
    for sources, destinations, relations in typed_chunks(graph):
        draws = mix(
            pair_codes(np.minimum(sources, destinations), np.maximum(sources, destinations), graph.nodes)
        )
        kept = (draws < share * 2.0**64) & wanted[relations] & (sources != destinations)
        yield draws[kept], np.stack([sources[kept], destinations[kept], relations[kept]])


def _overlaps(graph: Graph) -> list[tuple[int, int, bool]]:
    """Each target, a relation over half of whose edges are the target's, and whether those are turned round.

    A large relation is judged by a sample of pairs, which is the same in every relation and either way round.
    """
    counts = np.array([each.edges for each in graph.types.relations])
    shares = np.minimum(1, _EDGES_COMPARED / len(counts) / np.maximum(counts, 1))
    is_target = np.isin(np.arange(len(counts)), graph.types.target_relations)
    found = []
    for share in np.unique(2.0 ** np.ceil(np.log2(shares))):
        is_judged = 2.0 ** np.ceil(np.log2(shares)) == share
        judged = list(_sampled(graph, is_judged, share))
        # Of a target, which may be far larger, only the edges between the same nodes can matter.
        draws = np.unique(np.concatenate([each for each, _ in judged]))
        others = _sampled(graph, is_target & ~is_judged, share) if (is_target & ~is_judged).any() else ()
        edges = [each for _, each in judged] + [each[:, contains(draws, own)] for own, each in others]
        sources, destinations, relations = np.hstack(edges)
        both_ways = np.concatenate(
            [pair_codes(sources, destinations, graph.nodes), pair_codes(destinations, sources, graph.nodes)]
        )
        pairs, places = np.unique(both_ways, return_inverse=True)
        listed, turned = (
            sparse.csr_matrix((np.ones(len(relations)), (relations, each)), (len(counts), len(pairs)))
            for each in np.split(places, 2)
        )
        sizes = np.bincount(relations, minlength=len(counts))
        for is_turned, matrix in enumerate((listed, turned)):
            shared = (listed @ matrix.T).tocoo()
            mostly = (
                (2 * shared.data > sizes[shared.col])
                & (shared.data >= _FEWEST_SHARED)
                & is_target[shared.row]
                & is_judged[shared.col]
            )
            found += [
                (int(a), int(b), bool(is_turned))
                for a, b in zip(shared.row[mostly], shared.col[mostly], strict=True)
            ]
    return sorted(found)
