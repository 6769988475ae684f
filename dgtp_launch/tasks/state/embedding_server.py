"""A store's learned embeddings: it serves a batch's rows, and updates them in step with the workers.

A worker asks for the next batch's rows before it pushes this step's gradients, if it has that batch by then.
The rows that no worker uses in this step cannot change, so they go out while the gradients come in. The
others follow the update. So no row is ever stale, and none is sent twice.
"""

import threading
import time
from functools import partial

import numpy as np

from dgtp_launch.learning.embeddings import EmbeddingTable, RowGradients, initial_state
from dgtp_launch.learning.optimisers import learning_rate_at, optimiser_for
from dgtp_launch.learning.rounding import learned_forms
from dgtp_launch.spec.control.arrays import Arrays, layout_of
from dgtp_launch.spec.control.orders import RestoreState, SendRows
from dgtp_launch.spec.data.learned import LearnedNodes
from dgtp_launch.spec.leg import EVALUATION
from dgtp_launch.spec.state import learned_matrices
from dgtp_launch.tasks.batches.batch import Summands
from dgtp_launch.tasks.batches.sums import add_up
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.state.row_snapshot import RowSnapshot
from dgtp_launch.tasks.state.rows import receive_rows
from dgtp_launch.tasks.state.snapshots import KeptSnapshots, is_kept
from dgtp_launch.tasks.transport.channel import ROWS, Channel, Received

_Step = dict[int, Summands]
"""What each worker has asked for, in rows of the table."""


class EmbeddingServer:
    def __init__(self, context: TaskContext) -> None:
        leg, optimiser = context.leg, optimiser_for(context.leg.job)
        self._context, self._leg, self._iteration = context, leg, leg.start
        learned, width = LearnedNodes(leg.partition, leg.model.learned_widths), leg.model.embedding_width
        count = learned.count(context.task.number)
        if leg.resumed:
            self._updates = context.orders(RestoreState).get().updates
            state = {
                name: np.zeros((count, width), np.float32) for name in learned_matrices(optimiser.state_names)
            }
            receive_rows(context, state)
        else:
            nodes = learned.of_part(context.task.number)
            state, self._updates = initial_state(nodes, width, leg.job.seed, optimiser), 0
        self._table, self._snapshots = EmbeddingTable(state, optimiser), KeptSnapshots(context, SendRows)
        self._changed_at = np.full(count, leg.start, np.int64)
        self._copying: threading.Thread | None = None
        workers = list(context.mesh.channels("embeddings").values())
        self._row_form, self._gradient_form = learned_forms(leg.job, width)
        self._steps: dict[int, _Step] = {}
        self._asking = threading.Condition()
        self._is_used = np.zeros((2, count), bool)  # by even and odd iterations, since only two are ever open
        self._pushed: list[Arrays] = [{}] * len(workers)
        self._late: dict[int, tuple[int, Summands]] = {}
        self._all_pushed = threading.Barrier(len(workers), self._update)
        for number, worker in enumerate(workers):
            worker.listen(context.spawn, partial(self._hear, number, worker))

    def _hear(self, number: int, worker: Channel, message: Received) -> None:
        iteration, arrays = message
        if "wanted" not in arrays:
            self._pushed[number] = arrays
            self._all_pushed.wait()
            if late := self._late.pop(number, None):
                self._send(worker, *late, {})
            return
        asked = Summands(arrays["wanted"].astype(np.int64), arrays["sizes"].astype(np.int64))
        with self._asking:
            if iteration != EVALUATION:
                self._steps.setdefault(iteration, {})[number] = asked
                self._is_used[iteration % 2][asked.nodes] = True
                self._asking.notify_all()
            if arrays["is_ahead"]:
                self._asking.wait_for(lambda: len(self._steps[self._iteration]) == len(self._pushed))
        if not arrays["is_ahead"]:
            return self._send(worker, iteration, asked, {})
        will_change = self._is_used[self._iteration % 2].take(asked.nodes)
        is_late = asked.totals(will_change, np.logical_or)
        self._late[number] = iteration, asked.chosen(is_late)
        self._send(worker, iteration, asked.chosen(~is_late), {"is_late": np.packbits(is_late)})
        name, meter = self._context.task.name, self._context.meter
        meter.volume("rows_asked_ahead", name, name, iteration, len(is_late))
        return meter.volume("early_rows", name, name, iteration, int(np.count_nonzero(~is_late)))

    def _send(self, worker: Channel, iteration: int, asked: Summands, more: Arrays) -> None:
        started, values, meter = time.time(), self._table.values, self._context.meter
        layout = {ROWS: self._row_form.layout(len(asked.sizes), values.shape[1])}
        draft = worker.draft(iteration, layout | layout_of(more))
        for name, array in more.items():
            draft[name][...] = array
        if len(asked.nodes) == len(asked.sizes):
            self._row_form.pack(values, asked.nodes, draft[ROWS])
        else:
            sums = add_up(values, *asked, np.ones(len(asked.nodes), np.float32))
            self._row_form.pack(sums, np.arange(len(sums)), draft[ROWS])
        worker.send_draft()
        meter.volume("embeddings", self._context.task.name, worker.peer, iteration, draft[ROWS].nbytes)
        meter.worked("embed", iteration, started)

    def _update(self) -> None:
        leg, started, iteration = self._leg, time.time(), self._iteration
        if self._copying:
            self._copying.join()
        step = self._steps.pop(iteration)
        pushed = [
            RowGradients(
                step[number].nodes,
                self._gradient_form.unpacked(push[ROWS]),
                float(push["weight"]),
                step[number].sizes,
            )
            for number, push in enumerate(self._pushed)
        ]
        self._iteration, self._updates = iteration + 1, self._updates + 1
        rate = learning_rate_at(leg.job, iteration, leg.schedule.iterations_per_epoch, leg.job.embedding_lr)
        self._table.step(pushed, rate, self._updates)
        for rows, _ in step.values():
            self._changed_at[rows], self._is_used[iteration % 2][rows] = self._iteration, False
        self._context.meter.worked("embed", iteration, started)
        if is_kept(leg, self._iteration, self._pushed):  # the copy is made while the next step computes
            self._copying = self._context.spawn(
                partial(self._snapshots.keep, self._iteration, self._snapshot)
            )

    def _snapshot(self) -> RowSnapshot:
        return RowSnapshot(
            self._table.state, self._changed_at, self._snapshots.saved_at, self._context.staged
        )
