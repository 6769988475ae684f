"""ETP as the paper gives it (Algorithm 3): a Markov chain that moves one task at a time."""

import math
from typing import NamedTuple

import numpy as np

from dgtp_launch.planner.capacity import ROUNDING
from dgtp_launch.planner.jit import clock
from dgtp_launch.planner.search.start import packed
from dgtp_launch.planner.simulator.evaluator import Evaluator
from dgtp_launch.planner.simulator.loads import place, violation
from dgtp_launch.spec.planning.plan import PlanOptions
from dgtp_launch.spec.progress import Bar

PAPER_STEPS = 10_000


class Found(NamedTuple):
    host_of: np.ndarray
    seconds_per_iteration: float
    steps: int


def paper_search(
    evaluator: Evaluator, options: PlanOptions, deadline: float, bar: Bar, steps: int = PAPER_STEPS
) -> Found:
    """Takes the same walk as a literal Algorithm 3, but simulates only what it might accept."""
    capacity, loads = evaluator.model.capacity, evaluator.loads
    rng = np.random.default_rng(options.seed)
    best = current = packed(capacity, rng)
    cost = lowest = evaluator.cost(current)
    temperature = cost / 100 / options.inverse_temperature
    relaxed = (1 + options.violation_tolerance) * capacity.offered + ROUNDING
    stores = capacity.shape.stores
    for step in range(steps):
        if clock() + evaluator.last_simulation_seconds > deadline:
            return Found(best, lowest, step)
        bar.update(step / steps)
        task_draw, host_draw, accept_draw = rng.random(3)
        task = stores + int(task_draw * (len(current) - stores))
        place(loads, current)
        has_room = (loads.used + capacity.needs[task] <= relaxed).all(axis=1)
        has_room[current[task]] = False
        available = np.flatnonzero(has_room)
        if not len(available):
            continue
        candidate = current.copy()
        candidate[task] = available[int(host_draw * len(available))]
        limit = cost - temperature * math.log(1 - accept_draw)
        bound = evaluator.bound(candidate)
        excess = violation(loads, math.inf)
        if bound * (1 + excess) > limit:
            continue
        seconds = evaluator.cost(candidate)
        if seconds * (1 + excess) <= limit:
            current, cost = candidate, seconds * (1 + excess)
            if excess == 0 and seconds < lowest:
                best, lowest = candidate, seconds
    return Found(best, lowest, steps)
