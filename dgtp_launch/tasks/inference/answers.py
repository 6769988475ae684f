"""From a predictor's outputs to what the launcher asked for, a chunk at a time.

Each chunk has `positions`: of subjects in the question, or of nodes in the partition.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

from dgtp_launch.learning.objectives.subjects import nodes_in, renumbered
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.dataset import Split
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.inference.halo import Halo, Peers
from dgtp_launch.tasks.inference.inputs import OwnInputs
from dgtp_launch.tasks.inference.outputs import Outputs
from dgtp_launch.tasks.inference.table import chunks
from dgtp_launch.tasks.replica import Replica

Subjects = Callable[[slice], np.ndarray]


class Answers:
    def __init__(self, context: TaskContext, replica: Replica, peers: Peers, outputs: Outputs) -> None:
        self._context, self._replica, self._peers = context, replica, peers
        self._outputs, self._last_hidden = outputs
        self._width = self._outputs.shape[1]

    def for_nodes(self, inputs: OwnInputs, node_type: int | None, embeddings: bool) -> Iterator[Arrays]:
        """Of that type, or of all."""
        model = self._context.leg.model
        hidden = self._last_hidden if embeddings and self._context.objective.has_head else None
        learns = embeddings and (
            model.embedding_width if node_type is None else model.learned_widths[node_type]
        )
        for chunk in inputs.chunks(self._width + (model.hidden + learns) * embeddings, node_type):
            more = {} if hidden is None else {"embeddings": hidden[chunk]}
            more |= {"learned_embeddings": inputs.embeddings(chunk, learns)} if learns else {}
            positions = self._peers.own.start + np.arange(chunk.start, chunk.stop)
            if len(positions):
                yield {"positions": positions, "outputs": self._outputs[chunk], **more}

    def for_subjects(self, subjects: Subjects, count: int) -> Iterator[Arrays]:
        """Each goes to the predictor that owns its first node."""
        return self._results(partial(self._own_subjects, subjects, count))

    def for_split(self, split: Split) -> Iterator[Arrays]:
        """Each subject goes to the predictor whose part's share has it."""
        return self._results(partial(self._share_of, split))

    def _results(
        self, own_subjects: Callable[[], Iterator[tuple[np.ndarray, np.ndarray]]]
    ) -> Iterator[Arrays]:
        """`own_subjects` gives chunks of positions, each with the subjects at those."""
        needed = np.zeros(self._context.leg.partition.nodes, bool)
        for _, own in own_subjects():
            needed[nodes_in(own)] = True
        halo = Halo(self._peers, needed)
        table = torch.from_numpy(halo.spread(self._outputs))
        for positions, own in own_subjects():
            asked = renumbered(own, halo.places[nodes_in(own)])
            yield {"positions": positions, "results": self._replica.results(table, asked)}

    def _share_of(self, split: Split) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        holders, part = self._context.leg.holders.get(split), self._context.task.number
        if holders and (count := holders.count(part)):
            for chunk in chunks(count, 2 * self._width):
                own = np.arange(chunk.start, chunk.stop)
                yield holders.in_split(part, own), self._context.objective.subjects(split, own)

    def _own_subjects(self, subjects: Subjects, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for chunk in chunks(count, 2 * self._width):
            asked = subjects(chunk)
            first = asked if asked.ndim == 1 else asked[:, 0]
            if len(own := np.flatnonzero((self._peers.own.start <= first) & (first < self._peers.own.stop))):
                yield chunk.start + own, asked[own]
