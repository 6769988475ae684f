"""The event-driven simulator: the paper's Algorithm 1, and the other ways in which links are shared."""

import numpy as np

from dgtp_launch.planner.capacity import task_indices
from dgtp_launch.planner.jit import compiled
from dgtp_launch.planner.simulator.channels import (
    CHANNEL,
    HEAP_ENTRY,
    MEMBER,
    NONE,
    Channels,
    join,
    pop_first,
)
from dgtp_launch.planner.simulator.graph import CHECKPOINT, DELAY, KINDS, WORK
from dgtp_launch.planner.simulator.loads import mean_traffic, transport_seconds
from dgtp_launch.planner.simulator.model import HOST_CORES, IN, MACHINE_CORES, OUT, Model, Sharing
from dgtp_launch.planner.simulator.rates import RESOURCE, Resources, count_member, settle
from dgtp_launch.planner.simulator.timeline import Timeline, begin, finish, new_timeline, start_next

# The class of each kind of flow, where it is not class 0.
_CLASSES: dict[Sharing, dict[str, int]] = {
    Sharing.BULK_OES: {"requests": 1, "neighbours": 1},
    Sharing.PRIORITY: {kind: 1 for kind in KINDS if kind not in ("features", "batch")},
}
# A weight this many times another's stands for strict priority.
_STRICT = 4096.0
_CLASS_WEIGHTS = {Sharing.BULK_OES: (1.0, 1.0), Sharing.PRIORITY: (1.0, _STRICT)}
# In a large cluster, each event nudges every fairly shared link. Nudges under this share are left to add up.
_SLACK = 0.02
_MOST_EXACT_HOSTS = 8
_ROUNDING = 1e-9


@compiled
def _run(timeline: Timeline, channels: Channels, resources: Resources, iterations: int) -> None:
    marker = timeline.activities[len(timeline.activities) - 1]
    now = 0.0
    while True:
        activity, amount = start_next(timeline, now)
        if activity >= 0:
            join(channels, activity, amount, now)
            change = 1
        elif marker.iteration >= iterations:
            break
        else:
            if channels.heap[1].due > now:  # Everything that ends at this instant has ended.
                settle(resources, channels, now)
            now = channels.heap[1].due
            activity = pop_first(channels, now)
            finish(timeline, activity, now)
            change = -1
        count_member(resources, channels, channels.members[activity].channel, change)
    for slot in range(1, channels.heap[0].channel + 1):
        channels.table[channels.heap[slot].channel].count = 0
    channels.heap[0].channel = 0


