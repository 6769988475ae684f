"""What fits where: demands and capacities as arrays, with tasks in the order of `JobShape.tasks()`."""

from collections.abc import Sequence

import numpy as np

from dgtp_launch.spec.planning.resources import Demand, Demands, HostResources
from dgtp_launch.spec.shape import ROLES, JobShape, Placement, Role

RESOURCES = ("CPU cores", "memory", "GPUs", "worker slots")
# Fractions of a core do not add up exactly.
ROUNDING = 1e-9


def task_indices(shape: JobShape, role: Role) -> np.ndarray:
    first = sum(shape.count(earlier) for earlier in ROLES[: ROLES.index(role)])
    return np.arange(first, first + shape.count(role))


def teams(shape: JobShape) -> np.ndarray:
    """One row per worker: the worker, then its samplers."""
    samplers = task_indices(shape, "sampler").reshape(shape.workers, -1)
    return np.column_stack([task_indices(shape, "worker"), samplers])


def to_placement(shape: JobShape, host_of: np.ndarray) -> Placement:
    return {task.name: int(host) for task, host in zip(shape.tasks(), host_of, strict=True)}


def to_array(shape: JobShape, placement: Placement) -> np.ndarray:
    return np.array([placement[task.name] for task in shape.tasks()], dtype=np.int64)


def how_many_fit(free: np.ndarray, need: np.ndarray, most: int) -> np.ndarray:
    """How many tasks, up to `most`, fit into each row of `free`; negative where a row is overdrawn."""
    needed = need > 0
    counts = np.floor(free[..., needed] / need[needed] + ROUNDING).min(axis=-1, initial=most)
    return np.where((free >= -ROUNDING).all(axis=-1), counts.clip(0), -1).astype(np.int64)


class Capacity:
    """The paper's C as `offered[host, resource]`, and its w as `needs[task, resource]`."""

    def __init__(
        self,
        shape: JobShape,
        hosts: list[HostResources],
        demands: Demands,
        store_hosts: Sequence[int] | None = None,
    ) -> None:
        """Stores stay on `store_hosts`. By default they go round the hosts: store i on host i."""
        self.shape = shape
        self.hosts = hosts
        self.store_hosts = np.array(
            np.arange(shape.stores) % len(hosts) if store_hosts is None else store_hosts, np.int64
        )
        self.offered = np.array(
            [
                (host.cpus, host.memory_bytes, host.gpus, shape.workers if host.slots is None else host.slots)
                for host in hosts
            ],
            dtype=float,
        )
        self.need_of: dict[Role, np.ndarray] = {}
        for role in ROLES:
            demand = demands.get(role, Demand())
            self.need_of[role] = np.array(
                [0 if demand.elastic else demand.cpus, demand.memory_bytes, demand.gpus, role == "worker"],
                float,
            )
        self.needs = np.array([self.need_of[task.role] for task in shape.tasks()])

    def beside_stores(self) -> np.ndarray:
        stores = np.bincount(self.store_hosts, minlength=len(self.hosts))
        return self.offered - stores[:, None] * self.need_of["store"]
