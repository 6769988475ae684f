"""The sampler: builds a worker's batches hop by hop. The next batch's hops overlap this one's features."""

import queue
import threading
import time
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dgtp_launch.learning.order import global_batch, workers_piece
from dgtp_launch.spec.leg import row_dtype
from dgtp_launch.spec.schedule import Step, derive_key
from dgtp_launch.tasks.blocks import Layer, LayerBuilder, owner_runs
from dgtp_launch.tasks.cache import FeatureCache
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.rows import copy_rows


class _Sampled(NamedTuple):
    iteration: int
    labels: np.ndarray
    layers: list[Layer]
    input_nodes: np.ndarray


def _positions_by_part(runs: list[tuple[int, slice]]) -> dict[int, np.ndarray]:
    pieces = defaultdict(list)
    for part, run in runs:
        pieces[part].append(np.arange(run.start, run.stop))
    return {part: np.concatenate(found) for part, found in pieces.items()}


class _Hops:
    """The first stage: from a step to its layers."""

    def __init__(self, context: TaskContext, worker: int) -> None:
        self._context = context
        self._worker = worker
        self._boundaries = np.array(context.leg.partition.boundaries)
        self._id_dtype = np.int32 if context.leg.partition.nodes < 2**31 else np.int64
        self._stores = context.listening("sampling", context.leg.shape.tasks("store"))
        self._builder = LayerBuilder(context.leg.partition.nodes)
        self._pass: tuple[str, int] | None = None

    def sample(self, step: Step) -> _Sampled:
        leg, started = self._context.leg, time.time()
        if self._pass != (step.split, step.epoch):
            self._pass = (step.split, step.epoch)
            self._ids = self._context.array(f"{step.split}_ids")
            self._labels = self._context.array(f"{step.split}_labels")
        iteration = leg.iteration_of(step)
        if step.split == "train":
            batch = global_batch(leg.schedule, step, np.searchsorted(self._ids, self._boundaries).tolist())
            positions = workers_piece(leg.schedule, step, batch, self._worker, leg.job.train_nodes)
        else:
            own = leg.schedule.evaluated(step, self._worker)
            positions = np.arange(own.start, own.stop)
        nodes = self._ids[positions].astype(self._id_dtype)
        layers: list[Layer] = []
        for hop, fanout in enumerate(reversed(leg.job.fanout)):
            counts, neighbours = self._ask(
                nodes, fanout, iteration, derive_key(leg.schedule.key_of(step), hop)
            )
            layer, nodes = self._builder.extend(nodes, counts, neighbours)
            layers.insert(0, layer)
        self._context.meter.worked("hops", iteration, started)
        return _Sampled(iteration, self._labels[positions], layers, nodes)

    def _ask(self, nodes: np.ndarray, fanout: int, iteration: int, key: int) -> tuple[np.ndarray, np.ndarray]:
        """One round to all stores at once. The answers come back in the order of `nodes`."""
        meter, name = self._context.meter, self._context.task.name
        runs = owner_runs(nodes, self._boundaries)
        asked = _positions_by_part(runs)
        for part, positions in asked.items():
            store = self._stores[part]
            store.send(iteration, np.array([fanout, key]), nodes[positions])
            meter.volume("requests", name, store.peer, iteration, len(positions) * nodes.itemsize)
        counts, unread = np.zeros(len(nodes), np.int32), {}
        for part, positions in asked.items():
            store = self._stores[part]
            its_counts, unread[part] = store.receive().arrays
            counts[positions] = its_counts
            meter.volume("neighbours", store.peer, name, iteration, its_counts.nbytes + unread[part].nbytes)
        pieces = [nodes[:0]]
        for part, run in runs:
            size = int(counts[run].sum())
            pieces.append(unread[part][:size])
            unread[part] = unread[part][size:]
        return counts, np.concatenate(pieces)


class _Features:
    """The second stage: gathers the input rows straight into the message for the worker."""

    def __init__(self, context: TaskContext) -> None:
        leg, partition = context.leg, context.leg.partition
        self._context = context
        self._boundaries = np.array(partition.boundaries)
        self._dtype = row_dtype(leg.job, partition)
        self._own_rows = context.array(f"part{context.host}/features")
        self._sent_row_bytes = partition.feature_width * self._dtype.itemsize * (leg.compressed_share or 1)
        self._worker = context.channel("batch", leg.shape.worker_of(context.task))
        remote = [store for store in leg.shape.tasks("store") if store.number != context.host]
        channels = context.listening("features", remote)
        self._stores = {store.number: channel for store, channel in zip(remote, channels, strict=True)}
        self._cache = None
        if context.cache_fd is not None:
            self._cache = FeatureCache(
                context.cache_fd, partition.nodes, self._dtype, partition.feature_width
            )

    def deliver(self, batch: _Sampled) -> None:
        started, nodes, host = time.time(), batch.input_nodes, self._context.host
        runs = owner_runs(nodes, self._boundaries)
        fetching = self._request(batch, _positions_by_part(runs))
        hidden_nodes = nodes[: len(batch.layers[0].indptr) - 1]
        small = [batch.labels, hidden_nodes, *(array for layer in batch.layers for array in layer)]
        layout = [(self._dtype, (len(nodes), self._own_rows.shape[1]))]
        rows, *targets = self._worker.draft(batch.iteration, layout + [(a.dtype, a.shape) for a in small])
        for target, array in zip(targets, small, strict=True):
            target[...] = array
        for part, run in runs:
            if part == host:
                copy_rows(self._own_rows, nodes[run] - self._boundaries[host], rows[run])
            elif self._cache:
                self._cache.read(nodes[run], rows[run])
        for part, positions in fetching.items():
            (fetched,) = self._stores[part].receive().arrays
            rows[positions] = fetched
            if self._cache:
                self._cache.offer(nodes[positions], fetched)
        self._worker.send_draft()
        meter = self._context.meter
        size_bytes = round(len(rows) * self._sent_row_bytes) + sum(array.nbytes for array in small)
        meter.volume("batch", self._context.task.name, self._worker.peer, batch.iteration, size_bytes)
        meter.worked("gather", batch.iteration, started)

    def _request(self, batch: _Sampled, needed: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Ask each remote store for the rows that the cache lacks, and return their positions."""
        meter, name, nodes = self._context.meter, self._context.task.name, batch.input_nodes
        fetching = {}
        for part, positions in needed.items():
            meter.volume("row_ids", name, f"store-{part}", batch.iteration, len(positions) * nodes.itemsize)
            size_bytes = round(len(positions) * self._sent_row_bytes)
            meter.volume("features", f"store-{part}", name, batch.iteration, size_bytes)
            if part not in self._stores:
                continue
            missing = positions[~self._cache.holds(nodes[positions])] if self._cache else positions
            if len(missing):
                self._stores[part].send(batch.iteration, nodes[missing])
                fetching[part] = missing
        return fetching


def run_sampler(context: TaskContext) -> None:
    leg = context.leg
    worker = leg.shape.worker_of(context.task)
    team = leg.shape.working_samplers(worker, leg.resting)
    if context.task not in team:
        return
    credits = threading.Semaphore(0)
    context.channel("batch", worker).listen(context.spawn, lambda _: credits.release())
    hops, features = _Hops(context, worker.number), _Features(context)
    sampled: queue.SimpleQueue[_Sampled] = queue.SimpleQueue()

    def deliver_all() -> None:
        while True:
            features.deliver(sampled.get())

    context.spawn(deliver_all)
    for step in leg.steps():
        if team[leg.turn_of(step, len(team))] == context.task:
            credits.acquire()
            sampled.put(hops.sample(step))
