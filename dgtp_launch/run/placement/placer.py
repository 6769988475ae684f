"""Choosing where tasks run: before the profile, from it, or from a saved plan.

The simulator is imported where it is used, because loading numba would delay the first iteration.
"""

from pathlib import Path
from typing import NamedTuple

from dgtp_launch.planner.search.start import initial_placement
from dgtp_launch.report.summary import Advice
from dgtp_launch.run.placement.cache_planner import CachePlanner
from dgtp_launch.run.placement.demands import demands_of
from dgtp_launch.run.setup import Setup
from dgtp_launch.shaping.tree import LINK_FRACTION
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import load
from dgtp_launch.spec.plan import Plan, PlanOptions, Prediction, ShapingMode
from dgtp_launch.spec.profile import Profile
from dgtp_launch.spec.resources import HostResources
from dgtp_launch.spec.shape import Placement

# Before the profile, the tasks' own memory is unknown.
_FREE_SHARE_UNPROFILED, _FREE_SHARE_PROFILED = 0.25, 0.5


class Arrangement(NamedTuple):
    placement: Placement
    cache_bytes: list[int]
    resting: list[str]

    @property
    def working(self) -> Placement:
        return {task: host for task, host in self.placement.items() if task not in self.resting}


def _usable(host: HostResources, mode: ShapingMode, cache_bytes: int) -> HostResources:
    """What is left for tasks after a stated cache, and for flows after tc's headroom."""
    link_share = LINK_FRACTION if mode.startswith("tc") else 1
    left = {"memory_bytes": host.memory_bytes - cache_bytes, "payload_share": host.payload_share * link_share}
    return host.model_copy(update=left)


class Placer:
    def __init__(self, setup: Setup, modes: list[ShapingMode]) -> None:
        job = setup.job
        self.cache = CachePlanner(setup)
        self._setup = setup
        self._hosts = list(map(_usable, setup.hosts, modes, self.cache.stated_bytes()))
        if short := next((host for host in self._hosts if host.memory_bytes <= 0), None):
            raise InputError(f"--cache {job.cache} is more than the memory of {short.name}. Lower it.")
        self._options = PlanOptions(
            strategy=job.placement,
            search=job.search,
            search_seconds=job.search_seconds,
            violation_tolerance=job.mu,
            inverse_temperature=job.beta,
            seed=job.seed,
            shaping=max(modes, key=modes.count),
            priority=job.priority,
        )

    def first(self) -> Arrangement:
        """Where the job is profiled."""
        setup, demands = self._setup, demands_of(self._setup, {}, {})
        placement = initial_placement(setup.shape, self._hosts, demands, setup.job.placement, setup.job.seed)
        return Arrangement(placement, self.cache.sizes(placement, demands, _FREE_SHARE_UNPROFILED), [])

    def plan(self, profile: Profile) -> Plan:
        from dgtp_launch.planner.plan import plan_job

        # The search cannot know which samplers will share a cache, so its choice is then judged exactly.
        profiled = self._arrange(profile, profile.placement, [])
        hopeful = self.cache.remaining(None, profiled.cache_bytes)
        plan = plan_job(profile, self._hosts, self._options, hopeful, self._setup.progress)
        together = initial_placement(
            profile.shape, self._hosts, profile.demands, "colocate", self._options.seed
        )
        colocated = self._arrange(profile, together, [])
        chosen = self._arrange(profile, plan.placement, plan.resting)
        baseline, prediction = self.predict(profile, colocated), self.predict(profile, chosen)
        if (
            self._options.strategy == "etp"
            and baseline.seconds_per_iteration < prediction.seconds_per_iteration
        ):
            chosen, prediction = colocated, baseline
        exact = {"prediction": prediction, "colocated_seconds_per_iteration": baseline.seconds_per_iteration}
        return plan.model_copy(update=exact | chosen._asdict())

    def predict(self, profile: Profile, arrangement: Arrangement) -> Prediction:
        from dgtp_launch.planner.plan import predict

        placement, cache_bytes, resting = arrangement
        remaining = self.cache.remaining(arrangement.working, cache_bytes)
        return predict(profile, self._hosts, placement, self._options, remaining, resting)

    def advise(self, profile: Profile, arrangement: Arrangement) -> list[Advice]:
        from dgtp_launch.planner.advice import what_would_help

        placement, cache_bytes, resting = arrangement
        remaining = self.cache.remaining(arrangement.working, cache_bytes)
        found = what_would_help(profile, self._hosts, placement, self._options, remaining, resting)
        return [
            Advice(change=each.change, seconds_per_iteration=each.seconds_per_iteration) for each in found
        ]

    def load(self, path: Path) -> Plan:
        plan, setup = load(Plan, path), self._setup
        fix = "Make a new one with `dgtp-launch profile` and `dgtp-launch plan`, or leave out --plan."
        if plan.partition != setup.partition.digest:
            raise InputError(f"{path} was made for another partition or data set. {fix}")
        if plan.job != setup.job_digest or plan.shape != setup.shape:
            raise InputError(
                f"{path} was made for another job: its model, batches or task counts differ. {fix}"
            )
        if plan.hosts != setup.host_names:
            raise InputError(f"{path} was made for other hosts ({', '.join(plan.hosts)}). {fix}")
        placement = plan.placement
        complete = placement.keys() == {task.name for task in setup.shape.tasks()}
        in_range = set(placement.values()) <= set(range(len(plan.hosts)))
        if not (
            complete and in_range and all(placement[s.name] == s.number for s in plan.shape.tasks("store"))
        ):
            raise InputError(f"{path} must give every task a host from 0 up, and store i host i. {fix}")
        only_samplers = set(plan.resting) <= {sampler.name for sampler in plan.shape.tasks("sampler")}
        teams = [plan.shape.working_samplers(worker, plan.resting) for worker in plan.shape.tasks("worker")]
        if not (only_samplers and all(teams)):
            raise InputError(
                f"{path} may list only samplers as resting, and must leave each worker one. {fix}"
            )
        if setup.job.cache == "auto" and len(plan.cache_bytes) == len(plan.hosts):
            return plan
        return plan.model_copy(update={"cache_bytes": self.cache.stated_bytes()})

    def _arrange(self, profile: Profile, placement: Placement, resting: list[str]) -> Arrangement:
        cache_bytes = self.cache.sizes(placement, profile.demands, _FREE_SHARE_PROFILED)
        return Arrangement(placement, cache_bytes, resting)
