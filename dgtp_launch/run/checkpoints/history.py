"""A checkpoint's history says how far training has come, and under which batches."""

import hashlib

from pydantic import AliasChoices, Field

from dgtp_launch.learning.metrics import Metric
from dgtp_launch.spec.files.stored import Stored
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.leg import FormerOrder
from dgtp_launch.spec.model import TensorInfo


class History(Stored):
    """How far training has come."""

    version: int = 3
    batches: str
    """A digest of what decides the batches. Under another, the open epoch starts again."""
    feature_width: int
    classes: int
    tensors: list[TensorInfo] = []
    """The trained ones lie in each vector of the state in this order."""
    former_order: FormerOrder | None = None
    step: int = 0
    """Iterations done in the open epoch."""
    updates: int = 0
    epoch_losses: list[float] = []
    valid_scores: list[float | None] = Field(
        [], validation_alias=AliasChoices("valid_scores", "valid_accuracies")
    )
    open_loss_sum: float = 0.0
    open_examples: int = Field(0, validation_alias=AliasChoices("open_examples", "open_nodes"))
    best_epoch: int | None = None
    epoch_seconds: list[float] = []
    """When each epoch's validation ended, on the run's clock."""
    seconds: float = 0.0

    @property
    def epochs_done(self) -> int:
        return len(self.epoch_losses)

    def epoch_reaching(self, target: float | None, metric: Metric) -> int | None:
        scores = enumerate(self.valid_scores)
        return next(
            (i for i, got in scores if target and got is not None and metric.gain(got, target) >= 0), None
        )

    def epochs_without_gain(self) -> int:
        """Since the first epoch that scored as the best one does."""
        if self.best_epoch is None or (best := self.valid_scores[self.best_epoch]) is None:
            return 0
        return self.epochs_done - 1 - self.valid_scores.index(best)


def batches_digest(*deciders: object) -> str:
    return hashlib.sha256(repr(deciders).encode()).hexdigest()[:16]


def batches_of_format_1(partition_digest: str, job: Job) -> str:
    return batches_digest(partition_digest, job.workers, job.batch_size, job.seed, job.train_nodes)
