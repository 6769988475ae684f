"""The worker: forward and backward on its samplers' batches, in step with the parameter servers."""

import itertools
import queue
import time
from functools import partial

import numpy as np

from dgtp_launch.learning.rounding import gradient_form
from dgtp_launch.spec.control.arrays import Arrays, pack
from dgtp_launch.spec.control.events import Results, SavedModel
from dgtp_launch.spec.control.orders import TakeSnapshot
from dgtp_launch.spec.leg import EVALUATION
from dgtp_launch.spec.schedule import Step
from dgtp_launch.spec.shape import PREFETCH_BATCHES
from dgtp_launch.spec.state import PARAMETERS
from dgtp_launch.tasks.batches.batch import Batch
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.replica import Replica, Uploaded
from dgtp_launch.tasks.state.embedding_client import ByType, EmbeddingClient, Lookup
from dgtp_launch.tasks.state.patches import as_patch, patched
from dgtp_launch.tasks.transport.channel import Received
from dgtp_launch.tasks.watchdog import Watchdog

_Arrivals = queue.SimpleQueue[tuple[Uploaded, Lookup]]


class _Worker:
    def __init__(self, context: TaskContext) -> None:
        leg = context.leg
        self._context = context
        self._watchdog = Watchdog(context)
        self._replica = Replica(context)
        self._embeddings = EmbeddingClient(context)
        team = leg.shape.working_samplers(context.task, leg.resting)
        self._samplers = [context.mesh.channels("batch")[sampler.name] for sampler in team]
        self._arrived: list[_Arrivals] = [queue.SimpleQueue() for _ in team]
        for sampler, arrived in zip(self._samplers, self._arrived, strict=True):
            sampler.listen(context.spawn, partial(self._upload, arrived))
        self._servers = list(context.listening("sync").values())
        self._parameters = np.empty(leg.traits.parameter_count, np.float32)
        self._ahead: tuple[Uploaded, Lookup] | None = None

    def run(self) -> None:
        context, leg = self._context, self._context.leg
        # Prefetching starts once the first batch is here, so that nothing slows that one down.
        first, *withheld = self._samplers * PREFETCH_BATCHES
        first.send(EVALUATION, {})
        if context.task.number == 0 and not leg.resumed:
            vector = self._replica.state.parameters()
            pieces = [{PARAMETERS: vector[shard]} for shard in leg.shards]
            self._push(EVALUATION, pieces, self._replica.state.buffers, {})
        self._pull()
        if leg.test_steps and context.task.number == 0:
            context.control.send(SavedModel(blob=self._replica.saved()))
        context.meter.begin()
        is_behind = False
        for step, following in itertools.pairwise(itertools.chain(leg.steps(), [None])):
            assert step
            turn, iteration = leg.turn_of(step, len(self._samplers)), leg.iteration_of(step)
            batch, lookup = self._ahead or self._take(step)  # so that its rows travel beside the parameters
            self._ahead = None
            while withheld:
                withheld.pop(0).send(EVALUATION, {})
            if is_behind:
                self._pull()
            learned = self._embeddings.receive(lookup)
            if is_behind := step.split == "train":
                self._train(step, batch, lookup, learned, following)
            else:
                self._evaluate(step, batch, learned)
            self._samplers[turn].send(iteration, {})  # a credit: the batch's buffer is free again
        if is_behind:
            self._pull()

    def _queue_of(self, step: Step) -> _Arrivals:
        return self._arrived[self._context.leg.turn_of(step, len(self._samplers))]

    def _take(self, step: Step, is_ahead: bool = False) -> tuple[Uploaded, Lookup]:
        """Waits for a step's batch, and asks for its learned rows."""
        batch, lookup = self._queue_of(step).get()
        self._embeddings.request(self._context.leg.iteration_of(step), lookup, is_ahead)
        return batch, lookup

    def _upload(self, arrived: _Arrivals, message: Received) -> None:
        model = self._context.leg.model
        batch = Batch.received(message.arrays, model.layers, self._context.leg.rows.widths)
        arrived.put((self._replica.upload(batch), self._embeddings.lookup(batch)))

    def _push(self, iteration: int, pieces: list[Arrays], buffers: Arrays, to_all: Arrays) -> None:
        """Each server gets its piece. The first one also keeps the buffers."""
        for server, piece in zip(self._servers, pieces, strict=True):
            own = piece | (buffers if server is self._servers[0] else {})
            server.send(iteration, to_all | own)
            size_bytes = sum(array.nbytes for array in own.values())
            self._context.meter.volume(
                "gradients", self._context.task.name, server.peer, iteration, size_bytes
            )

    def _pull(self) -> None:
        news = [server.receive().arrays for server in self._servers]
        for each, shard in zip(news, self._context.leg.shards, strict=True):
            patched(PARAMETERS, each, self._parameters[shard])
        self._replica.state.load(news[0] | {PARAMETERS: self._parameters})

    def _train(
        self, step: Step, batch: Uploaded, lookup: Lookup, learned: ByType, following: Step | None
    ) -> None:
        context, leg, started = self._context, self._context.leg, time.time()
        with self._watchdog.step():
            made = self._replica.train(batch, learned, leg.schedule.key_of(step))
        requests = context.orders(TakeSnapshot)
        facts = {
            "loss": np.array(made.loss, np.float64),
            "weight": np.array(made.weight, np.float64),
            "examples": np.array(batch.batch.examples),
            "wants_snapshot": np.array(not requests.empty() and bool(requests.get())),
        }
        gradient = gradient_form(leg.job).packed(made.gradient[None])[0]
        pieces = [as_patch("gradient", gradient[shard]) for shard in leg.shards]
        self._push(leg.iteration_of(step), pieces, made.changed_buffers, facts)
        if following and not self._queue_of(following).empty():
            self._ahead = self._take(following, is_ahead=True)
        self._embeddings.push(leg.iteration_of(step), lookup, made.embedding_gradients, facts)
        context.meter.worked("compute", leg.iteration_of(step), started, context.task.name in leg.gpus)

    def _evaluate(self, step: Step, batch: Uploaded, learned: ByType) -> None:
        context, schedule, started = self._context, self._context.leg.schedule, time.time()
        if batch.batch.examples:
            with self._watchdog.step():
                outputs = self._replica.outputs(batch, learned, schedule.key_of(step))
                asked = batch.batch.targets
                results = self._replica.results(outputs, asked["subjects"], asked.get("columns"))
            own = schedule.evaluated(step, context.task.number)
            packed = pack({"positions": np.arange(own.start, own.stop), "results": results})
            context.control.send(Results(epoch=step.epoch, time=time.time(), blob=packed))
        context.meter.worked("compute", EVALUATION, started)


def run_worker(context: TaskContext) -> None:
    _Worker(context).run()
