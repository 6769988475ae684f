"""The cost of placements, with each one simulated at most once."""

import numpy as np

from dgtp_launch.planner.jit import clock
from dgtp_launch.planner.simulator.engine import Simulator
from dgtp_launch.planner.simulator.loads import assess, new_loads, place
from dgtp_launch.planner.simulator.model import Model
from dgtp_launch.planner.simulator.timeline import Schedule


class Evaluator:
    def __init__(self, model: Model) -> None:
        self.model = model
        self._simulator = Simulator(model)
        self.loads = new_loads(model)
        self.simulations = 0
        self.last_simulation_seconds = 0.0
        self._known: dict[bytes, float] = {}
        self._latest = np.arange(0)

    def bound(self, host_of: np.ndarray) -> float:
        """Never above `seconds`. Leaves `loads` at this placement."""
        place(self.loads, host_of)
        return assess(self.loads, 0)[0]

    def seconds(self, host_of: np.ndarray) -> float:
        """Simulated seconds per iteration."""
        key = host_of.astype(np.int16).tobytes()
        if key not in self._known:
            # A short window can profit from batches fetched before it, which a long run cannot.
            self._known[key] = max(self._simulate(host_of), self.bound(host_of))
        return self._known[key]

    def schedule(self, host_of: np.ndarray) -> Schedule:
        """When each activity runs under this placement. The next simulation overwrites it."""
        if not np.array_equal(host_of, self._latest):
            self._simulate(host_of)
        return self._simulator.schedule

    def _simulate(self, host_of: np.ndarray) -> float:
        started = clock()
        seconds = self._simulator.seconds_per_iteration(host_of)
        self._latest = host_of.copy()
        self.simulations += 1
        self.last_simulation_seconds = clock() - started
        return seconds
