"""Breaking ties between placements that simulate alike, in favour of fewer bytes."""

import numpy as np

from dgtp_launch.planner.jit import clock
from dgtp_launch.planner.simulator.evaluator import Evaluator
from dgtp_launch.planner.simulator.loads import place, violation
from dgtp_launch.planner.simulator.model import OUT

TIE = 0.01


def network_bytes(evaluator: Evaluator, host_of: np.ndarray) -> float:
    """Per iteration; infinite for a placement that does not fit."""
    place(evaluator.loads, host_of)
    return float(evaluator.loads.demand[OUT].sum()) if violation(evaluator.loads, 0.0) == 0 else np.inf


def without_needless_traffic(evaluator: Evaluator, host_of: np.ndarray, deadline: float) -> np.ndarray:
    """Bring samplers back to their workers. An idle link is less free on real hosts than in the model."""
    limit = evaluator.cost(host_of) * (1 + TIE)
    for worker, *samplers in evaluator.loads.teams:
        for sampler in samplers:
            if host_of[sampler] == host_of[worker] or clock() + evaluator.last_simulation_seconds > deadline:
                continue
            joined = host_of.copy()
            joined[sampler] = host_of[worker]
            if (
                network_bytes(evaluator, joined) < network_bytes(evaluator, host_of)
                and evaluator.cost(joined) <= limit
            ):
                host_of = joined
    return host_of
