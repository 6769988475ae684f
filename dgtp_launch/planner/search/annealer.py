"""The default search: anneal on loads to find good regions, then anneal on simulations within the best."""

import math
from collections.abc import Callable

import numpy as np

from dgtp_launch.planner.jit import clock
from dgtp_launch.planner.search.etp import Found, paper_search
from dgtp_launch.planner.search.moves import DRAWS_PER_STEP, anneal_on_loads, propose
from dgtp_launch.planner.search.start import colocated, packed
from dgtp_launch.planner.simulator.evaluator import Evaluator
from dgtp_launch.planner.simulator.model import Sharing
from dgtp_launch.spec.planning.plan import PlanOptions, SearchMethod
from dgtp_launch.spec.progress import Bar

# Effort is counted in steps and simulated activities, so a search that ends in time is repeatable.
_ACTIVITY_BUDGET = 5_000_000
_SIMULATION_RANGE = (16, 3000)
_STEPS_PER_SIMULATION = 3
_STEPS_PER_CHOICE = 15
# No one norm follows the simulation best on every cluster.
_SHARPNESS_OF_WALKS = (3, 3, 4, 4, 2, 2)
_LOAD_STEPS_PER_CHOICE = 35
_MOST_LOAD_STEPS = 200_000
_TRIES_PER_PROPOSAL = 96
# Temperatures, as shares of the current cost.
_LOAD_HEAT = 0.02
_FIRST_HEAT, _LAST_HEAT = 0.05, 0.001
# A walk needs about this many simulations per task and host to recover from heat.
_SIMULATIONS_PER_CHOICE = 12


def fast_search(
    evaluator: Evaluator, options: PlanOptions, deadline: float, bar: Bar, start: np.ndarray | None = None
) -> Found:
    """The best placement found, which is never worse than `start`: co-location, unless given."""
    start = colocated(evaluator.model.capacity) if start is None else start
    return _Search(evaluator, options, deadline, bar, start).run()


SEARCHES: dict[SearchMethod, Callable[[Evaluator, PlanOptions, float, Bar], Found]] = {
    "fast": fast_search,
    "paper": paper_search,
}


class _Search:
    def __init__(
        self, evaluator: Evaluator, options: PlanOptions, deadline: float, bar: Bar, start: np.ndarray
    ) -> None:
        self._evaluator, self._options, self._deadline, self._bar = evaluator, options, deadline, bar
        self._rng = np.random.default_rng(options.seed)
        graph = evaluator.model.graph
        activities = int(np.count_nonzero(graph.amounts)) * graph.iterations // graph.measured
        if evaluator.model.sharing != Sharing.OES:
            activities *= 2  # Fair rates take about twice the work.
        self._budget = int(np.clip(_ACTIVITY_BUDGET // max(activities, 1), *_SIMULATION_RANGE))
        self._choices = (len(evaluator.model.pooled) - graph.shape.stores) * len(evaluator.model.hosts)
        self._steps = 0
        self._start = self._best = start
        self._lowest = evaluator.cost(self._best)

    def run(self) -> Found:
        if len(self._evaluator.model.hosts) > 1:
            self._walk_on_loads()
            walks = int(np.clip(self._budget // (_SIMULATIONS_PER_CHOICE * self._choices), 1, 4))
            for walk in range(walks):
                self._walk_on_simulations((self._budget - self._evaluator.simulations) // (walks - walk))
        return Found(self._best, self._lowest, self._steps)

    def _out_of_time(self, seconds_before_simulating: float = 0.0) -> bool:
        return clock() + seconds_before_simulating + self._evaluator.last_simulation_seconds > self._deadline

    def _try(self, host_of: np.ndarray) -> float:
        seconds = self._evaluator.cost(host_of)
        if seconds < self._lowest:
            self._best, self._lowest = host_of, seconds
        self._bar.update(min(self._evaluator.simulations / self._budget, 1.0))
        return seconds

    def _walk_on_loads(self) -> None:
        evaluator = self._evaluator
        hosts = len(evaluator.model.hosts)
        steps = min(_LOAD_STEPS_PER_CHOICE * self._choices, _MOST_LOAD_STEPS)
        # One move changes the loads of a large cluster by less, so it needs less heat.
        heat = _LOAD_HEAT * min(1.0, 4 / hosts)
        tolerance = self._options.violation_tolerance
        walk_seconds = 0.0
        for walk, sharpness in enumerate(_SHARPNESS_OF_WALKS):
            if self._out_of_time(walk_seconds):
                return
            started = clock()
            start = packed(evaluator.model.capacity, self._rng) if walk % 2 else self._start.copy()
            found = start.copy()
            draws = self._rng.random((steps, DRAWS_PER_STEP))
            anneal_on_loads(evaluator.loads, start, found, draws, heat, sharpness, tolerance)
            walk_seconds = clock() - started
            self._steps += steps
            if evaluator.bound(found) < self._lowest:
                self._try(found)

    def _walk_on_simulations(self, budget: int) -> None:
        evaluator, first = self._evaluator, self._evaluator.simulations
        # With few simulations to spend, stay cold and let the loads pick among several neighbours.
        plenty = min(1.0, budget / (_SIMULATIONS_PER_CHOICE * self._choices))
        choices = int(np.clip(0.25 / max(plenty, 1e-9), 1, 8))
        current, cost = self._best, self._lowest
        steps = min(budget * _STEPS_PER_SIMULATION, _STEPS_PER_CHOICE * self._choices)
        for step in range(steps):
            progress = max(step / steps, (evaluator.simulations - first) / budget)
            if progress >= 1 or self._out_of_time():
                return
            heat = plenty * _FIRST_HEAT * (_LAST_HEAT / _FIRST_HEAT) ** progress
            # Drawing the limit first lets a bound reject exactly what a simulation would have.
            limit = cost * (1 - heat * math.log(1 - self._rng.random()))
            proposal = current.copy()
            draws = self._rng.random((_TRIES_PER_PROPOSAL, DRAWS_PER_STEP))
            self._steps += 1
            if propose(evaluator.loads, current, proposal, draws, limit, choices):
                seconds = self._try(proposal)
                if seconds <= limit:
                    current, cost = proposal, seconds
