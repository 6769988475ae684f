"""Each node's best links that do not exist yet: from all pairs, or from an index of the candidates."""

from collections.abc import Iterator

import numpy as np
import torch

from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.control.orders import Infer
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.inference.halo import Peers
from dgtp_launch.tasks.inference.nearest import InvertedLists
from dgtp_launch.tasks.inference.old_links import OldLinks
from dgtp_launch.tasks.inference.rankings import Rankings
from dgtp_launch.tasks.inference.table import chunks, new_table, random_access_bytes
from dgtp_launch.tasks.replica import Replica

_EXACT_ANCHORS, _SEARCHED_ANCHORS = 256, 8192
# The predictors' samples together, and the least that each takes.
_SAMPLED_ANCHORS, _LEAST_SAMPLED_ANCHORS = 1024, 256
# A search has to return a node's old links too. A node with more than this is compared with every other.
_MOST_RESULTS = 1024

_Best = tuple[np.ndarray, np.ndarray]
"""For each anchor, descending scores and their partners. With too few candidates, the rest are -inf."""


class NewLinks(Rankings):
    """The anchors are the part's own nodes at one end of the order's relation."""

    def __init__(
        self, context: TaskContext, replica: Replica, peers: Peers, outputs: np.ndarray, order: Infer
    ) -> None:
        super().__init__(context, replica, peers, outputs)
        self._relation, self._side, self._top = order.relation, order.side, order.top
        self._is_approximate = order.approximate
        owned = self._partition.owned(context.task.number, self._type_at(order.relation, order.side))
        self._anchors = np.arange(owned.start, owned.stop)
        self._old = OldLinks(context, peers, order.relation, order.side)

    @torch.no_grad()
    def best(self) -> Iterator[Arrays]:
        lists = self._tuned_lists() if self._is_approximate and len(self._anchors) else None
        for anchors, (scores, partners) in self._searched(lists) if lists else self._compared():
            yield {"positions": anchors, "partners": partners, "scores": scores}

    def _compared(self) -> Iterator[tuple[np.ndarray, _Best]]:
        for start in range(0, len(self._anchors), _EXACT_ANCHORS):
            anchors = self._anchors[start : start + _EXACT_ANCHORS]
            yield anchors, self._exact(anchors)

    def _exact(self, anchors: np.ndarray) -> _Best:
        if len(anchors) > _EXACT_ANCHORS:
            pieces = map(self._exact, np.split(anchors, range(_EXACT_ANCHORS, len(anchors), _EXACT_ANCHORS)))
            all_scores, all_partners = zip(*pieces, strict=True)
            return np.vstack(all_scores), np.vstack(all_partners)
        return self._best(anchors, self._relation, self._side, self._old.of(anchors), self._top)

    def _tuned_lists(self) -> InvertedLists | None:
        """None where an index cannot save time, or cannot be made of a diverged model's outputs."""
        table, places = self._table.numpy(), self._halo.places
        if not all(np.isfinite(table[chunk]).all() for chunk in chunks(*table.shape)):
            return None
        kind = self._type_at(self._relation, 1 - self._side)
        owned = (self._partition.owned(part, kind) for part in range(self._partition.parts))
        rows = np.concatenate([places[each.start : each.stop] for each in owned], dtype=np.int64)
        lists = InvertedLists(table, rows, torch.get_num_threads())
        count = min(
            max(_SAMPLED_ANCHORS // self._partition.parts, _LEAST_SAMPLED_ANCHORS), len(self._anchors)
        )
        sample = np.sort(np.random.default_rng(0).choice(self._anchors, count, replace=False))
        scores, partners = self._exact(sample)
        return lists if lists.tune(self._queries(sample), places[partners], np.isfinite(scores)) else None

    def _searched(self, lists: InvertedLists) -> Iterator[tuple[np.ndarray, _Best]]:
        count, folder = len(self._anchors), self._peers.folder
        best_scores = new_table(count, self._top, folder)
        best_partners = new_table(count, 2 * self._top, folder).view(np.int64)
        best_scores[:], best_partners[:] = -np.inf, 0
        nodes_by_row = np.concatenate(
            [np.arange(self._peers.own.start, self._peers.own.stop), self._halo.others]
        )
        shards = lists.shards(random_access_bytes(self._context))
        for shard in shards:
            lists.load(shard)
            for start in range(0, count, _SEARCHED_ANCHORS):
                own = slice(start, start + _SEARCHED_ANCHORS)
                anchors, scores, partners = self._anchors[own], best_scores[own], best_partners[own]
                self._improve(lists, anchors, (scores, partners), nodes_by_row)
                if shard is shards[-1]:
                    if len(short := np.flatnonzero(np.isneginf(scores[:, -1]))):
                        scores[short], partners[short] = self._exact(anchors[short])
                    yield anchors, (scores, partners)

    def _improve(
        self, lists: InvertedLists, anchors: np.ndarray, best: _Best, nodes_by_row: np.ndarray
    ) -> None:
        """Merges into `best` what the lists have. Anchors with about as many old links go together."""
        (scores, partners), nodes = best, self._partition.nodes
        needed = self._top + self._old.counts(anchors)
        sizes = 1 << np.ceil(np.log2(needed)).astype(np.int64)
        for size in np.unique(sizes[sizes <= _MOST_RESULTS]).tolist():
            alike = np.flatnonzero(sizes == size)
            for own in (alike[chunk] for chunk in chunks(len(alike), 8 * size)):
                found, rows = lists.search(self._queries(anchors[own]), int(needed[own].max()))
                askers, old = self._old.of(anchors[own])
                old_codes = np.sort(askers * nodes + old)
                codes = np.arange(len(own))[:, None] * nodes + nodes_by_row[rows]
                is_old = old_codes[old_codes.searchsorted(codes) % len(old_codes)] == codes
                found[is_old | (rows < 0)] = -np.inf
                found, theirs = (
                    np.hstack([scores[own], found]),
                    np.hstack([partners[own], nodes_by_row[rows]]),
                )
                kept = np.argsort(-found, axis=1, kind="stable")[:, : self._top]
                scores[own], partners[own] = (np.take_along_axis(each, kept, 1) for each in (found, theirs))

    def _queries(self, anchors: np.ndarray) -> np.ndarray:
        rows = self._table[self._halo.places[anchors]].to(self._replica.device.torch_device)
        return self._replica.model.queries(rows, self._relation).float().cpu().numpy()
