"""Breaking ties between placements that simulate alike, in favour of fewer bytes."""

import numpy as np

from dgtp_launch.planner.evaluator import Evaluator
from dgtp_launch.planner.jit import clock
from dgtp_launch.planner.loads import place, violation
from dgtp_launch.planner.model import OUT

_TIE = 0.01


def without_needless_traffic(judge: Evaluator, host_of: np.ndarray, deadline: float) -> np.ndarray:
    """Bring samplers back to their workers. An idle link is free in the model, but bytes cost real CPU."""
    loads, limit = judge.loads, judge.seconds(host_of) * (1 + _TIE)

    def network_bytes(placement: np.ndarray) -> float:
        place(loads, placement)
        return float(loads.demand[OUT].sum()) if violation(loads, 0.0) == 0 else np.inf

    for worker, *samplers in loads.teams:
        for sampler in samplers:
            if host_of[sampler] == host_of[worker] or clock() + judge.last_simulation_seconds > deadline:
                continue
            joined = host_of.copy()
            joined[sampler] = host_of[worker]
            if network_bytes(joined) < network_bytes(host_of) and judge.seconds(joined) <= limit:
                host_of = joined
    return host_of
