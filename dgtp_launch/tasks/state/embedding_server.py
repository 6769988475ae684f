"""A store's learned embeddings: it serves a batch's rows, and updates them in step with the workers.

A worker asks for rows only after it has pushed the last step's gradients, and a push is over only once that
step's update is. So no row is ever stale.
"""

import threading
import time
from functools import partial

import numpy as np

from dgtp_launch.learning.embeddings import EmbeddingTable, RowGradients, initial_state
from dgtp_launch.learning.optimisers import learning_rate_at, optimiser_for
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.control.orders import RestoreState, SendRows
from dgtp_launch.spec.data.learned import LearnedNodes
from dgtp_launch.spec.state import learned_matrices
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.state.row_snapshot import RowSnapshot
from dgtp_launch.tasks.state.rows import receive_rows
from dgtp_launch.tasks.state.snapshots import KeptSnapshots, is_kept
from dgtp_launch.tasks.transport.channel import ROWS, Channel, Received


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
        self._asked = [np.empty(0, np.int64)] * len(workers)
        self._pushed: list[Arrays] = [{}] * len(workers)
        self._all_pushed = threading.Barrier(len(workers), self._update)
        for number, worker in enumerate(workers):
            worker.listen(context.spawn, partial(self._hear, number, worker))

    def _hear(self, number: int, worker: Channel, message: Received) -> None:
        if "wanted" not in message.arrays:
            self._pushed[number] = message.arrays
            self._all_pushed.wait()
            return
        started, values, meter = time.time(), self._table.values, self._context.meter
        self._asked[number] = wanted = message.arrays["wanted"].astype(np.int64)
        rows = worker.draft(message.iteration, {ROWS: (values.dtype, (len(wanted), values.shape[1]))})[ROWS]
        np.take(values, wanted, axis=0, out=rows, mode="clip")
        worker.send_draft()
        meter.volume("embeddings", self._context.task.name, worker.peer, message.iteration, rows.nbytes)
        meter.worked("embed", message.iteration, started)

    def _update(self) -> None:
        leg, started, iteration = self._leg, time.time(), self._iteration
        if self._copying:
            self._copying.join()
        pushed = [
            RowGradients(rows, push[ROWS], float(push["weight"]))
            for rows, push in zip(self._asked, self._pushed, strict=True)
        ]
        self._iteration, self._updates = iteration + 1, self._updates + 1
        rate = learning_rate_at(leg.job, iteration, leg.schedule.iterations_per_epoch, leg.job.embedding_lr)
        self._table.step(pushed, rate, self._updates)
        for rows in self._asked:
            self._changed_at[rows] = self._iteration
        self._context.meter.worked("embed", iteration, started)
        if is_kept(leg, self._iteration, self._pushed):  # the copy is made while the next step computes
            self._copying = self._context.spawn(
                partial(self._snapshots.keep, self._iteration, self._snapshot)
            )

    def _snapshot(self) -> RowSnapshot:
        return RowSnapshot(
            self._table.state, self._changed_at, self._snapshots.saved_at, self._context.staged
        )
