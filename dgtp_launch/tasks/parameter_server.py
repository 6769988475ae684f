"""The parameter server: synchronous steps of the optimiser on one shard of the model."""

import threading
import time

import numpy as np

from dgtp_launch.learning.optimisers import learning_rate_at, optimiser_for
from dgtp_launch.learning.state import merge_buffer
from dgtp_launch.spec.control.arrays import Arrays, pack, unpack
from dgtp_launch.spec.control.events import Snapshot, Updated
from dgtp_launch.spec.control.orders import DropSnapshots, RestoreState, SendSnapshot
from dgtp_launch.spec.leg import EVALUATION
from dgtp_launch.spec.model import BUFFER, PARAMETERS, without_optimiser
from dgtp_launch.tasks.context import TaskContext

_MOST_SNAPSHOTS = 8


class _Snapshots:
    """Copies of the state. The launcher fetches those that it needs, so training never waits for its link."""

    def __init__(self, context: TaskContext) -> None:
        self._context = context
        self._kept: dict[int, Arrays] = {}
        self._changed = threading.Condition()
        context.spawn(self._send_forever)
        context.spawn(self._drop_forever)

    def keep(self, iterations: int, state: Arrays) -> None:
        with self._changed:
            self._changed.wait_for(lambda: len(self._kept) < _MOST_SNAPSHOTS)  # validation has fallen behind
            self._kept[iterations] = {name: array.copy() for name, array in state.items()}
            self._changed.notify_all()

    def _send_forever(self) -> None:
        while True:
            order = self._context.orders(SendSnapshot).get()
            with self._changed:
                while (state := self._kept.get(order.iterations)) is None:
                    self._changed.wait()
            packed = pack(state if order.with_optimiser else without_optimiser(state))
            self._context.control.send(
                Snapshot(iterations=order.iterations, with_optimiser=order.with_optimiser, blob=packed)
            )

    def _drop_forever(self) -> None:
        while True:
            order = self._context.orders(DropSnapshots).get()
            with self._changed:
                self._kept = {at: s for at, s in self._kept.items() if at > order.through or at in order.but}
                self._changed.notify_all()


def _merge_buffers(state: Arrays, pushed: list[Arrays], weights: list[float]) -> Arrays:
    """Those that some worker changed."""
    merged = {}
    for name in {name for push in pushed for name in push if name.startswith(BUFFER)}:
        after = [
            (weight, push.get(name, state[name]))
            for weight, push in zip(weights, pushed, strict=True)
            if weight
        ]
        state[name] = merged[name] = merge_buffer(state[name], after)
    return merged


def run_parameter_server(context: TaskContext) -> None:
    leg, optimiser = context.leg, optimiser_for(context.leg.job)
    workers, snapshots = list(context.listening("sync").values()), _Snapshots(context)
    if leg.resumed:
        restored = context.orders(RestoreState).get()
        state, updates = unpack(restored.blob), restored.updates
    else:
        state, updates = {name: array.copy() for name, array in workers[0].receive().arrays.items()}, 0
        state |= {name: np.zeros_like(state[PARAMETERS]) for name in optimiser.state_names}
    for worker in workers:
        worker.send(EVALUATION, without_optimiser(state))
    np.seterr(all="ignore")  # the launcher explains a loss that is not finite
    epoch_length = leg.schedule.iterations_per_epoch
    for iteration in range(leg.start, leg.stop):
        pushed = [worker.receive().arrays for worker in workers]
        started, done, updates = time.time(), iteration + 1, updates + 1
        total_weight = sum(float(push["weight"]) for push in pushed)
        weights = [float(push["weight"]) / total_weight for push in pushed]
        gradient = np.zeros_like(state[PARAMETERS])
        for weight, push in zip(weights, pushed, strict=True):  # a fixed order rounds alike
            gradient += weight * push["gradient"]
        keeps = any(push["wants_snapshot"] for push in pushed) or done % epoch_length == 0 or done == leg.stop
        loss = sum(weight * float(push["loss"]) for weight, push in zip(weights, pushed, strict=True))
        examples = sum(int(push["examples"]) for push in pushed)
        optimiser.step(state, gradient, learning_rate_at(leg.job, iteration, epoch_length), updates)
        news = {PARAMETERS: state[PARAMETERS], **_merge_buffers(state, pushed, weights)}
        size_bytes = sum(array.nbytes for array in news.values())
        for worker in workers:  # from here on, they overwrite what they pushed
            worker.send(iteration, news)
            context.meter.volume("parameters", context.task.name, worker.peer, iteration, size_bytes)
        context.meter.worked("update", iteration, started)
        if context.task.number == 0:
            context.control.send(
                Updated(
                    time=time.time(), iteration=iteration, examples=examples, loss=loss, snapshot_kept=keeps
                )
            )
        if keeps:
            snapshots.keep(done, state)
