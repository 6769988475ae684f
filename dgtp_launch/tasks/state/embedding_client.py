"""A worker's side of the learned embeddings: fetching a batch's rows, and pushing their gradients."""

from typing import NamedTuple

import numpy as np

from dgtp_launch.learning.rounding import learned_forms
from dgtp_launch.spec.control.arrays import Arrays, layout_of
from dgtp_launch.spec.data.learned import LearnedNodes
from dgtp_launch.tasks.batches.batch import Batch, Summands
from dgtp_launch.tasks.batches.blocks import nodes_by_type, owner_runs
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.transport.channel import ROWS

ByType = dict[int, np.ndarray]
"""For each node type that learns, a row for each of a batch's nodes of that type, and then for each sum."""

_NONE = np.empty(0, np.int32)


class _Share(NamedTuple):
    """What one store gives to a batch. A single row counts as a sum of one."""

    sums: Summands
    """In rows of the store's table."""
    places: np.ndarray
    """Among the batch's learned rows of all types."""


class Lookup(NamedTuple):
    spans: dict[int, slice]
    """Where each node type's rows lie among all."""
    shares: dict[int, _Share]
    """By part."""


class EmbeddingClient:
    """Without learned embeddings it has no stores, and does nothing."""

    def __init__(self, context: TaskContext) -> None:
        leg = context.leg
        self._context, self._partition, self._width = context, leg.partition, leg.model.embedding_width
        self._learned = LearnedNodes(leg.partition, leg.model.learned_widths)
        self._stores = context.listening("embeddings")
        self._row_form, self._gradient_form = learned_forms(leg.job, self._width)
        self._is_ahead = False

    def lookup(self, batch: Batch) -> Lookup:
        """It sends nothing, so it can be made ahead, on any thread."""
        partition, spans, first = self._partition, {}, 0
        pieces, boundaries = {part: [(_NONE,) * 3] for part in self._stores}, np.array(partition.boundaries)
        by_type = nodes_by_type(batch.nodes, partition) if self._stores else []
        for node_type in self._learned.types:
            own, sums = by_type[node_type], batch.sums_of(node_type)
            found = [
                (part, first, run, own[run], np.ones(run.stop - run.start, np.int32))
                for part, run in owner_runs(own, boundaries)
            ]
            found += [(part, first + len(own), run, *each) for part, run, each in sums.by_part(boundaries)]
            for part, start, run, nodes, sizes in found:
                shift = partition.owned(part, node_type).start - self._learned.rows(part, node_type).start
                pieces[part].append((nodes - shift, sizes, start + np.arange(run.start, run.stop)))
            spans[node_type] = slice(first, first := first + len(own) + len(sums.sizes))
        joined = {part: map(np.concatenate, zip(*own, strict=True)) for part, own in pieces.items()}
        shares = {
            part: _Share(Summands(rows, sizes), places) for part, (rows, sizes, places) in joined.items()
        }
        return Lookup(spans, shares)

    def request(self, iteration: int, lookup: Lookup, is_ahead: bool = False) -> None:
        """A request is ahead if this step's gradients are still to be pushed."""
        self._is_ahead = is_ahead
        for part, store in self._stores.items():
            wanted, sizes = lookup.shares[part].sums
            narrow = sizes.astype(np.min_scalar_type(sizes.max(initial=0)))
            store.send(iteration, {"wanted": wanted, "sizes": narrow, "is_ahead": np.array(is_ahead)})

    def receive(self, lookup: Lookup) -> ByType:
        count = max((span.stop for span in lookup.spans.values()), default=0)
        rows, missing = (
            np.empty((count, self._width), np.float32),
            {p: s.places for p, s in lookup.shares.items()},
        )
        for part, store in self._stores.items() if self._is_ahead else ():
            early = store.receive().arrays
            is_late = np.unpackbits(early["is_late"], count=len(missing[part])).view(bool)
            self._row_form.unpack(early[ROWS], rows, missing[part][~is_late])
            missing[part] = missing[part][is_late]
        for part, store in self._stores.items():
            self._row_form.unpack(store.receive().arrays[ROWS], rows, missing[part])
        return {node_type: rows[span] for node_type, span in lookup.spans.items()}

    def push(self, iteration: int, lookup: Lookup, gradients: ByType, facts: Arrays) -> None:
        """A sum's gradient is that of each of its rows, so it is sent once."""
        none = np.empty((0, self._width), np.float32)
        rows = np.concatenate([none, *(gradients.get(node_type, none) for node_type in lookup.spans)])
        for part, store in self._stores.items():
            (wanted, sizes), places = lookup.shares[part]
            layout = {ROWS: self._gradient_form.layout(len(places), self._width)} | layout_of(facts)
            draft = store.draft(iteration, layout)
            for name, array in facts.items():
                draft[name][...] = array
            self._gradient_form.pack(rows, places, draft[ROWS])
            size_bytes = draft[ROWS].nbytes + wanted.nbytes + len(sizes)
            store.send_draft()
            self._context.meter.volume(
                "embedding_gradients", self._context.task.name, store.peer, iteration, size_bytes
            )
