"""Comparing a node with every other, which gives the filtered ranks of true links."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.dataset import SPLITS, Split
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.inference.halo import Halo, Peers
from dgtp_launch.tasks.inference.table import chunks
from dgtp_launch.tasks.replica import Replica

# Scoring a block of pairs pays only if the block is not too thin.
ANCHORS_AT_ONCE = 256
# A pair's score rounds differently alone and in a block, which must not decide a tie.
_TIE = 1e-5


class Known:
    """Links from anchors to partners, which no ranking counts."""

    def __init__(self, anchors: np.ndarray, partners: np.ndarray) -> None:
        order = anchors.argsort()
        self._anchors, self._partners = anchors[order], partners[order]

    def of(self, anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of their links, the place of its anchor and its partner."""
        starts = self._anchors.searchsorted(anchors)
        counts = self._anchors.searchsorted(anchors, "right") - starts
        links = np.arange(counts.sum()) + np.repeat(starts - (counts.cumsum() - counts), counts)
        return np.arange(len(anchors)).repeat(counts), self._partners[links]


class Rankings:
    """`side` is the end of a relation at which the anchors are: 0 for its source, 1 for its destination."""

    def __init__(self, context: TaskContext, replica: Replica, peers: Peers, outputs: np.ndarray) -> None:
        self._context, self._replica, self._peers = context, replica, peers
        self._partition = context.leg.partition
        self._halo = Halo(peers, np.ones(self._partition.nodes, bool))
        self._table = torch.from_numpy(self._halo.spread(outputs))

    @torch.no_grad()
    def filtered_ranks(self, split: Split) -> Iterator[Arrays]:
        """For the part's share of the split's edges, their destinations' ranks and their sources'.

        An end is ranked by the part that owns the other end, which gathers the true links at its own nodes.
        """
        shares = self._context.split_share
        edges, leaving = (
            shares(f"{split}_edges"),
            np.concatenate([shares(f"{each}_edges") for each in SPLITS]),
        )
        entering = self._entering(leaving)
        of_sources = self._at_destinations(edges, lambda asked: self._ranks_at(asked, 1, entering, leaving))
        return self._results(split, self._ranks_at(edges, 0, leaving, entering), of_sources)

    def _results(self, split: Split, of_destinations: np.ndarray, of_sources: np.ndarray) -> Iterator[Arrays]:
        part, ranks = self._context.task.number, np.column_stack([of_destinations, of_sources])
        for chunk in chunks(len(ranks), 4) if len(ranks) else ():
            positions = self._context.leg.holders[split].in_split(part, np.arange(chunk.start, chunk.stop))
            yield {"positions": positions, "results": ranks[chunk]}

    def _entering(self, leaving: np.ndarray) -> np.ndarray:
        """Every predictor gives links that leave its nodes, and gets those that enter them."""
        return np.concatenate(list(self._dealt(leaving, self._by_destination(leaving)).values()))

    def _at_destinations(self, edges: np.ndarray, rank: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """For each edge, what `rank` says of it at the part that owns its destination."""
        part, peers, sent = self._context.task.number, self._peers, self._by_destination(edges)
        asked = self._dealt(edges, sent)
        found = rank(np.concatenate(list(asked.values())))
        ends = np.cumsum([len(each) for each in asked.values()])
        owed, ranks = dict(zip(asked, np.split(found, ends[:-1]), strict=True)), np.empty(len(edges), "f")
        ranks[sent[part]] = owed[part]
        peers.with_each(lambda p: np.put(ranks, sent[p], peers.swap(p, {"ranks": owed[p]})["ranks"]))
        return ranks

    def _by_destination(self, links: np.ndarray) -> list[np.ndarray]:
        """For each part, the rows whose destination it owns."""
        ends = links[:, 1]
        return [np.flatnonzero((a <= ends) & (ends < b)) for a, b in pairwise(self._peers.boundaries)]

    def _dealt(self, links: np.ndarray, rows: list[np.ndarray]) -> dict[int, np.ndarray]:
        """Sends each part its `rows` of the links, and returns what each sent here."""
        peers, part = self._peers, self._context.task.number
        told = peers.with_each(lambda p: (p, peers.swap(p, {"links": links[rows[p]]})["links"].copy()))
        return {part: links[rows[part]], **dict(told)}

    def _ranks_at(self, edges: np.ndarray, side: int, links: np.ndarray, opposite: np.ndarray) -> np.ndarray:
        """`edges` and `links` have an own node at `side`, and `opposite` links at the other."""
        ranks = np.empty(len(edges), np.float32)
        for relation in np.unique(edges[:, 2]).tolist():
            pairs = links[links[:, 2] == relation, :2]
            if self._partition.types.relations[relation].reverse == relation:
                pairs = np.concatenate([pairs, opposite[opposite[:, 2] == relation, 1::-1]])
            known, rows = Known(pairs[:, side], pairs[:, 1 - side]), np.flatnonzero(edges[:, 2] == relation)
            for start in range(0, len(rows), ANCHORS_AT_ONCE):
                some = rows[start : start + ANCHORS_AT_ONCE]
                ranks[some] = self._ranks(edges[some], side, known)
        return ranks

    def _ranks(self, edges: np.ndarray, side: int, known: Known) -> np.ndarray:
        """A tie counts half."""
        asked = np.column_stack([self._halo.places[edges[:, :2]], edges[:, 2]])
        true = torch.from_numpy(self._replica.results(self._table, asked))[:, None]
        margin, ranks = _TIE * true.abs(), torch.ones(len(edges))
        for _, scores in self._blocks(edges[:, side], int(edges[0, 2]), side, known.of(edges[:, side])):
            ranks += ((scores > true + margin).sum(1) + (scores >= true - margin).sum(1)) / 2
        return torch.where(true[:, 0].isfinite(), ranks, torch.nan).numpy()

    def _best(
        self, anchors: np.ndarray, relation: int, side: int, known: tuple[np.ndarray, np.ndarray], top: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each anchor, descending scores and their partners. Too few candidates leave some -inf."""
        best = torch.full((len(anchors), top), -torch.inf)
        nodes = torch.zeros(best.shape, dtype=torch.long)
        for first, scores in self._blocks(anchors, relation, side, known):
            found, columns = scores.topk(min(top, scores.shape[1]))
            best, kept = torch.cat([best, found], 1).topk(top)
            nodes = torch.cat([nodes, columns + first], 1).gather(1, kept)
        return best.numpy(), nodes.numpy()

    def _blocks(
        self, anchors: np.ndarray, relation: int, side: int, known: tuple[np.ndarray, np.ndarray]
    ) -> Iterator[tuple[int, Tensor]]:
        """Consecutive candidates at a time: the first, and their scores, with -inf for `known` links.

        Those are given as the places of their anchors, and their partners.
        """
        device, places = self._replica.device.torch_device, self._halo.places
        rows, (old_rows, old_partners) = self._table[places[anchors]].to(device), known
        which = relation if len(self._partition.types.relations) > 1 else None
        for part in range(self._partition.parts):
            owned = self._partition.owned(part, self._type_at(relation, 1 - side))
            for chunk in chunks(len(owned), ANCHORS_AT_ONCE) if owned else ():
                first, count = owned.start + chunk.start, chunk.stop - chunk.start
                others = self._table[places[first] : places[first] + count].to(device)
                decode = self._replica.model.decode_all
                scores = (
                    (decode(others, rows, which).T if side else decode(rows, others, which)).float().cpu()
                )
                inside = (first <= old_partners) & (old_partners < first + count)
                scores[old_rows[inside], old_partners[inside] - first] = -torch.inf
                yield first, scores

    def _type_at(self, relation: int, side: int) -> int:
        found = self._partition.types.relations[relation]
        return found.destination if side else found.source
