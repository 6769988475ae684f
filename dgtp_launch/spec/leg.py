"""A leg: one stretch of a job under one placement. Every task gets the same description of it."""

from collections.abc import Iterator
from functools import cached_property
from typing import Literal, NamedTuple

from pydantic import BaseModel, Field

from dgtp_launch.spec.data.dataset import Split
from dgtp_launch.spec.data.holders import Holders
from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.data.training_data import TrainingData
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.model import ModelSpec, ModelTraits
from dgtp_launch.spec.pairs import Pair, pairs_among
from dgtp_launch.spec.rows import ColumnScales, RowFormat
from dgtp_launch.spec.schedule import Schedule, Step, ranges_by_share
from dgtp_launch.spec.shape import JobShape, Placement

EVALUATION = -1
"""Stands for the iteration number in whatever is not training."""

InferenceMethod = Literal["layers", "whole", "sampled"]
"""How predictors get their outputs: layer by layer, from the whole graph at once, or from samples."""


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


class FormerOrder(BaseModel, frozen=True):
    """An epoch that a checkpoint of format 1 left open, and what decided its batches."""

    epoch: int
    workers: int
    train_nodes: Literal["local", "random"]


class Leg(BaseModel):
    job: Job
    model: ModelSpec
    traits: ModelTraits
    data: TrainingData
    partition: Partition
    files: dict[str, str]
    """The SHA-256 under which each array is staged."""
    holders: dict[Split, Holders]
    """For each split that has examples."""
    shape: JobShape
    schedule: Schedule
    placement: Placement
    """Only these tasks take part."""
    resting: list[str]
    server_shares: list[float]
    addresses: list[str]
    threads: dict[str, int]
    gpus: dict[str, int]
    """The GPU of each task that has one."""
    compressed_share: float | None
    """What compression leaves of feature rows' bytes between hosts. None where they are not compressed."""
    column_scales: list[ColumnScales] = []
    """For each node type, if feature rows are quantised."""
    token: str = Field(repr=False)
    inference: InferenceMethod | None = None
    """None where there are no predictors."""
    predictor_bytes: dict[str, int] = {}
    """Each predictor's share of its host's memory."""
    start: int = 0
    stop: int = 0
    """Training iterations, counted from the start of the job."""
    halt: int | None = None
    """After this many iterations a snapshot is kept, and training waits unless it was told to go on."""
    test_steps: bool = False
    """Whether the workers go through the test split, in place of training."""
    resumed: bool = True
    """Whether the parameter servers get their state from a checkpoint."""
    former_order: FormerOrder | None = None
    traced_iterations: int = 0
    """Spans are recorded for this many iterations from `start`."""
    longest_step_seconds: float | None = None
    """In the legs before this one."""

    def steps(self) -> Iterator[Step]:
        if self.test_steps:
            return self.schedule.evaluation_steps("test", 0)
        return self.schedule.training_steps(self.start, self.stop)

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
    def rows(self) -> RowFormat:
        return RowFormat.of(self.job, self.partition)

    @cached_property
    def summed_types(self) -> list[int]:
        """The node types whose rows stores may add up. Such a row is all features, or all learned."""
        if self.job.sums == "off" or not self.traits.summands or self.partition.types.timeline:
            return []
        # A sum of narrower rows would need a wider type to stay exact.
        sums_features = self.partition.feature_dtype == "float32" and self.job.wire_dtype != "float16"
        widths = zip(self.partition.types.feature_widths, self.model.learned_widths, strict=True)
        return [
            node_type
            for node_type, (features, learned) in enumerate(widths)
            if (not features and self.traits.summands == "plain" if learned else sums_features)
        ]

    @cached_property
    def shards(self) -> list[slice]:
        """Each parameter server's range of the parameters."""
        return ranges_by_share(self.traits.parameter_count, self.server_shares)

    @cached_property
    def pairs(self) -> list[Pair]:
        working = {task: host for task, host in self.placement.items() if task not in self.resting}
        return pairs_among(self.shape, working, self.inference != "layers", self.model.embedding_width > 0)

    def pairs_of(self, task: str) -> list[Pair]:
        return [pair for pair in self.pairs if task in pair.tasks]

    def is_local(self, pair: Pair) -> bool:
        return self.placement[pair.tasks[0]] == self.placement[pair.tasks[1]]

    def tasks_on(self, host: int) -> list[str]:
        return [task for task, its_host in self.placement.items() if its_host == host]
