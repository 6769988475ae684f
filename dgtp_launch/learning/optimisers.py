"""torch's optimisers with their defaults, on one shard of the parameters.

torch's own classes import its compiler, which takes seconds at every start of a parameter server.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.state import PARAMETERS


class Optimiser(ABC):
    state_names: ClassVar[tuple[str, ...]] = ()
    """Its vectors beside the parameters. They start at zero, and are checkpointed under these names."""

    def __init__(self, weight_decay: float) -> None:
        self._weight_decay = weight_decay

    @abstractmethod
    def step(self, state: Arrays, gradient: np.ndarray, learning_rate: float, update: int) -> None:
        """Change `state` in place. `update` counts from 1."""

    def _with_decay(self, state: Arrays, gradient: np.ndarray) -> np.ndarray:
        return gradient + self._weight_decay * state[PARAMETERS] if self._weight_decay else gradient


class Sgd(Optimiser):
    def step(self, state: Arrays, gradient: np.ndarray, learning_rate: float, update: int) -> None:
        state[PARAMETERS] -= learning_rate * self._with_decay(state, gradient)


class Adam(Optimiser):
    state_names = ("first_moment", "second_moment")
    FIRST_DECAY, SECOND_DECAY, EPSILON = 0.9, 0.999, 1e-8

    def step(self, state: Arrays, gradient: np.ndarray, learning_rate: float, update: int) -> None:
        gradient, first, second = (
            self._with_decay(state, gradient),
            *(state[name] for name in self.state_names),
        )
        first += (1 - self.FIRST_DECAY) * (gradient - first)
        second += (1 - self.SECOND_DECAY) * (gradient * gradient - second)
        scale = np.sqrt(second) / math.sqrt(1 - self.SECOND_DECAY**update) + self.EPSILON
        state[PARAMETERS] -= learning_rate / (1 - self.FIRST_DECAY**update) * first / scale


class AdamW(Adam):
    def step(self, state: Arrays, gradient: np.ndarray, learning_rate: float, update: int) -> None:
        state[PARAMETERS] *= 1 - learning_rate * self._weight_decay
        Adam(0).step(state, gradient, learning_rate, update)


OPTIMISERS: dict[str, type[Optimiser]] = {"adam": Adam, "adamw": AdamW, "sgd": Sgd}
_ADAMW_DECAY = 0.01


def optimiser_for(job: Job) -> Optimiser:
    usual = _ADAMW_DECAY if job.optimizer == "adamw" else 0.0
    return OPTIMISERS[job.optimizer](usual if job.weight_decay is None else job.weight_decay)


def learning_rate_at(
    job: Job, iteration: int, iterations_per_epoch: int, first: float | None = None
) -> float:
    """`first` takes the place of the job's own."""
    if job.lr_schedule == "constant":
        return first or job.lr
    return (first or job.lr) * (1 + math.cos(math.pi * iteration / (job.epochs * iterations_per_epoch))) / 2
