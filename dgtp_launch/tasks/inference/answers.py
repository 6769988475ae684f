"""From a predictor's outputs to what the launcher asked for, a chunk at a time.

Each chunk has `positions`: of subjects in the question, or of nodes in the partition.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch

from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.inference.halo import Halo, Peers
from dgtp_launch.tasks.inference.outputs import Outputs
from dgtp_launch.tasks.inference.table import chunks
from dgtp_launch.tasks.replica import Replica

Subjects = Callable[[slice], np.ndarray]
# Scoring a block of pairs pays only if the block is not too thin.
_SOURCES_AT_ONCE = 256


class Answers:
    def __init__(self, context: TaskContext, replica: Replica, peers: Peers, outputs: Outputs) -> None:
        self._context, self._replica, self._peers = context, replica, peers
        self._outputs, self._last_hidden = outputs
        self._width = self._outputs.shape[1]
        self._nodes = context.leg.partition.nodes

    def for_nodes(self, embeddings: bool) -> Iterator[Arrays]:
        hidden = self._last_hidden if embeddings and self._context.objective.has_head else None
        for chunk in chunks(len(self._outputs), self._width + (0 if hidden is None else hidden.shape[1])):
            more = {} if hidden is None else {"embeddings": hidden[chunk]}
            yield {"positions": self._numbers(chunk), "outputs": self._outputs[chunk], **more}

    def for_subjects(self, subjects: Subjects, count: int) -> Iterator[Arrays]:
        """Each goes to the predictor that owns its first node."""
        needed = np.zeros(self._nodes, bool)
        for _, own in self._own_subjects(subjects, count):
            needed[own] = True
        halo, table = self._spread(needed)
        for positions, own in self._own_subjects(subjects, count):
            yield {"positions": positions, "results": self._replica.results(table, halo.places[own])}

    @torch.no_grad()
    def best_new_links(self, most: int) -> Iterator[Arrays]:
        """A node with too few candidates has scores of -inf for the rest."""
        halo, table = self._spread(np.ones(self._nodes, bool))
        node_at, (indptr, linked) = np.argsort(halo.places), self._out_edges()
        for start in range(0, len(self._outputs), _SOURCES_AT_ONCE):
            own = slice(start, min(start + _SOURCES_AT_ONCE, len(self._outputs)))
            offsets, each = indptr[own.start : own.stop + 1], np.arange(own.stop - own.start)
            old_rows = np.concatenate([each, np.repeat(each, np.diff(offsets))])
            old_places = np.concatenate([own.start + each, halo.places[linked[offsets[0] : offsets[-1]]]])
            best = torch.full((len(each), most), -torch.inf)
            places = torch.from_numpy(own.start + each)[:, None].expand(-1, most)
            for chunk in chunks(self._nodes, _SOURCES_AT_ONCE):
                scores = self._score_block(table[own], table[chunk])
                inside = (chunk.start <= old_places) & (old_places < chunk.stop)
                scores[old_rows[inside], old_places[inside] - chunk.start] = -torch.inf
                found, columns = scores.topk(min(most, scores.shape[1]))
                best, kept = torch.cat([best, found], 1).topk(most)
                places = torch.cat([places, columns + chunk.start], 1).gather(1, kept)
            yield {
                "positions": self._numbers(own),
                "partners": node_at[places.numpy()],
                "scores": best.numpy(),
            }

    def _numbers(self, own: slice) -> np.ndarray:
        return self._peers.own.start + np.arange(own.start, own.stop)

    def _own_subjects(self, subjects: Subjects, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for chunk in chunks(count, 2 * self._width):
            asked = subjects(chunk)
            first = asked if asked.ndim == 1 else asked[:, 0]
            if len(own := np.flatnonzero((self._peers.own.start <= first) & (first < self._peers.own.stop))):
                yield chunk.start + own, asked[own]

    def _spread(self, needed: np.ndarray) -> tuple[Halo, torch.Tensor]:
        halo = Halo(self._peers, needed)
        table = halo.new_table(self._width)
        table[: len(self._outputs)] = self._outputs
        halo.fill(table)
        return halo, torch.from_numpy(table)

    def _score_block(self, sources: torch.Tensor, destinations: torch.Tensor) -> torch.Tensor:
        device = self._replica.device.torch_device
        return self._replica.model.decode_all(sources.to(device), destinations.to(device)).float().cpu()

    def _out_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """`indptr` and destinations of the own nodes' edges. A part stores the edges that come in."""
        peers, part = self._peers, self._context.task.number
        indptr, indices = (self._context.array(f"part{part}/{name}") for name in ("indptr", "indices"))
        if self._context.leg.partition.symmetric:
            return indptr, indices

        def leaving(other: int) -> np.ndarray:
            edges = np.flatnonzero(
                (peers.boundaries[other] <= indices) & (indices < peers.boundaries[other + 1])
            )
            return np.stack([indices[edges], peers.own.start + np.searchsorted(indptr, edges, "right") - 1])

        told = peers.with_each(lambda other: peers.swap(other, {"edges": leaving(other)})["edges"].copy())
        sources, destinations = np.hstack([leaving(part), *told])
        order = sources.argsort()
        return np.searchsorted(sources[order], np.arange(peers.own.start, peers.own.stop + 1)), destinations[
            order
        ]
