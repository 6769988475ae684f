"""The worker: forward and backward on its samplers' batches, in step with the parameter servers."""

import time

import dgl
import numpy as np
import torch

from dgtp_launch.spec.control.events import (
    Evaluated,
    SavedModel,
)
from dgtp_launch.spec.control.orders import TakeSnapshot
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.leg import EVALUATION
from dgtp_launch.spec.schedule import Step, derive_key, even_range
from dgtp_launch.spec.shape import PREFETCH_BATCHES
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.replica import Replica


class _Worker:
    def __init__(self, context: TaskContext) -> None:
        leg, name = context.leg, context.task.name
        torch.set_num_threads(leg.threads[name])
        dgl.utils.set_num_threads(leg.threads[name])
        self._context = context
        self._on_gpu = name in leg.gpus
        self._replica = Replica(leg, torch.device(f"cuda:{leg.gpus[name]}" if self._on_gpu else "cpu"))
        self._samplers = context.listening("batch", leg.shape.working_samplers(context.task, leg.resting))
        servers = context.listening("sync", leg.shape.tasks("ps"))
        size = len(self._replica.values)
        self._shards = [(server, even_range(size, len(servers), i)) for i, server in enumerate(servers)]

    def run(self) -> None:
        context, leg = self._context, self._context.leg
        # Prefetching starts once the first batch is here, so that nothing slows that one down.
        first, *withheld = self._samplers * PREFETCH_BATCHES
        first.send(EVALUATION)
        if context.task.number == 0:
            self._introduce_model()
        self._pull()
        if leg.is_test and context.task.number == 0:
            context.control.send(SavedModel(blob=self._replica.saved()))
        context.meter.begin()
        for step in leg.steps():
            sampler = self._samplers[leg.turn_of(step, len(self._samplers))]
            iteration, batch = sampler.receive()
            while withheld:
                withheld.pop(0).send(EVALUATION)
            if step.split == "train":
                self._train(step, iteration, batch)
            else:
                self._evaluate(step, batch)
            sampler.send(iteration)  # a credit: the batch's buffer is free again
            if step.split == "train":
                self._pull()

    def _introduce_model(self) -> None:
        for server, shard in self._shards:
            parameters = min(max(self._replica.parameter_count - shard.start, 0), shard.stop - shard.start)
            initial = self._replica.values[slice(0) if self._context.leg.resumed else shard]
            server.send(EVALUATION, np.array([parameters]), initial)

    def _pull(self) -> None:
        for server, shard in self._shards:
            (values,) = server.receive().arrays
            if len(values) != shard.stop - shard.start:
                raise InputError(
                    "The checkpoint does not fit this model. Resume with the model that wrote it."
                )
            self._replica.values[shard] = values
        self._replica.load_values()

    def _train(self, step: Step, iteration: int, batch: list[np.ndarray]) -> None:
        context, started = self._context, time.time()
        key = context.leg.schedule.key_of(step)
        loss, vector = self._replica.train(batch, key, derive_key(key, context.task.number))
        # The request rides with the gradients, so that every server saves the same iteration.
        requests = context.orders(TakeSnapshot)
        wants_checkpoint = not requests.empty() and bool(requests.get())
        for server, shard in self._shards:
            server.send(iteration, np.array([len(batch[1]), loss, wants_checkpoint]), vector[shard])
            context.meter.volume("gradients", context.task.name, server.peer, iteration, vector[shard].nbytes)
        context.meter.worked("compute", iteration, started, self._on_gpu)

    def _evaluate(self, step: Step, batch: list[np.ndarray]) -> None:
        started = time.time()
        predictions = self._replica.predict(batch).tobytes()
        self._context.control.send(Evaluated(step=step, time=time.time(), blob=predictions))
        self._context.meter.worked("compute", EVALUATION, started)


def run_worker(context: TaskContext) -> None:
    _Worker(context).run()
