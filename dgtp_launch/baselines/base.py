"""What a baseline is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgtp_launch.baselines.samples import Sample
from dgtp_launch.learning.objectives import Objective
from dgtp_launch.spec.files.units import format_size


class Skipped(Exception):
    """A baseline does not apply, or would cost too much. The message completes "Left out: "."""


@dataclass
class Allowance:
    """What one baseline may use.

    Work is counted at nominal rates and not by a clock, so that a busy machine gives the same scores.
    """

    seconds: float
    memory_bytes: float

    def covers(self, seconds: float = 0, memory_bytes: float = 0) -> bool:
        return seconds <= self.seconds and memory_bytes <= self.memory_bytes

    def spend(self, seconds: float = 0, memory_bytes: float = 0) -> None:
        """Time is used up. Memory is only checked, since it is given back."""
        if memory_bytes > self.memory_bytes:
            raise Skipped(f"it needs {format_size(memory_bytes)}, more than --memory leaves for it")
        if seconds > self.seconds:
            raise Skipped("on this graph it would take more than a small share of the run's time")
        self.seconds -= seconds


class Question(NamedTuple):
    objective: Objective
    """The run's own, from which a baseline takes the graph and the training examples."""
    judged: Sample
    """What to answer. Its labels are not for the baseline to see."""
    tuning: Sample
    """Of the validation split. It may be empty."""
    allowance: Allowance

    def best(self, results: list[np.ndarray], default: int) -> int:
        """Which of several settings' results on `tuning` score best. The first among equals."""
        scores = np.array([self.tuning.score(each) for each in results])
        gains = [self.objective.metric.gain(score, 0) for score in scores]
        return default if np.isnan(scores).all() else int(np.nanargmax(gains))


class Answer(NamedTuple):
    results: np.ndarray
    """In the form of the model's own, so that the objective scores them."""
    note: str = ""
    """A sentence on any corner that was cut."""


class Baseline(NamedTuple):
    name: str
    answer: Callable[[Question], Answer]
    advice: str
    """What to try if the model does not beat it."""
