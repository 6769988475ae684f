"""What an iteration might cost, before any has been profiled. It must not import numba."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dgtp_launch.planner.capacity import RESOURCES, Capacity, task_indices

# Only the order of magnitude matters: a guess must show a large gain before it is followed.
_OPERATIONS_PER_CORE_SECOND = 50e9
_OPERATIONS_PER_GPU_SECOND = 5e12
# Forward and backward, per parameter and row.
_OPERATIONS_PER_PARAMETER = 6
_PARAMETER_BYTES = 4
# A worker and its samplers: their processes, and copies of the model and of a batch.
_TEAM_BYTES, _MODEL_COPIES, _BATCH_COPIES = 768 << 20, 4, 6
_MEMORY, _GPUS = RESOURCES.index("memory"), RESOURCES.index("GPUs")


class Guess(NamedTuple):
    """Per worker and iteration."""

    model_bytes: float
    operations: float
    batch_bytes: float
    fetched_share: float
    embedding_bytes: float

    @classmethod
    def of(
        cls,
        model_bytes: int,
        batch_size: int,
        fanout: Sequence[int],
        nodes: int,
        edges: int,
        row_bytes: float,
        fetched_share: float = 1.0,
        learned_row_bytes: float = 0.0,
    ) -> "Guess":
        """`fanout` has the input layer first. `fetched_share` is the part of the rows that caches miss.

        `learned_row_bytes` is the mean over all nodes, also those that have no learned embedding.
        """
        degree, frontiers = edges / nodes, [float(batch_size)]
        for most in reversed(fanout):
            drawn = frontiers[-1] * (1 + (degree if most < 0 else min(most, degree)))
            frontiers.append(nodes * -math.expm1(-drawn / nodes))
        per_layer = model_bytes / _PARAMETER_BYTES / len(fanout)
        operations = _OPERATIONS_PER_PARAMETER * per_layer * sum(frontiers[:-1])
        rows = frontiers[-1]
        return cls(model_bytes, operations, rows * row_bytes, fetched_share, rows * learned_row_bytes)

    def seconds(self, capacity: Capacity, host_of: np.ndarray) -> float:
        """The slowest step and the exchange of weights after it, or else the busiest link."""
        shape, hosts = capacity.shape, capacity.hosts
        workers, servers, stores = (
            np.bincount(host_of[task_indices(shape, role)], minlength=len(hosts))
            for role in ("worker", "ps", "store")
        )
        rates = np.array([(host.out_bytes_per_second, host.in_bytes_per_second) for host in hosts]).T
        shard, graph = servers / shape.parameter_servers, stores / shape.stores
        gradients = self.model_bytes * np.array([workers * (1 - shard), (shape.workers - workers) * shard])
        from_stores = np.array([(shape.workers - workers) * graph, workers * (1 - graph)])
        gradients += self.embedding_bytes * from_stores[::-1]
        parameters = gradients[::-1]
        rows = from_stores * self.batch_bytes * self.fetched_share
        exchange = (gradients / rates).max() + (parameters / rates).max()
        busiest_link = ((gradients + parameters + rows) / rates).max()
        return float(max(self._step_seconds(capacity, workers) + exchange, busiest_link))

    def crowds_memory(self, capacity: Capacity, host_of: np.ndarray, usual: np.ndarray) -> bool:
        """Whether a host that has more workers than in `usual` might have no memory for them."""
        indices, hosts = task_indices(capacity.shape, "worker"), len(capacity.hosts)
        workers, before = (np.bincount(each[indices], minlength=hosts) for each in (host_of, usual))
        input_bytes = self.batch_bytes + self.embedding_bytes
        team_bytes = _TEAM_BYTES + _MODEL_COPIES * self.model_bytes + _BATCH_COPIES * input_bytes
        return bool(
            ((workers > before) & (workers * team_bytes > capacity.beside_stores()[:, _MEMORY])).any()
        )

    def _step_seconds(self, capacity: Capacity, workers: np.ndarray) -> float:
        if capacity.need_of["worker"][_GPUS]:
            return self.operations / _OPERATIONS_PER_GPU_SECOND
        per_core = [count / host.cpus for count, host in zip(workers, capacity.hosts, strict=True)]
        for machine, cpus in {(host.machine, host.machine_cpus) for host in capacity.hosts}:
            if machine and cpus:
                per_core.append(workers[[host.machine == machine for host in capacity.hosts]].sum() / cpus)
        return max(per_core) * self.operations / _OPERATIONS_PER_CORE_SECOND
