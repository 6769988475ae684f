"""A plan under consideration, and when one is clearly better than another."""

from dataclasses import dataclass, replace

import numpy as np

from dgtp_launch.planner.inputs.runtime_model import ProfiledJob
from dgtp_launch.planner.jit import clock
from dgtp_launch.planner.simulator.evaluator import Evaluator

PREDICTION_ITERATIONS = 96
SEARCH_ITERATIONS = 12
# A move takes a gain of this share, and of two standard errors over several fresh draws.
LEAST_GAIN = 0.01
_CHECK_DRAWS = 4


@dataclass(frozen=True)
class Candidate:
    """A job, which says who rests and what each share is, and the hosts of its tasks."""

    job: ProfiledJob
    host_of: np.ndarray
    evaluator: Evaluator
    seed: int

    @classmethod
    def of(cls, job: ProfiledJob, host_of: np.ndarray, seed: int) -> "Candidate":
        return cls(job, host_of, Evaluator(job.model(PREDICTION_ITERATIONS, seed)), seed)

    @property
    def cost(self) -> float:
        return self.evaluator.cost(self.host_of)

    def moved(self, host_of: np.ndarray) -> "Candidate":
        return replace(self, host_of=host_of)

    def gains_over(self, other: "Candidate", share: float) -> bool:
        return self.cost < other.cost * (1 - share)

    def is_clearly_improved_by(self, host_of: np.ndarray, deadline: float) -> bool:
        """Checked on fresh draws, since a search favours whatever its own draws flatter."""
        evaluator, moved = self.evaluator, self.moved(host_of)
        if not moved.gains_over(self, LEAST_GAIN):
            return False
        least_cost = evaluator.bound(self.host_of) + evaluator.validation_seconds(self.host_of)
        if moved.cost < least_cost * (1 - LEAST_GAIN):
            return True  # All draws have the same means, so none lets this placement get under its bound.
        gains = [self.cost - moved.cost]
        for draw in range(2, _CHECK_DRAWS + 1):
            other = Evaluator(self.job.model(PREDICTION_ITERATIONS, self.seed + draw))
            gains.append(other.cost(self.host_of) - other.cost(host_of))
            if clock() + 2 * other.last_simulation_seconds > deadline:
                break
        return bool(np.mean(gains) > 2 * np.std(gains, ddof=1) / np.sqrt(len(gains)))
