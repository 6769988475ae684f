"""The parameter server: synchronous Adam on one shard of the model's vector."""

import math
import time

import numpy as np

from dgtp_launch.spec.control.events import (
    Snapshot,
    Updated,
)
from dgtp_launch.spec.control.orders import RestoreState, SnapshotReceived
from dgtp_launch.spec.leg import EVALUATION
from dgtp_launch.tasks.context import TaskContext

_FIRST_DECAY, _SECOND_DECAY, _EPSILON = 0.9, 0.999, 1e-8


class AdamShard:
    """`torch.optim.Adam` with its defaults. That class imports torch's compiler, which takes seconds."""

    def __init__(self, state: np.ndarray, parameters: int, updates: int, learning_rate: float) -> None:
        """`state` has three rows: values, first moments and second moments. Buffers follow the parameters."""
        self.state = state
        self.updates = updates
        self._parameters = parameters
        self._learning_rate = learning_rate

    def apply(self, vector: np.ndarray) -> None:
        self.updates += 1
        gradient = vector[: self._parameters]
        values, first, second = self.state[:, : self._parameters]
        first += (1 - _FIRST_DECAY) * (gradient - first)
        second += (1 - _SECOND_DECAY) * (gradient * gradient - second)
        scale = np.sqrt(second) / math.sqrt(1 - _SECOND_DECAY**self.updates) + _EPSILON
        values -= self._learning_rate / (1 - _FIRST_DECAY**self.updates) * first / scale
        self.state[0, self._parameters :] += vector[self._parameters :]


def _starting_shard(context: TaskContext, introduction: list[np.ndarray]) -> AdamShard:
    (parameters,), initial = introduction
    if context.leg.resumed:
        saved = context.orders(RestoreState).get()
        state, updates = np.frombuffer(saved.blob, np.float32).reshape(3, -1), saved.updates
    else:
        state, updates = np.stack([initial, np.zeros_like(initial), np.zeros_like(initial)]), 0
    return AdamShard(state, int(parameters), updates, context.leg.job.lr)


def run_parameter_server(context: TaskContext) -> None:
    leg, name = context.leg, context.task.name
    workers = context.listening("sync", leg.shape.tasks("worker"))
    shard = _starting_shard(context, workers[0].receive().arrays)
    for worker in workers:
        worker.send(EVALUATION, shard.state[0])
    awaiting_receipt = False
    np.seterr(all="ignore")  # the launcher explains a loss that is not finite
    for iteration in range(leg.start, leg.stop):
        pushed = [worker.receive().arrays for worker in workers]
        started = time.time()
        counts, losses, wants_checkpoint = np.array([facts for facts, _ in pushed]).T
        weights = counts / counts.sum()
        mean = np.zeros_like(shard.state[0])
        for weight, (_, vector) in zip(weights.tolist(), pushed, strict=True):  # a fixed order rounds alike
            mean += weight * vector
        shard.apply(mean)
        for worker in workers:
            worker.send(iteration, shard.state[0])
            context.meter.volume("parameters", name, worker.peer, iteration, mean.nbytes)
        if context.task.number == 0:
            nodes, loss = int(counts.sum()), float(weights @ losses)
            context.control.send(Updated(time=time.time(), iteration=iteration, nodes=nodes, loss=loss))
        context.meter.worked("update", iteration, started)
        done = iteration + 1
        if wants_checkpoint.any() or done % leg.schedule.iterations_per_epoch == 0 or done == leg.stop:
            if awaiting_receipt:  # snapshots must not pile up behind a slow link to the launcher
                context.orders(SnapshotReceived).get()
            context.control.send(Snapshot(iterations=done, updates=shard.updates, blob=shard.state.tobytes()))
            awaiting_receipt = True
