"""Where held-out links stand among each node's best new ones, which gives `recall@K` and `ndcg@K`."""

from collections.abc import Iterator

import numpy as np
import torch

from dgtp_launch.learning.objectives.links import LinkPrediction
from dgtp_launch.learning.objectives.subjects import relations_in
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.dataset import SPLITS, Split
from dgtp_launch.tasks.inference.old_links import OldLinks
from dgtp_launch.tasks.inference.rankings import ANCHORS_AT_ONCE, Known, Rankings
from dgtp_launch.tasks.inference.table import CHUNK_BYTES


class Recommendations(Rankings):
    """A node's list is made once, by the part that owns it, however many held-out links it has."""

    @torch.no_grad()
    def places(self, split: Split, top: int) -> Iterator[Arrays]:
        """For the part's share of the split's edges, the results that `LinkPrediction` describes."""
        shares = self._context.split_share
        edges = shares(f"{split}_edges")
        earlier = np.concatenate([shares(f"{each}_edges") for each in SPLITS[: SPLITS.index(split)]])
        ranks, before = np.empty((2, len(edges)), np.float32), self._partition.types.seen_before(split)
        for relation in self._partition.types.target_relations:  # all predictors take each together
            own = relations_in(edges) == relation
            known = earlier[relations_in(earlier) == relation, :2]
            ranks[:, own] = self._of_relation(relation, edges[own, :2], known, top, before)
        return self._results(split, ranks[0], ranks[1])

    def _of_relation(
        self, relation: int, edges: np.ndarray, earlier: np.ndarray, top: int, before: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        objective = self._context.objective
        stored = OldLinks(self._context, self._peers, relation, 0, before)
        assert isinstance(objective, LinkPrediction)
        if not objective.is_undirected(relation):
            ranks = self._places(edges, relation, [stored, Known(*earlier.T)], top)
            return ranks, np.full(len(edges), top + 1)
        known = Known(*np.vstack([earlier, self._entering(earlier)[:, ::-1]]).T)
        of_destinations = np.empty(len(edges), np.float32)

        def with_own(entering: np.ndarray) -> np.ndarray:
            ranks = self._places(np.vstack([edges, entering[:, ::-1]]), relation, [stored, known], top)
            of_destinations[:] = ranks[: len(edges)]
            return ranks[len(edges) :]

        return of_destinations, self._at_destinations(edges, with_own)

    def _places(self, links: np.ndarray, relation: int, old: list[OldLinks | Known], top: int) -> np.ndarray:
        """The sources of `links` are own nodes. NaN where the model's scores are not finite."""
        ranks, order = np.full(len(links), top + 1, np.float32), links[:, 0].argsort()
        sources, destinations = links[order].T
        anchors, nodes = np.unique(sources), self._partition.nodes
        top = min(top, nodes)
        step = max(1, min(ANCHORS_AT_ONCE, CHUNK_BYTES // (8 * top)))
        for start in range(0, len(anchors), step):
            some = anchors[start : start + step]
            rows, partners = map(np.concatenate, zip(*(each.of(some) for each in old), strict=True))
            scores, best = self._best(some, relation, 0, (rows, partners), top)
            listed = np.where(np.isneginf(scores), -1, np.arange(len(some))[:, None] * nodes + best).ravel()
            own = slice(sources.searchsorted(some[0]), sources.searchsorted(some[-1], "right"))
            sought, by_code = some.searchsorted(sources[own]) * nodes + destinations[own], listed.argsort()
            found = by_code[listed.searchsorted(sought, sorter=by_code) % len(listed)]
            is_listed = listed[found] == sought
            ranks[order[own][is_listed]] = 1 + found[is_listed] % top
            if not (scores < np.inf).all():
                ranks[order[own]] = np.nan
        return ranks
