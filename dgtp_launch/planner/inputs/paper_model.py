"""The paper's model, for scenarios: every sampler works in every iteration, and stores run ahead freely."""

from dataclasses import dataclass

import numpy as np

from dgtp_launch.planner.capacity import Capacity, task_indices
from dgtp_launch.planner.search.ifs import pack
from dgtp_launch.planner.search.shortage import refusal
from dgtp_launch.planner.simulator.graph import Exchange, FlowGraph, GraphBuilder
from dgtp_launch.planner.simulator.model import Model, Sharing
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.planning.resources import HostResources
from dgtp_launch.spec.planning.scenario import RandomHosts, Scenario, ScenarioHost
from dgtp_launch.spec.shape import JobShape

_CLUSTER_DRAWS = 2000


def paper_graph(
    shape: JobShape, seconds: np.ndarray, sampled_bytes: np.ndarray, model_bytes: float
) -> FlowGraph:
    """`seconds` is [task] and `sampled_bytes` is [sampler, store, iteration]."""
    iterations = sampled_bytes.shape[-1]
    builder = GraphBuilder(shape, iterations)
    stores, samplers, workers = (task_indices(shape, role) for role in ("store", "sampler", "worker"))
    serving, sampling, training = (
        builder.work(tasks, seconds[tasks, None]) for tasks in (stores, samplers, workers)
    )
    features = builder.transfer("features", stores, samplers[:, None], sampled_bytes)
    batches = builder.transfer(
        "batch", samplers, workers.repeat(shape.samplers_per_worker), sampled_bytes.sum(axis=1)
    )
    builder.chain(serving, features, sampling[:, None])
    builder.chain(sampling, batches, training.repeat(shape.samplers_per_worker))
    gradient_bytes = np.full(iterations, model_bytes / shape.parameter_servers)
    # The makespan ends with the last update, so the last parameters are never sent.
    parameter_bytes = gradient_bytes * (np.arange(iterations) < iterations - 1)
    server_seconds = seconds[task_indices(shape, "ps"), None]
    return builder.finish(training, Exchange(server_seconds, gradient_bytes, parameter_bytes), warm_up=0)


@dataclass(frozen=True)
class ScenarioJob:
    """A scenario with its hosts settled, from which models are drawn."""

    scenario: Scenario
    hosts: list[HostResources]
    host_speeds: list[float]

    @classmethod
    def of(cls, scenario: Scenario) -> "ScenarioJob":
        if scenario.random_hosts:
            hosts = _drawn_hosts(scenario, scenario.random_hosts)
            return cls(scenario, hosts, [1.0] * len(hosts))
        listed = [(host, copy) for host in scenario.hosts for copy in range(host.count)]
        hosts = [_resources(host, copy, index) for index, (host, copy) in enumerate(listed)]
        return cls(scenario, hosts, [host.speed for host, _ in listed])

    def task_seconds(self) -> np.ndarray:
        return np.array([getattr(self.scenario, task.role).seconds for task in self.scenario.shape.tasks()])

    def sampled_bytes(self, iterations: int, seed: int) -> np.ndarray:
        """[sampler, store, iteration]"""
        shape, traffic = self.scenario.shape, self.scenario.traffic
        homes = [shape.home_of(shape.worker_of(sampler)) for sampler in shape.tasks("sampler")]
        shares = (1 - traffic.locality) / shape.stores + traffic.locality * np.eye(shape.stores)[homes]
        draws = np.random.default_rng(seed).random((*shares.shape, iterations))
        peak = traffic.peak_to_mean
        # Both have mean 1 and maximum `peak`. An even spread would go below zero beyond a peak of 2.
        factors = 1 + (peak - 1) * (2 * draws - 1) if peak <= 2 else peak * draws ** (peak - 1)
        return traffic.sampled * shares[:, :, None] * factors

    def model(self, iterations: int, seed: int) -> Model:
        shape, seconds = self.scenario.shape, self.task_seconds()
        return Model(
            paper_graph(shape, seconds, self.sampled_bytes(iterations, seed), self.scenario.traffic.model),
            self.hosts,
            Capacity(shape, self.hosts, self.scenario.demands),
            Sharing.OES,
            speeds=np.tile(self.host_speeds, (len(seconds), 1)),
            pooled=np.zeros(len(seconds), bool),
            remaining=np.ones((shape.stores, 1)),
        )


def _resources(host: ScenarioHost, copy: int, index: int) -> HostResources:
    name = f"{host.name}-{copy}" if host.name and host.count > 1 else host.name
    return HostResources(
        name=name or f"host-{index}",
        cpus=host.cpus,
        memory_bytes=host.mem,
        gpus=host.gpus,
        slots=host.slots,
        in_bytes_per_second=host.bw_in or host.bw,
        out_bytes_per_second=host.bw_out or host.bw,
    )


def _drawn_hosts(scenario: Scenario, ranges: RandomHosts) -> list[HostResources]:
    rng = np.random.default_rng([scenario.seed, ranges.count])

    def hosts_with(draws: np.ndarray) -> list[HostResources]:
        ends = np.array([ranges.cpus, ranges.mem, ranges.gpus, (0, len(ranges.bw) - 1)], float)
        picks = np.minimum(np.floor(ends[:, 0] + draws * (ends[:, 1] - ends[:, 0] + 1)), ends[:, 1])
        return [
            HostResources(
                name=f"host-{index}",
                cpus=cpus,
                memory_bytes=int(memory),
                gpus=int(gpus),
                in_bytes_per_second=ranges.bw[int(link)],
                out_bytes_per_second=ranges.bw[int(link)],
            )
            for index, (cpus, memory, gpus, link) in enumerate(picks.tolist())
        ]

    largest = Capacity(scenario.shape, hosts_with(np.ones((ranges.count, 4))), scenario.demands)
    if pack(largest, largest.beside_stores()) is None:
        raise InputError(f"random_hosts is too small even at the top of every range. {refusal(largest)}")
    needed = largest.needs.sum(axis=0)
    for _ in range(_CLUSTER_DRAWS):
        hosts = hosts_with(rng.random((ranges.count, 4)))
        capacity = Capacity(scenario.shape, hosts, scenario.demands)
        if (needed <= capacity.offered.sum(axis=0)).all() and pack(
            capacity, capacity.beside_stores()
        ) is not None:
            return hosts
    raise InputError(
        f"The job fits none of {_CLUSTER_DRAWS:,} clusters drawn from random_hosts. "
        "Raise the low ends of its ranges or its count, or use fewer workers."
    )
