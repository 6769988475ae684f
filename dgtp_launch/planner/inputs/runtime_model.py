"""The model of a real run: samplers take turns, sample hop by hop, and run a bounded distance ahead."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from dgtp_launch.planner.capacity import Capacity, task_indices
from dgtp_launch.planner.inputs.speeds import on_gpu, task_speeds
from dgtp_launch.planner.inputs.workload import Workload, profiled_workload
from dgtp_launch.planner.simulator.graph import FlowGraph, GraphBuilder
from dgtp_launch.planner.simulator.model import Model, Sharing
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.plan import PlanOptions
from dgtp_launch.spec.profile import Profile
from dgtp_launch.spec.resources import Demands, HostResources
from dgtp_launch.spec.shape import PREFETCH_BATCHES, JobShape

# Each hop multiplies the frontier: the last carries about this share of the sampling traffic.
_LAST_HOP_SHARE = 0.85
# Large jobs are simulated for fewer iterations, to keep a simulation near this many activities.
_ACTIVITY_BUDGET = 200_000


def runtime_graph(shape: JobShape, hops: int, load: Workload, resting: Collection[str]) -> FlowGraph:
    """Arrays here are [worker, sampler, store], and then the draw."""
    draws = load.worker_seconds.shape[-1]
    builder = GraphBuilder(shape, draws)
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
        previous, sampled = sampled, builder.work(samplers)
        builder.chain(previous, requests, lookup, replies, sampled)
    builder.chain(sampled, sampling, lag=1)

    cache_slots = np.arange(shape.workers * shape.stores).reshape(shape.workers, 1, -1)
    fetching = builder.work(samplers)
    row_ids = builder.transfer("requests", samplers, stores, dealt(load.row_id_bytes), cache_slots)
    features = builder.transfer("features", stores, samplers, dealt(load.feature_bytes), cache_slots)
    assembly = builder.work(samplers, dealt(load.sampler_seconds))
    batches = builder.transfer("batch", samplers, workers[:, None, None], dealt(load.batch_bytes))
    training = builder.work(workers, load.worker_seconds)
    builder.chain(sampled, fetching, row_ids, features, assembly, batches, training[:, None, None])
    builder.chain(assembly, fetching, lag=1)
    ahead = PREFETCH_BATCHES * turns
    builder.chain(training[:, None, None], sampling, lag=ahead)
    warm_up = min(2 * int(ahead.max()), draws)
    return builder.finish(training, load.server_seconds, load.gradient_bytes, load.parameter_bytes, warm_up)


@dataclass(frozen=True)
class ProfiledJob:
    """A profiled job on given hosts, from which models are drawn."""

    shape: JobShape
    hops: int
    hosts: list[HostResources]
    demands: Demands
    sharing: Sharing
    workload: Workload
    speeds: np.ndarray
    pooled: np.ndarray
    remaining: np.ndarray
    resting: Collection[str]

    @classmethod
    def of(
        cls,
        profile: Profile,
        hosts: list[HostResources],
        options: PlanOptions,
        remaining: np.ndarray | None,
        resting: Collection[str] = (),
    ) -> "ProfiledJob":
        shape = profile.shape
        if len(hosts) != shape.stores:
            raise InputError(
                f"The profile was taken on {shape.stores} hosts, but {len(hosts)} are given. "
                "Each host holds one partition, so profile again on these hosts."
            )
        if options.shaping in ("tc-strict", "pacing"):
            sharing = Sharing.BULK_OES
        else:
            sharing = Sharing.PRIORITY if options.priority and options.shaping == "tc" else Sharing.FAIR
        speeds = task_speeds(profile)
        shares = np.ones((len(hosts), shape.workers, shape.stores)) * (1 if remaining is None else remaining)
        return cls(
            shape,
            profile.hops,
            hosts,
            profile.demands,
            sharing,
            profiled_workload(profile, speeds),
            speeds,
            ~on_gpu(profile),
            shares.reshape(len(hosts), -1),
            resting,
        )

    def model(self, iterations: int, seed: int) -> Model:
        """Draw about this many iterations, in whole rounds of turns; fewer if the job is large."""
        per_iteration = self.shape.workers * self.shape.stores * (3 * self.hops + 2)
        iterations = max(min(iterations, _ACTIVITY_BUDGET // per_iteration), 1)
        # Batches that are fetched together arrive together, so a shorter stretch would not be typical.
        iterations += -iterations % (PREFETCH_BATCHES * self.shape.samplers_per_worker)
        load = self.workload.draw(iterations, np.random.default_rng(seed))
        graph = runtime_graph(self.shape, self.hops, load, self.resting)
        capacity = Capacity(self.shape, self.hosts, self.demands)
        return Model(graph, self.hosts, capacity, self.sharing, self.speeds, self.pooled, self.remaining)

    def with_another_sampler(self) -> tuple["ProfiledJob", np.ndarray]:
        """The job with one more sampler per worker, and for each of its tasks the one here that it copies."""
        shape = self.shape
        samplers = task_indices(shape, "sampler").reshape(shape.workers, -1)
        origins = np.concatenate(
            [
                task_indices(shape, "store"),
                np.column_stack([samplers, samplers[:, 0]]).ravel(),
                task_indices(shape, "worker"),
                task_indices(shape, "ps"),
            ]
        )
        wider = replace(shape, samplers_per_worker=shape.samplers_per_worker + 1)
        return replace(self, shape=wider, speeds=self.speeds[origins], pooled=self.pooled[origins]), origins
