"""The links that a predictor's own nodes have already, which are not to be suggested again."""

import numpy as np

from dgtp_launch.data.arrays import edge_chunks
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.inference.halo import Peers


class OldLinks:
    """Those of one relation, seen from its `side`: 0 for its sources, 1 for its destinations.

    A part stores the edges that come in, and those are read where they lie. The ones that leave are
    collected from the other predictors, so all of them make this at once.
    """

    def __init__(
        self, context: TaskContext, peers: Peers, relation: int, side: int, before: int | None = None
    ) -> None:
        """Under time, only those that are earlier than `before` count."""
        part, partition = context.task.number, context.leg.partition
        self._first, self._relation = peers.own.start, relation
        self._indptr, self._partners = (context.array(f"part{part}/{name}") for name in ("indptr", "indices"))
        self._relations = context.array(f"part{part}/relations") if partition.types.relations[1:] else None
        self._before, self._times = before, None if before is None else context.array(f"part{part}/times")
        # A named relation's edges may be mirrored in another relation, and not in itself.
        if not side and not (partition.symmetric and not partition.types.relations[relation].name):
            self._turn_round(peers, part)

    def of(self, anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of their links, the place of its anchor and its partner. A node is linked to itself."""
        starts = self._indptr[anchors - self._first].astype(np.int64)
        counts = self._indptr[anchors - self._first + 1] - starts
        edges = np.arange(counts.sum()) + np.repeat(starts - (counts.cumsum() - counts), counts)
        places = np.arange(len(anchors)).repeat(counts)
        if self._relations is not None:
            places, edges = (each[self._relations[edges] == self._relation] for each in (places, edges))
        if self._times is not None:
            places, edges = (each[self._times[edges] < self._before] for each in (places, edges))
        return np.concatenate([places, np.arange(len(anchors))]), np.append(self._partners[edges], anchors)

    def counts(self, anchors: np.ndarray) -> np.ndarray:
        return np.bincount(self.of(anchors)[0], minlength=len(anchors))

    def _turn_round(self, peers: Peers, part: int) -> None:
        def leaving(owner: int) -> np.ndarray:
            """[2, any]: the sources that `owner` has, and their destinations here."""
            found, done = [], 0
            for sources, rows in edge_chunks(self._indptr, self._partners):
                its = (peers.boundaries[owner] <= sources) & (sources < peers.boundaries[owner + 1])
                if self._relations is not None:
                    its &= self._relations[done : done + len(sources)] == self._relation
                if self._times is not None:
                    its &= self._times[done : done + len(sources)] < self._before
                found.append(np.stack([sources[its], (self._first + rows[its]).astype(sources.dtype)]))
                done += len(sources)
            return np.hstack(found)

        told = peers.with_each(lambda other: peers.swap(other, {"edges": leaving(other)})["edges"].copy())
        sources, destinations = np.hstack([leaving(part), *told])
        del told
        counts = np.bincount(sources - self._first, minlength=len(peers.own))
        self._indptr, self._relations, self._times = np.append(0, counts.cumsum()), None, None
        self._partners = destinations[sources.argsort()]
