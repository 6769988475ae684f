"""The run's own time. It carries on from a checkpoint, without the gap before a resume."""

import time
from dataclasses import dataclass


@dataclass
class Clock:
    origin: float

    def seconds(self, at: float | None = None) -> float:
        return (time.time() if at is None else at) - self.origin
