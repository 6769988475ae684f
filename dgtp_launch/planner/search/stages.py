"""The stages that lead from co-location to a plan. Each returns what it was given unless it does better."""

from dataclasses import replace

from dgtp_launch.planner.inputs.runtime_model import ProfiledJob
from dgtp_launch.planner.jit import clock
from dgtp_launch.planner.search.annealer import fast_search
from dgtp_launch.planner.search.candidate import SEARCH_ITERATIONS, Candidate
from dgtp_launch.planner.search.etp import Found, paper_search
from dgtp_launch.planner.search.spares import (
    splits_a_team,
    with_far_samplers_resting,
    with_near_spares_working,
    with_spares_resting,
)
from dgtp_launch.planner.search.ties import TIE, network_bytes, without_needless_traffic
from dgtp_launch.planner.shares.batches import trusted_cost, with_balanced_batches
from dgtp_launch.planner.shares.servers import with_chosen_servers
from dgtp_launch.planner.simulator.evaluator import Evaluator
from dgtp_launch.spec.planning.plan import PlanOptions
from dgtp_launch.spec.progress import Bar

# Resting leaves a worker fewer batches in hand, so it must gain more than a move.
_LEAST_GAIN_FROM_RESTING = 0.05
# What follows a search takes about as long as this many simulations.
_CHECK_SIMULATIONS, _PREDICTION_SIMULATIONS = 3, 2
# Where shares are chosen, each search leaves this part of the remaining time to what follows it.
_TIME_LEFT_FOR_SHARES = 0.5


class Stages:
    """They share one time limit, which runs from when this is made."""

    def __init__(self, options: PlanOptions, bar: Bar) -> None:
        self._options, self._bar = options, bar
        self._started = clock()
        self._deadline = self._started + options.search_seconds
        self._chooses_shares = options.balance or options.choose_servers
        self.steps = 0

    @property
    def seconds(self) -> float:
        return clock() - self._started

    def place(self, start: Candidate) -> Candidate:
        """ETP: move samplers, workers and parameter servers."""
        seconds_left = self._deadline - clock()
        deadline = self._deadline - self._chooses_shares * _TIME_LEFT_FOR_SHARES * seconds_left
        found = self._search(start.job, start, deadline)
        settled_by = deadline - _PREDICTION_SIMULATIONS * start.evaluator.last_simulation_seconds
        if not start.is_clearly_improved_by(found.host_of, settled_by):
            return start
        return start.moved(without_needless_traffic(start.evaluator, found.host_of, settled_by))

    def rest_samplers(self, colocated: Candidate, chosen: Candidate) -> Candidate:
        """Where the cluster is too full for co-location, try it without the samplers that fit badly."""
        job, seed = colocated.job, colocated.seed
        has_spares = self._options.search == "fast" and job.shape.samplers_per_worker > 1
        has_time = self.seconds < self._options.search_seconds / 2
        if not (has_spares and has_time and splits_a_team(job.shape, colocated.host_of)):
            return chosen
        near = Candidate.of(with_far_samplers_resting(job, colocated.host_of), colocated.host_of, seed)
        near_cost = near.cost  # Simulated first, so that the search leaves it time.
        found = self._search(with_spares_resting(job), colocated, self._deadline)
        lean = Candidate.of(*with_near_spares_working(job, found.host_of), seed)
        if lean.gains_over(chosen, _LEAST_GAIN_FROM_RESTING):
            chosen = lean
        as_fast = near_cost <= min(chosen.cost * (1 + TIE), colocated.cost)
        sends_less = network_bytes(near.evaluator, near.host_of) < network_bytes(
            chosen.evaluator, chosen.host_of
        )
        return near if as_fast and sends_less else chosen

    def choose_shares(self, candidate: Candidate) -> Candidate:
        """The parameter servers and the workers' batches, as far as the options allow."""
        deadline = self._shares_deadline(candidate)
        if self._options.choose_servers and clock() < deadline:
            candidate = with_chosen_servers(candidate, deadline)
        if self._options.balance and clock() < deadline:
            candidate = with_balanced_batches(candidate, deadline)
        return candidate

    def place_with_shares(self, shared: Candidate) -> Candidate:
        """A search with equal shares leaves weak hosts that small shares could use, so this one has them."""
        if self._options.search != "fast" or clock() > self._shares_deadline(shared):
            return shared
        moved = self.place(shared)
        if moved is shared or clock() > self._shares_deadline(moved):
            return moved
        # The shares suited the old placement, so they are chosen afresh.
        equal = Candidate.of(replace(moved.job, batch_shares=()), moved.host_of, moved.seed)
        return min(shared, self.choose_shares(equal), key=trusted_cost)

    def _shares_deadline(self, candidate: Candidate) -> float:
        after_simulations = _CHECK_SIMULATIONS + _PREDICTION_SIMULATIONS
        return self._deadline - after_simulations * candidate.evaluator.last_simulation_seconds

    def _search(self, job: ProfiledJob, start: Candidate, deadline: float) -> Found:
        options, evaluator = self._options, start.evaluator
        # The check and the prediction that follow are part of the time allowed, up to a third of it.
        after_seconds = (_CHECK_SIMULATIONS + _PREDICTION_SIMULATIONS) * evaluator.last_simulation_seconds
        deadline -= min(after_seconds, options.search_seconds / 3)
        short = job.model(SEARCH_ITERATIONS, options.seed + 1)
        # A very large job has only short models. Sharing one saves its few, slow simulations.
        if job is not start.job or short.graph.measured < evaluator.model.graph.measured:
            evaluator = Evaluator(short)
        if options.search == "paper":
            found = paper_search(evaluator, options, deadline, self._bar)
        else:
            found = fast_search(evaluator, options, deadline, self._bar, start.host_of)
        self.steps += found.steps
        return found
