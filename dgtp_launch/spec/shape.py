"""The tasks of a job and the flows between them."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, NamedTuple, cast

Role = Literal["store", "sampler", "worker", "ps", "predictor"]
# Those that train, and that the planner places. A predictor runs beside its part's store.
ROLES: tuple[Role, ...] = ("store", "sampler", "worker", "ps")

# requests: node ids, sampler to store. neighbours and features: store to sampler.
# batch: sampler to worker. gradients: worker to parameter server. parameters: back again.
# embeddings: learned rows, store to worker. embedding_gradients: back again, with the next batch's ids.
FlowKind = Literal[
    "requests",
    "neighbours",
    "features",
    "batch",
    "gradients",
    "parameters",
    "embeddings",
    "embedding_gradients",
]

# Task name to the index of its host.
Placement = dict[str, int]

# A sampler starts a batch only when its worker has finished the one this many of its turns before.
PREFETCH_BATCHES = 2


class Task(NamedTuple):
    role: Role
    number: int

    @property
    def name(self) -> str:
        return f"{self.role}-{self.number}"

    @classmethod
    def named(cls, name: str) -> "Task":
        role, _, number = name.rpartition("-")
        return cls(cast(Role, role), int(number))


@dataclass(frozen=True)
class JobShape:
    stores: int
    workers: int
    samplers_per_worker: int
    parameter_servers: int

    def count(self, role: Role) -> int:
        return {
            "store": self.stores,
            "sampler": self.workers * self.samplers_per_worker,
            "worker": self.workers,
            "ps": self.parameter_servers,
            "predictor": self.stores,
        }[role]

    def tasks(self, *roles: Role) -> list[Task]:
        """The tasks of the given roles, or all that train."""
        return [Task(role, number) for role in roles or ROLES for number in range(self.count(role))]

    def worker_of(self, sampler: Task) -> Task:
        return Task("worker", sampler.number // self.samplers_per_worker)

    def samplers_of(self, worker: Task) -> list[Task]:
        first = worker.number * self.samplers_per_worker
        return [Task("sampler", first + turn) for turn in range(self.samplers_per_worker)]

    def working_samplers(self, worker: Task, resting: Collection[str]) -> list[Task]:
        return [sampler for sampler in self.samplers_of(worker) if sampler.name not in resting]

    def home_of(self, worker: Task) -> int:
        """The partition that holds the middle of this worker's share of the training nodes."""
        return (2 * worker.number + 1) * self.stores // (2 * self.workers)
