"""Everything but the placement that decides how long an iteration takes."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from dgtp_launch.planner.capacity import Capacity
from dgtp_launch.planner.simulator.graph import FlowGraph
from dgtp_launch.spec.planning.resources import HostResources


class Sharing(IntEnum):
    """How flows share a link."""

    OES = 0
    """Every flow gets its OES rate, as in Algorithm 1."""
    BULK_OES = 1
    """All flows but sampling's small messages are held to OES rates."""
    FAIR = 2
    """Max-min fair."""
    PRIORITY = 3
    """Max-min fair, but features and batches get only what the rest leaves."""


class TrafficCosts(NamedTuple):
    """The CPU time that each end pays for a message between hosts, and for each of its bytes."""

    message_seconds: float
    byte_seconds: float
    compression_seconds: Mapping[str, float]
    """What a byte costs more, by the kind of flow."""

    def byte_seconds_of(self, kind: str) -> float:
        return self.byte_seconds + self.compression_seconds.get(kind, 0)


FREE_TRAFFIC = TrafficCosts(0, 0, {})


@dataclass(frozen=True)
class Model:
    graph: FlowGraph
    hosts: list[HostResources]
    capacity: Capacity
    sharing: Sharing
    speeds: np.ndarray
    """[task, host]: a task's time on a host is its work divided by this."""
    pooled: np.ndarray
    """[task]: whether it competes for its host's cores. If not, it has a core or a GPU of its own."""
    remaining: np.ndarray
    """[host, cache slot]: the share of a cacheable transfer that a sampler on that host still needs."""
    traffic_costs: TrafficCosts = FREE_TRAFFIC
    validation_batches: float = 0.0
    """Validation's work per training iteration, in training batches."""

    def latencies(self) -> np.ndarray:
        return np.array([host.latency_seconds for host in self.hosts], float)

    def launcher(self) -> int:
        """The host that runs the launcher, or -1."""
        return next((index for index, host in enumerate(self.hosts) if host.runs_launcher), -1)

    def machines(self) -> np.ndarray:
        """For each host, the first host that is on the same machine."""
        first: dict[str | int, int] = {}
        return np.array(
            [first.setdefault(host.machine or index, index) for index, host in enumerate(self.hosts)]
        )

    def supplies(self) -> np.ndarray:
        """[row, host]: payload bytes per second out and in, the host's cores, and its machine's cores."""
        return np.array(
            [
                [host.out_bytes_per_second * host.payload_share for host in self.hosts],
                [host.in_bytes_per_second * host.payload_share for host in self.hosts],
                [host.cpus for host in self.hosts],
                [(host.machine and host.machine_cpus) or host.cpus for host in self.hosts],
            ],
            dtype=float,
        )


# The rows of `Model.supplies()`.
OUT, IN, HOST_CORES, MACHINE_CORES = range(4)
