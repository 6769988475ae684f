"""A leg: one stretch of a job under one placement. Every task gets the same description of it."""

from collections.abc import Iterator
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from pydantic import BaseModel

from dgtp_launch.spec.job import Job
from dgtp_launch.spec.partition import Partition
from dgtp_launch.spec.schedule import Schedule, Step
from dgtp_launch.spec.shape import FlowKind, JobShape, Placement, Task

Purpose = Literal["sampling", "features", "batch", "sync"]

# What each connection carries from its first task to its second, and back.
_CARRIES: dict[Purpose, tuple[FlowKind, FlowKind]] = {
    "sampling": ("requests", "neighbours"),
    "features": ("requests", "features"),
    "batch": ("batch", "requests"),
    "sync": ("gradients", "parameters"),
}
EVALUATION = -1
"""Stands for the iteration number in validation and test steps."""


class Pair(NamedTuple):
    """Two tasks and the connection between them."""

    id: int
    purpose: Purpose
    tasks: tuple[str, str]

    def peer_of(self, task: str) -> str:
        return self.tasks[1 - self.tasks.index(task)]

    def kind_from(self, task: str) -> FlowKind:
        return _CARRIES[self.purpose][self.tasks.index(task)]


class Span(NamedTuple):
    """A piece of work or a transfer, on its host's clock until the launcher aligns it."""

    task: str
    kind: str
    iteration: int
    start: float
    end: float
    cpu_seconds: float = 0.0
    source: str | None = None
    """For a transfer to `task`: the sender."""
    size_bytes: int = 0


def schedule_for(job: Job, partition: Partition, workers: int) -> Schedule:
    return Schedule(partition.split_sizes, workers * job.batch_size, [1] * workers, job.seed)


class Leg(BaseModel):
    job: Job
    model_source: str | None
    partition: Partition
    shape: JobShape
    placement: Placement
    resting: list[str]
    start: int
    stop: int
    """Training iterations, counted from the start of the job."""
    is_test: bool
    resumed: bool
    """Whether the parameter servers get their state from a checkpoint."""
    traced_iterations: int
    """Spans are recorded for this many iterations from `start`."""
    addresses: list[str]
    threads: dict[str, int]
    gpus: dict[str, int]
    """The GPU of each worker that has one."""
    reports_flows: bool
    """Whether some host's rates follow the flows' starts and ends."""
    compressed_share: float | None
    """What compression leaves of feature rows' bytes between hosts. None where they are not compressed."""
    token: str

    @cached_property
    def schedule(self) -> Schedule:
        return schedule_for(self.job, self.partition, self.shape.workers)

    def steps(self) -> Iterator[Step]:
        if not self.is_test:
            return self.schedule.training_steps(self.start, self.stop)
        return iter(()) if self.job.skip_test else self.schedule.evaluation_steps("test", 0)

    def iteration_of(self, step: Step) -> int:
        if step.split != "train":
            return EVALUATION
        return step.epoch * self.schedule.iterations_per_epoch + step.number

    def turn_of(self, step: Step, samplers: int) -> int:
        """Which of a worker's working samplers builds this step's batch."""
        count = self.iteration_of(step) - self.start if step.split == "train" else step.number
        return count % samplers

    def is_traced(self, iteration: int) -> bool:
        return self.start <= iteration < self.start + self.traced_iterations

    @cached_property
    def pairs(self) -> list[Pair]:
        """Sampling has its own connection, so that it never queues behind features."""
        found: list[tuple[Purpose, Task, Task]] = []
        for sampler in self.shape.tasks("sampler"):
            for store in self.shape.tasks("store"):
                found.append(("sampling", sampler, store))
                if self.placement[sampler.name] != store.number:  # else it maps the rows itself
                    found.append(("features", sampler, store))
            found.append(("batch", sampler, self.shape.worker_of(sampler)))
        for worker in self.shape.tasks("worker"):
            found += [("sync", worker, server) for server in self.shape.tasks("ps")]
        return [Pair(index, purpose, (a.name, b.name)) for index, (purpose, a, b) in enumerate(found)]

    def pairs_of(self, task: str) -> list[Pair]:
        return [pair for pair in self.pairs if task in pair.tasks]

    def is_local(self, pair: Pair) -> bool:
        return self.placement[pair.tasks[0]] == self.placement[pair.tasks[1]]

    def tasks_on(self, host: int) -> list[str]:
        return [task for task, its_host in self.placement.items() if its_host == host]


def row_dtype(job: Job, partition: Partition) -> np.dtype:
    """The type of features outside the store. Local rows are rounded too, so that placement cannot matter."""
    stored = np.dtype(partition.feature_dtype)
    return np.dtype(np.float16) if job.wire_dtype == "float16" and stored.itemsize > 2 else stored
