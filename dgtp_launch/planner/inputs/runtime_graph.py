"""A real run's activities: samplers take turns, sample hop by hop, and run a bounded distance ahead."""

from collections.abc import Collection

import numpy as np

from dgtp_launch.planner.capacity import task_indices
from dgtp_launch.planner.inputs.workload import Workload
from dgtp_launch.planner.simulator.graph import Checkpoints, Exchange, FlowGraph, GraphBuilder
from dgtp_launch.spec.shape import PREFETCH_BATCHES, JobShape

# Each hop multiplies the frontier: the last carries about this share of the sampling traffic.
_LAST_HOP_SHARE = 0.85


def runtime_graph(
    shape: JobShape,
    hops: int,
    load: Workload,
    resting: Collection[str],
    has_latency: bool,
    checkpoints: Checkpoints | None,
    early_share: float = 0.0,
) -> FlowGraph:
    """Arrays here are [worker, sampler, store], and then the draw."""
    draws = load.worker_seconds.shape[-1]
    builder = GraphBuilder(shape, draws, has_latency)
    stores, workers = task_indices(shape, "store"), task_indices(shape, "worker")
    samplers = task_indices(shape, "sampler").reshape(shape.workers, -1, 1)
    working = np.reshape([task.name not in resting for task in shape.tasks("sampler")], samplers.shape)
    turns = working.sum(axis=1, keepdims=True)
    own_turn = np.where(working, working.cumsum(axis=1) - 1, -1)
    on_turn = np.arange(draws) % turns[..., None] == own_turn[..., None]

    def dealt(amounts: np.ndarray) -> np.ndarray:
        return amounts.reshape(shape.workers, 1, -1, draws) * on_turn

    sampled = sampling = builder.work(samplers)
    for share in np.diff((1 - _LAST_HOP_SHARE) ** np.arange(hops)[::-1], prepend=0):
        requests = builder.transfer("requests", samplers, stores, share * dealt(load.request_bytes))
        lookup = builder.work(np.broadcast_to(stores, requests.shape), share * dealt(load.store_seconds))
        replies = builder.transfer("neighbours", stores, samplers, share * dealt(load.neighbour_bytes))
        round_trip = builder.delay(samplers, stores, 2 * (dealt(load.request_bytes) > 0))
        previous, sampled = sampled, builder.work(samplers)
        builder.chain(previous, requests, *round_trip, lookup, replies, sampled)
    builder.chain(sampled, sampling, lag=1)

    cache_slots = np.arange(shape.workers * shape.stores).reshape(shape.workers, 1, -1)
    row_ids = builder.transfer("requests", samplers, stores, dealt(load.row_id_bytes), cache_slots)
    features = builder.transfer("features", stores, samplers, dealt(load.feature_bytes), cache_slots)
    assembly = builder.work(samplers, dealt(load.sampler_seconds))
    batches = builder.transfer("batch", samplers, workers[:, None, None], dealt(load.batch_bytes))
    training = builder.work(workers, load.worker_seconds)
    round_trip = builder.delay(samplers, stores, 2 * (dealt(load.feature_bytes) > 0), cache_slots)
    builder.chain(sampled, row_ids, *round_trip, features, assembly)
    # The batch crosses once, and the worker's leave to build another crosses back.
    round_trip = builder.delay(samplers, workers[:, None, None], 2 * on_turn)
    builder.chain(assembly, batches, *round_trip, training[:, None, None])
    ahead = PREFETCH_BATCHES * turns
    builder.chain(training[:, None, None], sampling, lag=ahead)
    warm_up = min(2 * int(ahead.max()), draws)
    parameters = Exchange(load.server_seconds, load.gradient_bytes, load.parameter_bytes)
    learned = Exchange(
        load.embedding_seconds.sum(axis=0), load.embedding_gradient_bytes, load.embedding_bytes, early_share
    )
    return builder.finish(
        training, parameters, warm_up, checkpoints, learned if load.embedding_bytes.any() else None
    )
