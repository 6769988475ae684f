"""The sampler: builds a worker's batches hop by hop.

The next batch is sampled, and its rows are asked for, while this one's arrive. A store's next answer then
follows its last at once, and a slow link never waits for a request.
"""

import queue
import threading
import time
from dataclasses import replace
from functools import cached_property

from dgtp_launch.spec.control.arrays import layout_of
from dgtp_launch.tasks.batches.batch import Batch
from dgtp_launch.tasks.batches.blocks import nodes_by_type
from dgtp_launch.tasks.batches.examples import ExampleFeed, StepExamples
from dgtp_launch.tasks.batches.features import Features, Fetch
from dgtp_launch.tasks.batches.hidden import Giveaways
from dgtp_launch.tasks.batches.hops import Hops
from dgtp_launch.tasks.batches.rows import flat_size, rows_by_type
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.transport.channel import ROWS


class _Sampler:
    def __init__(self, context: TaskContext) -> None:
        self._context, self._leg, self._objective = context, context.leg, context.objective
        self._worker = context.leg.shape.worker_of(context.task)
        self.channel = context.mesh.channels("batch")[self._worker.name]
        self._hops, self._features = Hops(context), Features(context)
        self.feed = ExampleFeed(context, self._hops)

    def sample(self, given: StepExamples) -> tuple[Batch, Fetch]:
        leg, started, count = self._leg, time.time(), len(given.positions)
        key, iteration = leg.schedule.key_of(given.step), leg.iteration_of(given.step)
        if given.step.split == "train":
            examples = self._objective.examples(given.rows, given.positions, key)
        else:
            examples = self._objective.asked(given.rows)
        if given.whole_batch:
            hidden = self._giveaways.of(given.whole_batch["edges"])
            layers, nodes = self._hops.expand(examples.nodes, leg.job.fanout, key, iteration, hidden)
            batch = Batch(nodes, layers, examples.targets, count)
            if "degrees" in leg.traits.node_arrays:
                # Or a degree that exceeds the visible edges would tell the model which pairs are linked.
                batch = replace(batch, hidden_degrees=self._hops.hidden_degrees(nodes, hidden, iteration))
        else:
            batch = self._hops.batch(examples, count, leg.job.fanout, key, iteration)
        batch = self._features.with_sums(batch, iteration)
        fetch = self._features.request(nodes_by_type(batch.nodes, leg.partition), batch.sums, iteration)
        self._context.meter.worked("hops", iteration, started)
        return batch, fetch

    def deliver(self, iteration: int, batch: Batch, fetch: Fetch) -> None:
        """The rows are gathered straight into the message for the worker."""
        started, features, meter = time.time(), self._features, self._context.meter
        counts = [len(own) + len(batch.sums_of(node_type).sizes) for node_type, own in enumerate(fetch.nodes)]
        small = batch.without_rows(
            counts, bool(self._leg.traits.node_arrays or self._leg.model.embedding_width)
        )
        size = flat_size(counts, features.widths)
        draft = self.channel.draft(iteration, {ROWS: (features.dtype, (size,))} | layout_of(small))
        for name, array in small.items():
            draft[name][...] = array
        features.collect(fetch, rows_by_type(draft[ROWS], counts, features.widths))
        self.channel.send_draft()
        size_bytes = round(size * features.sent_value_bytes) + sum(a.nbytes for a in small.values())
        meter.volume("batch", self._context.task.name, self._worker.name, iteration, size_bytes)
        meter.worked("gather", iteration, started)

    @cached_property
    def _giveaways(self) -> Giveaways:
        return Giveaways(self._leg.partition.types)


def run_sampler(context: TaskContext) -> None:
    leg = context.leg
    team = leg.shape.working_samplers(leg.shape.worker_of(context.task), leg.resting)
    if context.task not in team:
        return
    sampler, credits = _Sampler(context), threading.Semaphore(0)
    sampler.channel.listen(context.spawn, lambda _: credits.release())
    sampled: queue.SimpleQueue[tuple[int, Batch, Fetch]] = queue.SimpleQueue()

    def deliver_all() -> None:
        while True:
            sampler.deliver(*sampled.get())

    context.spawn(deliver_all)
    own_steps = (step for step in leg.steps() if team[leg.turn_of(step, len(team))] == context.task)
    # Examples are fetched before the wait for a credit, in time that a sampler which is ahead has to spare.
    for given in sampler.feed.of(own_steps):
        credits.acquire()
        sampled.put((leg.iteration_of(given.step), *sampler.sample(given)))