class Simulator:
    """Simulates any number of placements of one model, all on the same draws."""

    def __init__(self, model: Model) -> None:
        self.model = model
        graph, hosts, tasks = model.graph, len(model.hosts), len(model.pooled)
        self.timeline = new_timeline(graph)
        """After a run, it holds when each activity started and finished."""
        self._waiting = self.timeline.waiting.copy()
        self._machines, self._supplies = model.machines(), model.supplies()
        self._workers = task_indices(graph.shape, "worker")
        self._weights = _CLASS_WEIGHTS.get(model.sharing, (1.0,))
        table = self._channel_table()
        self._channels = Channels(
            table, np.zeros(len(graph.kinds), MEMBER), np.zeros(len(table) + 2, HEAP_ENTRY)
        )
        # The last resource is the link of a launcher that is not one of the hosts. It limits nothing.
        self._idle = np.zeros(self._supplies.size + 1, RESOURCE)
        self._idle["capacity"] = np.append(self._supplies, 2 * self._supplies[OUT].sum())
        self._idle["level"] = np.inf
        self._idle["slack"] = _ROUNDING if hosts <= _MOST_EXACT_HOSTS else _SLACK
        self._idle["only_oes"][: 2 * hosts] = model.sharing == Sharing.OES
        most_users = max((len(self._weights) + 1) * hosts, tasks)
        self._resources = Resources(
            self._idle.copy(),
            users=np.zeros((len(self._idle), most_users), np.int32),
            queue=np.zeros(1 << len(self._idle).bit_length(), np.int32),
            cursors=np.zeros(2, np.int64),
            limits=np.zeros(most_users),
        )
        self._flows = np.flatnonzero(graph.is_flow)
        self._work, self._delays, self._checkpoints = (
            np.flatnonzero(graph.kinds == kind) for kind in (WORK, DELAY, CHECKPOINT)
        )
        self._channels.members["channel"] = np.where(graph.kinds == DELAY, len(table) - 1, graph.sources)
        self._ends = graph.sources[self._flows], graph.destinations[self._flows]
        classes = np.array([_CLASSES.get(model.sharing, {}).get(kind, 0) for kind in KINDS])
        self._first_channel = tasks + hosts + hosts * hosts * classes[graph.kinds[self._flows]]
        self._traffic = mean_traffic(model) if any(model.traffic_costs) else None
        self._task_work = np.bincount(
            graph.sources[self._work], graph.amounts.mean(axis=0)[self._work], tasks
        )

    def _channel_table(self) -> np.ndarray:
        """One channel per task, one per host's checkpoints, one per [class, sender, receiver], and delays."""
        hosts, tasks, launcher = len(self.model.hosts), len(self.model.pooled), self.model.launcher()
        table = np.zeros(tasks + hosts + len(self._weights) * hosts * hosts + 1, CHANNEL)
        table["unit_weight"] = 1.0
        table["near"] = NONE
        table["is_work"][:tasks] = True
        checkpoints = table[tasks : tasks + hosts]
        checkpoints["near"] = OUT * hosts + np.arange(hosts)
        checkpoints["far"] = IN * hosts + launcher if launcher >= 0 else self._supplies.size
        checkpoints["unit_weight"] = max(self._weights)  # tc lets other traffic pass ahead of its classes.
        network = table[tasks + hosts : -1].reshape(-1, hosts, hosts)
        network["near"] = OUT * hosts + np.arange(hosts)[:, None]
        network["far"] = IN * hosts + np.arange(hosts)
        network["held_to_oes"][0] = self.model.sharing in (Sharing.OES, Sharing.BULK_OES)
        network["unit_weight"] = np.reshape(self._weights, (-1, 1, 1))
        return table

    def _route(self, host_of: np.ndarray) -> None:
        hosts, pooled, channels = len(self.model.hosts), self.model.pooled, self._channels.members["channel"]
        senders, receivers = host_of[self._ends[0]], host_of[self._ends[1]]
        channels[self._flows] = self._first_channel + senders * hosts + receivers
        channels[self._checkpoints] = len(pooled) + host_of[self.model.graph.sources[self._checkpoints]]
        if pooled.any():
            work, machine_of = self._channels.table[: len(pooled)], self._machines[host_of]
            work["near"] = np.where(pooled, HOST_CORES * hosts + host_of, NONE)
            work["far"] = MACHINE_CORES * hosts + machine_of
            threads = np.minimum(
                *(
                    self._supplies[row, homes] // np.bincount(homes)[homes]
                    for row, homes in (
                        (HOST_CORES, host_of[self._workers]),
                        (MACHINE_CORES, machine_of[self._workers]),
                    )
                )
            )
            work["unit_weight"][self._workers] = np.where(pooled[self._workers], threads.clip(1), 1)

    def _scale_by_placement(self, host_of: np.ndarray) -> None:
        """What `begin` leaves out: latency, checkpoints that stay on their host, and traffic's CPU cost."""
        model, scales = self.model, self.timeline.activities["scale"]
        sources, destinations = model.graph.sources, model.graph.destinations
        if len(self._delays):
            latency_of = model.latencies()[host_of]
            crossing = latency_of[sources[self._delays]] + latency_of[destinations[self._delays]]
            scales[self._delays] = (scales[self._delays] > 0) * crossing
        if len(self._checkpoints):
            scales[self._checkpoints] = host_of[sources[self._checkpoints]] != model.launcher()
        if self._traffic is not None:
            paid = transport_seconds(model, self._traffic, host_of)
            extra = np.divide(paid, self._task_work, out=np.zeros_like(paid), where=self._task_work > 0)
            scales[self._work] += extra[sources[self._work]]

    def seconds_per_iteration(self, host_of: np.ndarray) -> float:
        """The mean over the measured iterations."""
        graph = self.model.graph
        self._route(host_of)
        self._resources.table[:] = self._idle
        self._resources.cursors[:] = 0
        self.timeline.waiting[:] = self._waiting
        begin(self.timeline, host_of, self.model.speeds, self.model.remaining)
        self._scale_by_placement(host_of)
        _run(self.timeline, self._channels, self._resources, graph.warm_up + graph.measured)
        ends = self.timeline.finished[:, -1]
        start = ends[graph.warm_up - 1] if graph.warm_up else 0.0
        return float(ends[graph.warm_up + graph.measured - 1] - start) / graph.measured
