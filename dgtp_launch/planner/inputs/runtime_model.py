"""The model of a real run, from its profile."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dgtp_launch.planner.capacity import Capacity, task_indices
from dgtp_launch.planner.inputs.runtime_graph import runtime_graph
from dgtp_launch.planner.inputs.speeds import on_gpu, profiled_twins, speeds_on, task_speeds
from dgtp_launch.planner.inputs.workload import Workload, own_seconds, profiled_workload, traffic_costs
from dgtp_launch.planner.simulator.graph import Checkpoints
from dgtp_launch.planner.simulator.model import Model, Sharing, TrafficCosts
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.planning.plan import PlanOptions
from dgtp_launch.spec.planning.profile import EpochCosts, Profile
from dgtp_launch.spec.planning.resources import Demands, HostResources
from dgtp_launch.spec.shape import PREFETCH_BATCHES, JobShape, Placement

# Large jobs are simulated for fewer iterations, to keep a simulation near this many activities.
_ACTIVITY_BUDGET = 200_000
# Less latency than this is not worth the activities that simulate it.
_LEAST_LATENCY_SECONDS = 50e-6


def _sharing(options: PlanOptions) -> Sharing:
    if options.shaping in ("tc-strict", "pacing"):
        return Sharing.BULK_OES
    return Sharing.PRIORITY if options.priority and options.shaping == "tc" else Sharing.FAIR


def _profiled_store_hosts(profile: Profile, hosts: list[HostResources]) -> list[int]:
    twins = profiled_twins(profile, hosts)
    homes = [profile.placement[store.name] for store in profile.shape.tasks("store")]
    if gone := sorted({profile.hosts[home].name for home in homes if home not in twins}):
        raise InputError(
            f"The profile has parts on {', '.join(gone)}, which the hosts given do not include. "
            "Place the parts anew, or profile again on these hosts."
        )
    return [twins.index(home) for home in homes]


@dataclass(frozen=True)
class ProfiledJob:
    """A profiled job on given hosts, from which models are drawn."""

    shape: JobShape
    hops: int
    hosts: list[HostResources]
    store_hosts: Sequence[int]
    demands: Demands
    sharing: Sharing
    workload: Workload
    """As profiled. `batch_shares` and `server_shares` divide it anew; empty ones are equal."""
    speeds: np.ndarray
    pooled: np.ndarray
    remaining: np.ndarray
    epoch: EpochCosts | None
    traffic_costs: TrafficCosts
    resting: Collection[str] = ()
    batch_shares: Sequence[float] = ()
    server_shares: Sequence[float] = ()
    early_share: float = 0.0

    @classmethod
    def of(
        cls,
        profile: Profile,
        hosts: list[HostResources],
        options: PlanOptions,
        remaining: np.ndarray | None,
        store_hosts: Sequence[int] | None = None,
    ) -> "ProfiledJob":
        shape, costs = profile.shape, traffic_costs(profile)
        seconds = own_seconds(profile, costs)
        speeds = task_speeds(profile, seconds.sum(axis=1))
        shares = np.ones((len(hosts), shape.workers, shape.stores)) * (1 if remaining is None else remaining)
        return cls(
            shape,
            profile.hops,
            hosts,
            _profiled_store_hosts(profile, hosts) if store_hosts is None else store_hosts,
            profile.demands,
            _sharing(options),
            profiled_workload(profile, seconds, speeds),
            speeds_on(profile, speeds, hosts),
            ~on_gpu(profile),
            shares.reshape(len(hosts), -1),
            profile.epoch,
            costs,
            early_share=profile.early_share,
        )

    @classmethod
    def as_placed(
        cls,
        profile: Profile,
        hosts: list[HostResources],
        placement: Placement,
        options: PlanOptions,
        remaining: np.ndarray | None,
        resting: Collection[str],
        batch_shares: Sequence[float],
        server_shares: Sequence[float],
    ) -> "ProfiledJob":
        """With its stores where `placement` has them, and as many parameter servers as that names."""
        store_hosts = [placement[store.name] for store in profile.shape.tasks("store")]
        servers = len(placement) - len(profile.shape.tasks("store", "sampler", "worker"))
        job = cls.of(profile, hosts, options, remaining, store_hosts).with_servers(servers, server_shares)
        return replace(job, resting=resting, batch_shares=batch_shares)

    def capacity(self) -> Capacity:
        return Capacity(self.shape, self.hosts, self.demands, self.store_hosts)

    def model(self, iterations: int, seed: int) -> Model:
        """Draw about this many iterations, in whole rounds of turns; fewer if the job is large."""
        exchanges = 2 if self.workload.embedding_bytes.any() else 1
        per_iteration = self.shape.workers * self.shape.stores * (3 * self.hops + 2 * exchanges)
        iterations = max(min(iterations, _ACTIVITY_BUDGET // per_iteration), 1)
        # Batches that are fetched together arrive together, so a shorter stretch would not be typical.
        iterations += -iterations % (PREFETCH_BATCHES * self.shape.samplers_per_worker)
        load, servers = self.workload, self.shape.parameter_servers
        shards = np.array(self.server_shares or [1 / servers] * servers)
        load = load.with_server_shares(shards)
        if self.batch_shares:
            load = load.with_batch_shares(np.array(self.batch_shares))
        validation_batches, checkpoints = 0.0, None
        if epoch := self.epoch:
            validation_batches = (
                epoch.validation_steps * epoch.validation_batch_ratio**self.workload.work_growth
            )
            validation_batches /= epoch.iterations
            if epoch.checkpoint_bytes:
                checkpoints = Checkpoints(shards * epoch.checkpoint_bytes, epoch.iterations)
        has_latency = any(host.latency_seconds >= _LEAST_LATENCY_SECONDS for host in self.hosts)
        load = load.draw(iterations, np.random.default_rng(seed))
        return Model(
            runtime_graph(
                self.shape, self.hops, load, self.resting, has_latency, checkpoints, self.early_share
            ),
            self.hosts,
            self.capacity(),
            self.sharing,
            self.speeds,
            self.pooled,
            self.remaining,
            self.traffic_costs,
            validation_batches,
        )

    def with_servers(self, count: int, shares: Sequence[float] = ()) -> "ProfiledJob":
        first = int(task_indices(self.shape, "ps")[0])
        origins = np.minimum(np.arange(first + count), first)
        return replace(
            self,
            shape=replace(self.shape, parameter_servers=count),
            speeds=self.speeds[origins],
            pooled=self.pooled[origins],
            server_shares=shares,
        )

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
