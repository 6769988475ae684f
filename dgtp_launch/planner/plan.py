"""From a profile to a plan."""

from collections.abc import Collection, Sequence

import numpy as np

from dgtp_launch.planner.capacity import to_array, to_placement
from dgtp_launch.planner.inputs.runtime_model import ProfiledJob
from dgtp_launch.planner.prediction import prediction
from dgtp_launch.planner.search.candidate import LEAST_GAIN, Candidate
from dgtp_launch.planner.search.stages import Stages
from dgtp_launch.planner.search.start import colocated, scattered
from dgtp_launch.planner.shares.batches import trusted_cost
from dgtp_launch.planner.simulator.bounds import lower_bound
from dgtp_launch.spec.planning.plan import Plan, PlanOptions, Prediction
from dgtp_launch.spec.planning.profile import Profile
from dgtp_launch.spec.planning.resources import HostResources
from dgtp_launch.spec.progress import Progress
from dgtp_launch.spec.shape import Placement

_SILENT = Progress()


def predict(
    profile: Profile,
    hosts: list[HostResources],
    placement: Placement,
    options: PlanOptions,
    remaining: np.ndarray | None = None,
    resting: Collection[str] = (),
    batch_shares: Sequence[float] = (),
    server_shares: Sequence[float] = (),
) -> Prediction:
    """Simulate one placement. Its hosts, and its number of parameter servers, need not be the profile's.

    `remaining[host, worker, store]` is the share of a store's features that a sampler of that worker still
    fetches when it runs on that host, after the host's cache.
    """
    job = ProfiledJob.as_placed(
        profile, hosts, placement, options, remaining, resting, batch_shares, server_shares
    )
    candidate = Candidate.of(job, to_array(job.shape, placement), options.seed)
    return prediction(candidate.evaluator, candidate.host_of)


def plan_job(
    profile: Profile,
    hosts: list[HostResources],
    options: PlanOptions,
    remaining: np.ndarray | None = None,
    progress: Progress = _SILENT,
    store_hosts: Sequence[int] | None = None,
) -> Plan:
    """Place the job as `options.strategy` says. `remaining` is as for `predict`.

    Stores stay on `store_hosts`, or else on the hosts on which they were profiled.
    """
    with progress.bar("Searching for a placement", total=1) as bar:
        stages = Stages(options, bar)
        job = ProfiledJob.of(profile, hosts, options, remaining, store_hosts)
        together = Candidate.of(job, colocated(job.capacity()), options.seed)
        bound = lower_bound(together.evaluator.model)
        chosen = _choose(together, bound, options, stages)
        if chosen.job is not job:  # Resting samplers and other shares change the work itself.
            bound = min(bound, lower_bound(chosen.evaluator.model))
        predicted = prediction(chosen.evaluator, chosen.host_of)
    return Plan(
        partition=profile.partition,
        job=profile.job,
        shape=chosen.job.shape,
        hosts=[host.name for host in hosts],
        options=options,
        placement=to_placement(chosen.job.shape, chosen.host_of),
        prediction=predicted,
        colocated_seconds_per_iteration=together.evaluator.seconds(together.host_of),
        lower_bound_seconds_per_iteration=bound,
        search_steps=stages.steps,
        search_seconds=stages.seconds,
        resting=list(chosen.job.resting),
        batch_shares=list(chosen.job.batch_shares),
        server_shares=list(chosen.job.server_shares),
    )


def _choose(together: Candidate, bound: float, options: PlanOptions, stages: Stages) -> Candidate:
    if options.strategy == "colocate":
        return stages.choose_shares(together)
    if options.strategy == "random":
        return stages.choose_shares(together.moved(scattered(together.job.capacity(), options.seed)))
    can_gain = bound < together.cost * (1 - LEAST_GAIN)
    shared = stages.choose_shares(together)
    placed = stages.rest_samplers(together, stages.place(together) if can_gain else together)
    finalists = [] if placed is together else [stages.choose_shares(placed)]
    finalists.append(together if shared is together else stages.place_with_shares(shared))
    return min(finalists, key=trusted_cost)
