"""A worker's side of the learned embeddings: fetching a batch's rows, and pushing their gradients."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dgtp_launch.spec.control.arrays import Arrays, layout_of
from dgtp_launch.spec.data.learned import LearnedNodes
from dgtp_launch.tasks.batches.blocks import nodes_by_type, owner_runs
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.transport.channel import ROWS

ByType = dict[int, np.ndarray]
"""For each node type that learns, a row for each of a batch's nodes of that type."""


class _Run(NamedTuple):
    """Some consecutive rows of one type, and where they lie in the messages to and from their store."""

    node_type: int
    rows: slice
    places: slice


class Lookup(NamedTuple):
    counts: dict[int, int]
    """By node type."""
    wanted: dict[int, np.ndarray]
    """By part, like the next: rows of its table."""
    runs: dict[int, list[_Run]]


class EmbeddingClient:
    """Without learned embeddings it has no stores, and does nothing."""

    def __init__(self, context: TaskContext) -> None:
        leg = context.leg
        self._context, self._partition, self._width = context, leg.partition, leg.model.embedding_width
        self._learned = LearnedNodes(leg.partition, leg.model.learned_widths)
        self._stores = context.listening("embeddings")

    def lookup(self, nodes: np.ndarray) -> Lookup:
        """It sends nothing, so it can be made ahead, on any thread."""
        partition, counts, runs = self._partition, {}, defaultdict[int, list[_Run]](list)
        wanted = {part: [nodes[:0]] for part in self._stores}
        by_type = nodes_by_type(nodes, partition) if self._stores else []
        for node_type in self._learned.types:
            counts[node_type] = len(own := by_type[node_type])
            for part, run in owner_runs(own, np.array(partition.boundaries)):
                shift = partition.owned(part, node_type).start - self._learned.rows(part, node_type).start
                first = sum(map(len, wanted[part]))
                wanted[part].append(own[run] - shift)
                runs[part].append(_Run(node_type, run, slice(first, first + run.stop - run.start)))
        return Lookup(counts, {part: np.concatenate(pieces) for part, pieces in wanted.items()}, runs)

    def request(self, iteration: int, lookup: Lookup) -> None:
        for part, store in self._stores.items():
            store.send(iteration, {"wanted": lookup.wanted[part]})

    def receive(self, lookup: Lookup) -> ByType:
        rows = {each: np.empty((count, self._width), np.float32) for each, count in lookup.counts.items()}
        for part, store in self._stores.items():
            fetched = store.receive().arrays[ROWS]
            for run in lookup.runs[part]:
                rows[run.node_type][run.rows] = fetched[run.places]
        return rows

    def push(self, iteration: int, lookup: Lookup, gradients: ByType, facts: Arrays) -> None:
        for part, store in self._stores.items():
            wanted = lookup.wanted[part]
            draft = store.draft(
                iteration, {ROWS: (np.dtype(np.float32), (len(wanted), self._width))} | layout_of(facts)
            )
            for name, array in facts.items():
                draft[name][...] = array
            for run in lookup.runs[part]:
                draft[ROWS][run.places] = gradients[run.node_type][run.rows]
            size_bytes = draft[ROWS].nbytes + wanted.nbytes
            store.send_draft()
            self._context.meter.volume(
                "embedding_gradients", self._context.task.name, store.peer, iteration, size_bytes
            )
