"""Which nodes each worker sees in each step. Nothing here depends on where tasks run."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from dgtp_launch.spec.dataset import Split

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


def derive_seed(*key: object) -> int:
    """A 31-bit seed, as DGL needs, that is the same for the same key on every host."""
    return int.from_bytes(hashlib.sha256(" ".join(map(str, key)).encode()).digest()[:4], "big") >> 1


@dataclass(frozen=True)
class Schedule:
    split_sizes: dict[Split, int]
    workers: int
    batch_size: int
    seed: int
    train_nodes: Literal["local", "random"]

    def nodes_per_batch(self, split: Split) -> int:
        return self.batch_size if split == "train" else max(self.batch_size, _LEAST_EVALUATION_BATCH)

    def steps_in(self, split: Split) -> int:
        return -(-self.split_sizes[split] // (self.workers * self.nodes_per_batch(split)))

    @property
    def iterations_per_epoch(self) -> int:
        return self.steps_in("train")

    def training_steps(self, start: int, stop: int) -> Iterator[Step]:
        """The iterations from `start` up to `stop`, with validation after each that ends an epoch."""
        for iteration in range(start, stop):
            epoch, number = divmod(iteration, self.iterations_per_epoch)
            yield Step("train", epoch, number)
            if number == self.iterations_per_epoch - 1:
                yield from self.evaluation_steps("valid", epoch)

    def evaluation_steps(self, split: Split, epoch: int) -> Iterator[Step]:
        return (Step(split, epoch, number) for number in range(self.steps_in(split)))

    def share(self, split: Split, epoch: int, worker: int) -> np.ndarray:
        """Positions in the split's id list, in the order in which this worker takes them.

        Ids ascend by partition, so a consecutive share lies mostly in one.
        """
        size = self.split_sizes[split]
        own = even_range(size, self.workers, worker)
        if split != "train":
            return np.arange(own.start, own.stop)
        if self.train_nodes == "random":
            return np.random.RandomState(derive_seed(self.seed, epoch)).permutation(size)[own]
        shuffler = np.random.RandomState(derive_seed(self.seed, epoch, worker))
        return own.start + shuffler.permutation(own.stop - own.start)

    def batch(self, step: Step, share: np.ndarray) -> np.ndarray:
        """The part of `share` for this step, ascending. It is empty when the share has run out."""
        size = self.nodes_per_batch(step.split)
        return np.sort(share[step.number * size : (step.number + 1) * size])
