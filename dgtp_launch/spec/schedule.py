"""The steps of a job, and how each is divided among the workers. Nothing here depends on where tasks run."""

import hashlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dgtp_launch.spec.data.dataset import Split

# Evaluation keeps no activations, so tiny training batches need not slow it down.
_LEAST_EVALUATION_BATCH = 256


class Step(NamedTuple):
    split: Split
    epoch: int
    number: int
    """Within the epoch and split."""


def even_range(total: int, shares: int, index: int) -> slice:
    """One of `shares` consecutive ranges whose lengths differ by one at most."""
    return slice(total * index // shares, total * (index + 1) // shares)


def ranges_by_share(total: int, shares: Sequence[float]) -> list[slice]:
    """Consecutive ranges whose lengths are in proportion to `shares`."""
    ends = list(itertools.accumulate(shares, initial=0.0))
    return [slice(*bounds) for bounds in itertools.pairwise(round(total * end / ends[-1]) for end in ends)]


def derive_key(*words: object) -> int:
    """63 bits that are the same for the same words on every host."""
    return int.from_bytes(hashlib.sha256(" ".join(map(str, words)).encode()).digest()[:8], "big") >> 1


@dataclass(frozen=True)
class Schedule:
    examples: dict[Split, int]
    """How many nodes, or pairs of nodes, each split has to go through."""
    global_batch: int
    shares: Sequence[float]
    """Each worker's share of a step."""
    seed: int
    validates: bool = True
    """Whether validation is done in steps, on sampled neighbours."""

    @property
    def workers(self) -> int:
        return len(self.shares)

    def steps_in(self, split: Split) -> int:
        if split != "train":
            return -(-self.examples[split] // max(self.global_batch, self.workers * _LEAST_EVALUATION_BATCH))
        whole, rest = divmod(self.examples["train"], self.global_batch)
        # Batch norm cannot train on one node, so a last node that is left over joins the step before.
        return max(1, whole + (rest > 1))

    @property
    def iterations_per_epoch(self) -> int:
        return self.steps_in("train")

    def training_steps(self, start: int, stop: int) -> Iterator[Step]:
        """The iterations from `start` up to `stop`, with validation after each that ends an epoch."""
        for iteration in range(start, stop):
            epoch, number = divmod(iteration, self.iterations_per_epoch)
            yield Step("train", epoch, number)
            if self.validates and number == self.iterations_per_epoch - 1:
                yield from self.evaluation_steps("valid", epoch)

    def evaluation_steps(self, split: Split, epoch: int) -> Iterator[Step]:
        return (Step(split, epoch, number) for number in range(self.steps_in(split)))

    def key_of(self, step: Step) -> int:
        """Decides the step's draws. All steps of an evaluation share one, so its batches do not matter."""
        return derive_key(self.seed, step.split, step.epoch, step.number if step.split == "train" else 0)

    def places(self, step: Step) -> slice:
        """Where a training step lies in its epoch's order."""
        is_last = step.number == self.iterations_per_epoch - 1
        start = step.number * self.global_batch
        return slice(start, self.examples["train"] if is_last else start + self.global_batch)

    def piece(self, size: int, worker: int) -> slice:
        """A worker's range of a training batch. Rather than a single example, it gets none."""
        shares = list(self.shares)
        while size > 1:
            ranges = ranges_by_share(size, shares)
            if not (single := [i for i, each in enumerate(ranges) if each.stop - each.start == 1]):
                break
            shares[single[-1]] = 0
        return ranges_by_share(size, shares)[worker]

    def evaluated(self, step: Step, worker: int) -> slice:
        """The examples that a worker evaluates in a step. They ascend by part, so most lie in one."""
        own = ranges_by_share(self.examples[step.split], self.shares)[worker]
        part = even_range(own.stop - own.start, self.steps_in(step.split), step.number)
        return slice(own.start + part.start, own.start + part.stop)
