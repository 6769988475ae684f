"""The cost of placements, with each one simulated at most once."""

from dataclasses import replace

import numpy as np

from dgtp_launch.planner.capacity import task_indices
from dgtp_launch.planner.jit import clock
from dgtp_launch.planner.simulator.engine import Simulator
from dgtp_launch.planner.simulator.graph import KINDS, WORK
from dgtp_launch.planner.simulator.loads import assess, new_loads, place
from dgtp_launch.planner.simulator.model import Model
from dgtp_launch.planner.simulator.timeline import Timeline

# The forward pass, as a share of a training step.
_FORWARD_SHARE = 1 / 3


def _validation_model(model: Model) -> Model:
    """One batch's work with no backward pass and no update. Learned embeddings are still fetched."""
    graph, servers = model.graph, task_indices(model.graph.shape, "ps")
    backward = np.isin(graph.kinds, [KINDS.index("gradients"), KINDS.index("embedding_gradients")])
    weights = np.where(np.isin(graph.sources, servers) | backward, 0.0, 1.0)
    weights[graph.embedding_updates] = 0
    weights[(graph.kinds == WORK) & np.isin(graph.sources, task_indices(graph.shape, "worker"))] = (
        _FORWARD_SHARE
    )
    hosts = [host.model_copy(update={"latency_seconds": 0.0}) for host in model.hosts]
    return replace(model, graph=replace(graph, amounts=graph.amounts * weights), hosts=hosts)


class Evaluator:
    def __init__(self, model: Model) -> None:
        self.model = model
        self._simulator = Simulator(model)
        self.loads = new_loads(model)
        self._validation = new_loads(_validation_model(model)) if model.validation_batches else None
        self.simulations = 0
        self.last_simulation_seconds = 0.0
        self._known: dict[bytes, float] = {}
        self._latest = np.arange(0)

    def bound(self, host_of: np.ndarray) -> float:
        """What the busiest link or cores need per iteration. Leaves `loads` at this placement."""
        place(self.loads, host_of)
        return assess(self.loads, 0)[0]

    def task_seconds(self, host_of: np.ndarray) -> np.ndarray:
        """Each task's own work per iteration on one thread. Zero for workers, which may have several."""
        seconds = self.loads.seconds[np.arange(len(host_of)), host_of]
        seconds[self.loads.teams[:, 0]] = 0
        return seconds

    def seconds(self, host_of: np.ndarray) -> float:
        """Simulated seconds per iteration."""
        key = host_of.astype(np.int16).tobytes()
        if key not in self._known:
            seconds = self._simulate(host_of)
            if self.model.graph.warm_up:
                # A window of a run can live off batches fetched before it. The whole run cannot, so it
                # takes at least as long as this placement's busiest link, cores or task.
                seconds = max(seconds, self.bound(host_of), float(self.task_seconds(host_of).max()))
            self._known[key] = seconds
        return self._known[key]

    def validation_seconds(self, host_of: np.ndarray) -> float:
        """Per training iteration. Its steps do not wait for each other, so its busiest resource decides."""
        if self._validation is None:
            return 0.0
        place(self._validation, host_of)
        return self.model.validation_batches * assess(self._validation, 0)[0]

    def cost(self, host_of: np.ndarray) -> float:
        """What a search makes small: seconds per iteration, with validation."""
        return self.seconds(host_of) + self.validation_seconds(host_of)

    def timeline(self, host_of: np.ndarray) -> Timeline:
        """When each activity runs under this placement. The next simulation overwrites it."""
        if not np.array_equal(host_of, self._latest):
            self._simulate(host_of)
        return self._simulator.timeline

    def _simulate(self, host_of: np.ndarray) -> float:
        started = clock()
        seconds = self._simulator.seconds_per_iteration(host_of)
        self._latest = host_of.copy()
        self.simulations += 1
        self.last_simulation_seconds = clock() - started
        return seconds
