"""Choosing where tasks run: before the profile, and from it.

The simulator is imported where it is used, because loading numba would delay the first iteration.
"""

from typing import Any

from dgtp_launch.learning.rounding import learned_forms
from dgtp_launch.planner.inputs.guess import Guess
from dgtp_launch.planner.search.start import initial_placement
from dgtp_launch.run.inputs.model_size import blaming_model
from dgtp_launch.run.placement.arrangement import Arrangement
from dgtp_launch.run.placement.cache_planner import CachePlanner
from dgtp_launch.run.placement.demands import demands_of, roles_by_host
from dgtp_launch.run.placement.lossy import lossy_variants
from dgtp_launch.run.setup import Setup
from dgtp_launch.shaping.tree import LINK_FRACTION
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.planning.plan import (
    Advice,
    PlacementStrategy,
    Plan,
    PlanOptions,
    Prediction,
    ShapingMode,
)
from dgtp_launch.spec.planning.profile import Profile
from dgtp_launch.spec.planning.resources import Demands, HostResources
from dgtp_launch.spec.progress import Progress
from dgtp_launch.spec.shape import Placement

# Before the profile, the tasks' own memory is unknown.
_FREE_SHARE_UNPROFILED, _FREE_SHARE_PROFILED = 0.25, 0.5
_LEAST_GAIN_FROM_ROUNDING = 0.05


def _usable(host: HostResources, mode: ShapingMode, cache_bytes: int) -> HostResources:
    """What is left for tasks after a stated cache, and for flows after tc's headroom."""
    link_share = LINK_FRACTION if mode.startswith("tc") else 1
    left = {"memory_bytes": host.memory_bytes - cache_bytes, "payload_share": host.payload_share * link_share}
    return host.model_copy(update=left)


