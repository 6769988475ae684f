"""From a profile to a plan."""

from collections.abc import Collection

import numpy as np

from dgtp_launch.planner.capacity import to_array, to_placement
from dgtp_launch.planner.explain import bottleneck, planned_flows
from dgtp_launch.planner.inputs.runtime_model import ProfiledJob
from dgtp_launch.planner.jit import clock
from dgtp_launch.planner.search.annealer import SEARCHES
from dgtp_launch.planner.search.etp import Found
from dgtp_launch.planner.search.spares import (
    splits_a_team,
    with_far_samplers_resting,
    with_near_spares_working,
    with_spares_resting,
)
from dgtp_launch.planner.search.start import colocated, scattered
from dgtp_launch.planner.search.ties import TIE, network_bytes, without_needless_traffic
from dgtp_launch.planner.simulator.bounds import lower_bound
from dgtp_launch.planner.simulator.evaluator import Evaluator
from dgtp_launch.spec.plan import Plan, PlanOptions, Prediction
from dgtp_launch.spec.profile import Profile
from dgtp_launch.spec.progress import Bar, Progress
from dgtp_launch.spec.resources import HostResources
from dgtp_launch.spec.shape import Placement

_SEARCH_ITERATIONS = 12
PREDICTION_ITERATIONS = 96
# Leaving co-location takes a gain of this share, and of two standard errors over several fresh draws.
_LEAST_GAIN = 0.01
_CHECK_DRAWS = 4
# Resting leaves a worker fewer batches in hand, so it must gain more than a move.
_LEAST_GAIN_FROM_RESTING = 0.05
# What follows the search takes about as long as this many simulations.
_CHECK_SIMULATIONS, _PREDICTION_SIMULATIONS = 3, 2
_SILENT = Progress()


def predict(
    profile: Profile,
    hosts: list[HostResources],
    placement: Placement,
    options: PlanOptions,
    remaining: np.ndarray | None = None,
    resting: Collection[str] = (),
) -> Prediction:
    """Simulate one placement.

    `remaining[host, worker, store]` is the share of a store's features that a sampler of that worker still
    fetches when it runs on that host, after the host's cache.
    """
    job = ProfiledJob.of(profile, hosts, options, remaining, resting)
    return _prediction(
        Evaluator(job.model(PREDICTION_ITERATIONS, options.seed)), to_array(job.shape, placement)
    )


def plan_job(
    profile: Profile,
    hosts: list[HostResources],
    options: PlanOptions,
    remaining: np.ndarray | None = None,
    progress: Progress = _SILENT,
) -> Plan:
    """Place the job as `options.strategy` says. `remaining` is as for `predict`."""
    started = clock()
    deadline = started + options.search_seconds
    with progress.bar("Searching for a placement", total=1) as bar:
        job = ProfiledJob.of(profile, hosts, options, remaining)
        judge = Evaluator(job.model(PREDICTION_ITERATIONS, options.seed))
        chosen = baseline = colocated(judge.model.capacity)
        baseline_seconds = judge.seconds(baseline)
        bound = lower_bound(judge.model)
        steps = 0
        if options.strategy == "random":
            chosen = scattered(judge.model.capacity, options.seed)
        elif options.strategy == "etp" and bound < baseline_seconds * (1 - _LEAST_GAIN):
            found = _search(job, judge, options, deadline, bar)
            steps = found.steps
            settled_by = deadline - _PREDICTION_SIMULATIONS * judge.last_simulation_seconds
            if _clearly_better(job, judge, found.host_of, baseline, options.seed, settled_by):
                chosen = without_needless_traffic(judge, found.host_of, settled_by)
        may_rest = (options.strategy, options.search) == ("etp", "fast") and job.shape.samplers_per_worker > 1
        has_time = clock() - started < deadline - clock()
        if may_rest and has_time and splits_a_team(job.shape, baseline):
            # Judged first, so that the search leaves it time.
            near = with_far_samplers_resting(job, baseline)
            near_judge = Evaluator(near.model(PREDICTION_ITERATIONS, options.seed))
            near_seconds = near_judge.seconds(baseline)
            found = _search(with_spares_resting(job), judge, options, deadline, bar)
            steps += found.steps
            lean, host_of = with_near_spares_working(job, found.host_of)
            lean_judge = Evaluator(lean.model(PREDICTION_ITERATIONS, options.seed))
            if lean_judge.seconds(host_of) < judge.seconds(chosen) * (1 - _LEAST_GAIN_FROM_RESTING):
                job, judge, chosen = lean, lean_judge, host_of
            as_fast = near_seconds <= min(judge.seconds(chosen) * (1 + TIE), baseline_seconds)
            if as_fast and network_bytes(near_judge, baseline) < network_bytes(judge, chosen):
                job, judge, chosen = near, near_judge, baseline
            if job.resting:
                bound = min(bound, lower_bound(judge.model))
        prediction = _prediction(judge, chosen)
    return Plan(
        partition=profile.partition,
        job=profile.job,
        shape=profile.shape,
        hosts=[host.name for host in hosts],
        options=options,
        placement=to_placement(profile.shape, chosen),
        prediction=prediction,
        colocated_seconds_per_iteration=baseline_seconds,
        lower_bound_seconds_per_iteration=min(bound, prediction.seconds_per_iteration),
        search_steps=steps,
        search_seconds=clock() - started,
        resting=list(job.resting),
    )


def _search(job: ProfiledJob, judge: Evaluator, options: PlanOptions, deadline: float, bar: Bar) -> Found:
    short = job.model(_SEARCH_ITERATIONS, options.seed + 1)
    # A very large job has only short models. Sharing one saves its few, slow simulations.
    shared = not job.resting and short.graph.measured >= judge.model.graph.measured
    # The check and the prediction that follow are part of the time allowed, up to a third of it.
    after_seconds = (_CHECK_SIMULATIONS + _PREDICTION_SIMULATIONS) * judge.last_simulation_seconds
    reserve = min(after_seconds, options.search_seconds / 3)
    return SEARCHES[options.search](judge if shared else Evaluator(short), options, deadline - reserve, bar)


def _clearly_better(
    job: ProfiledJob,
    judge: Evaluator,
    candidate: np.ndarray,
    baseline: np.ndarray,
    seed: int,
    deadline: float,
) -> bool:
    """Checked on fresh draws, since the search favours whatever its own draws flatter."""
    gain = judge.seconds(baseline) - judge.seconds(candidate)
    if gain <= _LEAST_GAIN * judge.seconds(baseline):
        return False
    if judge.seconds(candidate) < judge.bound(baseline) * (1 - _LEAST_GAIN):
        return True  # All draws have the same means, so none lets co-location get under its bound.
    gains = [gain]
    for draw in range(2, _CHECK_DRAWS + 1):
        other = Evaluator(job.model(PREDICTION_ITERATIONS, seed + draw))
        gains.append(other.seconds(baseline) - other.seconds(candidate))
        if clock() + 2 * other.last_simulation_seconds > deadline:
            break
    return bool(np.mean(gains) > 2 * np.std(gains, ddof=1) / np.sqrt(len(gains)))


def _prediction(evaluator: Evaluator, host_of: np.ndarray) -> Prediction:
    seconds = evaluator.seconds(host_of)
    return Prediction(
        seconds_per_iteration=seconds,
        bottleneck=bottleneck(evaluator, host_of, seconds),
        flows=planned_flows(evaluator, host_of),
    )
