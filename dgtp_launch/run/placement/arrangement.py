"""How a job is laid out over its hosts: all that a plan decides."""

from collections.abc import Sequence
from typing import NamedTuple

from dgtp_launch.spec.planning.plan import Plan
from dgtp_launch.spec.shape import Placement, Task


class Arrangement(NamedTuple):
    placement: Placement
    cache_bytes: list[int]
    resting: list[str]
    batch_shares: Sequence[float] = []
    server_shares: Sequence[float] = []

    @classmethod
    def of(cls, plan: Plan) -> "Arrangement":
        return cls(plan.placement, plan.cache_bytes, plan.resting, plan.batch_shares, plan.server_shares)

    @property
    def working(self) -> Placement:
        return {task: host for task, host in self.placement.items() if task not in self.resting}

    @property
    def servers(self) -> int:
        return sum(Task.named(task).role == "ps" for task in self.placement)