class Placer:
    def __init__(self, setup: Setup, modes: list[ShapingMode]) -> None:
        job = setup.job
        self.cache = CachePlanner(setup)
        self._setup, self._modes = setup, modes
        self._hosts = list(map(_usable, setup.hosts, modes, self.cache.stated_bytes()))
        if short := next((host for host in self._hosts if host.memory_bytes <= 0), None):
            raise InputError(f"--cache {job.cache} is more than the memory of {short.name}. Lower it.")
        self._options = PlanOptions(
            strategy="colocate" if setup.has_nothing_to_place else job.placement,
            search=job.search,
            search_seconds=job.search_seconds,
            violation_tolerance=job.mu,
            inverse_temperature=job.beta,
            seed=job.seed,
            shaping=max(modes, key=modes.count),
            priority=job.priority,
            # A user's model may draw, or normalise, differently when its batches are divided differently.
            balance=bool(job.built_in_model) if job.balance is None else job.balance,
            choose_servers=job.parameter_servers == "auto",
        )

    def first(self) -> Arrangement:
        """Where the job is profiled."""
        setup, job, demands = self._setup, self._setup.job, demands_of(self._setup)
        sizes = self.cache.sizes(self._initial(demands, "colocate"), demands, _FREE_SHARE_UNPROFILED)
        missed = [1 - size / remote for h, size in enumerate(sizes) if (remote := self.cache.remote_bytes(h))]
        learned = zip(setup.model.types.node_types, setup.model.learned_widths, strict=True)
        learned_values, row_width = (
            sum(each.nodes * width for each, width in learned),
            setup.model.embedding_width,
        )
        guess = Guess.of(
            4 * setup.traits.parameter_count,
            job.batch_size,
            job.fanout,
            setup.partition.nodes,
            setup.partition.edges,
            self.cache.row_bytes,
            max(missed, default=0),
            learned_forms(job, row_width)[0].value_bytes(row_width) * learned_values / setup.partition.nodes,
        )
        placement = self._initial(demands, job.placement, guess)
        return Arrangement(placement, self.cache.sizes(placement, demands, _FREE_SHARE_UNPROFILED), [])

    def adopt(self, saved: Plan) -> Plan:
        if self._setup.job.cache == "auto" and len(saved.cache_bytes) == len(saved.hosts):
            return saved
        return saved.model_copy(update={"cache_bytes": self.cache.stated_bytes()})

    def plan(self, profile: Profile, progress: Progress | None = None) -> Plan:
        from dgtp_launch.planner.plan import plan_job

        # The search cannot know which samplers will share a cache, so its choice is then judged exactly.
        setup, together = self._setup, self._initial(profile.demands, "colocate")
        colocated = Arrangement(together, self._cache_bytes(profile, together), [])
        hopeful = self.cache.remaining(None, colocated.cache_bytes) * profile.summed_share
        plan = plan_job(
            profile, self._hosts, self._options, hopeful, progress or setup.progress, setup.store_hosts
        )
        chosen = Arrangement.of(plan)._replace(cache_bytes=self._cache_bytes(profile, plan.placement))
        baseline, prediction = self.predict(profile, colocated), self.predict(profile, chosen)
        exact = {"prediction": prediction, "colocated_seconds_per_iteration": baseline.seconds_per_iteration}
        if (
            self._options.strategy == "etp"
            and baseline.seconds_with_validation < prediction.seconds_with_validation
        ):
            chosen, exact = colocated, exact | {"prediction": baseline, "shape": profile.shape}
        return plan.model_copy(update=exact | chosen._asdict())

    def predict(self, profile: Profile, arrangement: Arrangement) -> Prediction:
        from dgtp_launch.planner.plan import predict

        return predict(profile, *self._for_planner(profile, arrangement))

    def advise(self, profile: Profile, arrangement: Arrangement, present: Prediction) -> list[Advice]:
        from dgtp_launch.planner.advice import what_would_help
        from dgtp_launch.planner.inputs.runtime_model import ProfiledJob

        job = ProfiledJob.as_placed(profile, *self._for_planner(profile, arrangement))
        advice = what_would_help(job, arrangement.placement, self._options.seed)
        worthwhile = present.seconds_per_iteration * (1 - _LEAST_GAIN_FROM_ROUNDING)
        for change, setup, narrowed in lossy_variants(self._setup, profile):
            seconds = Placer(setup, self._modes).predict(narrowed, arrangement).seconds_per_iteration
            if seconds < worthwhile:
                advice.append(Advice(change=change, seconds_per_iteration=seconds))
        return sorted(advice, key=lambda each: each.seconds_per_iteration)

    def seconds_to_move(self, arrangement: Arrangement, plan: Plan) -> float:
        """Tasks start anew in any case. What a move adds is filling the caches that it makes cold."""
        before, after = (self._samplers_by_host(each) for each in (arrangement, Arrangement.of(plan)))
        cold = [host for host, samplers in enumerate(after) if samplers and not before[host]]
        return max((plan.cache_bytes[h] / self._hosts[h].in_bytes_per_second for h in cold), default=0)

    def _samplers_by_host(self, arrangement: Arrangement) -> list[int]:
        return [counts["sampler"] for counts in roles_by_host(arrangement.working, len(self._hosts))]

    def _initial(
        self, demands: Demands, strategy: PlacementStrategy, guess: Guess | None = None
    ) -> Placement:
        setup = self._setup
        try:
            return initial_placement(
                setup.shape, self._hosts, demands, strategy, setup.job.seed, setup.store_hosts, guess
            )
        except InputError as error:
            needed_bytes = sum(each.memory_bytes * setup.shape.count(role) for role, each in demands.items())
            raise blaming_model(error, setup, needed_bytes) from None

    def _cache_bytes(self, profile: Profile, placement: Placement) -> list[int]:
        return self.cache.sizes(placement, profile.demands, _FREE_SHARE_PROFILED)

    def _for_planner(self, profile: Profile, arrangement: Arrangement) -> tuple[Any, ...]:
        placement, cache_bytes, resting, *shares = arrangement
        remaining = self.cache.remaining(arrangement.working, cache_bytes) * profile.summed_share
        return self._hosts, placement, self._options, remaining, resting, *shares
