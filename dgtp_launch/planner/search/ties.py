"""Breaking ties between placements that simulate alike, in favour of fewer bytes."""

import numpy as np

from dgtp_launch.planner.jit import clock
from dgtp_launch.planner.simulator.evaluator import Evaluator
from dgtp_launch.planner.simulator.loads import place, violation
from dgtp_launch.planner.simulator.model import OUT

TIE = 0.01


def network_bytes(judge: Evaluator, host_of: np.ndarray) -> float:
    """Per iteration; infinite for a placement that does not fit."""
    place(judge.loads, host_of)
    return float(judge.loads.demand[OUT].sum()) if violation(judge.loads, 0.0) == 0 else np.inf


def without_needless_traffic(judge: Evaluator, host_of: np.ndarray, deadline: float) -> np.ndarray:
    """Bring samplers back to their workers. An idle link is free in the model, but bytes cost real CPU."""
    limit = judge.seconds(host_of) * (1 + TIE)
    for worker, *samplers in judge.loads.teams:
        for sampler in samplers:
            if host_of[sampler] == host_of[worker] or clock() + judge.last_simulation_seconds > deadline:
                continue
            joined = host_of.copy()
            joined[sampler] = host_of[worker]
            if (
                network_bytes(judge, joined) < network_bytes(judge, host_of)
                and judge.seconds(joined) <= limit
            ):
                host_of = joined
    return host_of
