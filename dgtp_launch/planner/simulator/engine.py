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
from dgtp_launch.planner.simulator.graph import KINDS, WORK
from dgtp_launch.planner.simulator.model import HOST_CORES, IN, MACHINE_CORES, OUT, Model, Sharing
from dgtp_launch.planner.simulator.rates import RESOURCE, Resources, count_member, settle
from dgtp_launch.planner.simulator.timeline import Schedule, begin, finish, new_schedule, start_next

# The kinds that each way of sharing sets apart from the others.
_SET_APART = {
    Sharing.BULK_OES: ("requests", "neighbours"),
    Sharing.PRIORITY: ("requests", "neighbours", "gradients", "parameters"),
}
# Strict priority, to within one part in this many.
_PRIORITY_WEIGHT = 4096.0
# In a large cluster, each event nudges every fairly shared link. Nudges under this share are left to add up.
_SLACK = 0.02
_MOST_EXACT_HOSTS = 8
_ROUNDING = 1e-9


@compiled
def _run(schedule: Schedule, channels: Channels, resources: Resources, iterations: int) -> None:
    marker = schedule.activities[len(schedule.activities) - 1]
    now = 0.0
    while True:
        activity, amount = start_next(schedule, now)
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
            finish(schedule, activity, now)
            change = -1
        count_member(resources, channels, channels.members[activity].channel, change)
    for slot in range(1, channels.heap[0].channel + 1):
        channels.table[channels.heap[slot].channel].count = 0
    channels.heap[0].channel = 0


class Simulator:
    """Simulates any number of placements of one model, all on the same draws."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.schedule = new_schedule(model.graph)
        """After a run, it holds when each activity started and finished."""
        self._waiting = self.schedule.waiting.copy()
        self._machines, self._supplies = model.machines(), model.supplies()
        self._workers = task_indices(model.graph.shape, "worker")
        hosts, tasks = len(model.hosts), len(model.pooled)
        table = self._channel_table()
        self._channels = Channels(
            table, np.zeros(len(model.graph.kinds), MEMBER), np.zeros(len(table) + 2, HEAP_ENTRY)
        )
        self._idle = np.zeros(self._supplies.size, RESOURCE)
        self._idle["capacity"] = self._supplies.ravel()
        self._idle["level"] = np.inf
        self._idle["slack"] = _ROUNDING if hosts <= _MOST_EXACT_HOSTS else _SLACK
        self._idle["only_oes"][: 2 * hosts] = model.sharing == Sharing.OES
        most_users = max(2 * hosts, tasks)
        self._resources = Resources(
            self._idle.copy(),
            users=np.zeros((len(self._idle), most_users), np.int32),
            queue=np.zeros(1 << len(self._idle).bit_length(), np.int32),
            cursors=np.zeros(2, np.int64),
            limits=np.zeros(most_users),
        )
        graph = model.graph
        self._channels.members["channel"] = graph.sources
        self._flows = np.flatnonzero(graph.kinds != WORK)
        self._ends = graph.sources[self._flows], graph.destinations[self._flows]
        apart = [KINDS.index(kind) for kind in KINDS if kind in _SET_APART.get(model.sharing, ())]
        self._first_channel = tasks + hosts * hosts * np.isin(graph.kinds[self._flows], apart)

    def _channel_table(self) -> np.ndarray:
        """One channel per task, then one per [set apart or not, sending host, receiving host]."""
        hosts, tasks, sharing = len(self.model.hosts), len(self.model.pooled), self.model.sharing
        table = np.zeros(tasks + 2 * hosts * hosts, CHANNEL)
        table["unit_weight"] = 1.0
        table["is_work"][:tasks] = True
        table["near"][:tasks] = NONE
        network = table[tasks:].reshape(2, hosts, hosts)
        network["near"] = OUT * hosts + np.arange(hosts)[:, None]
        network["far"] = IN * hosts + np.arange(hosts)
        network["held_to_oes"][0] = sharing in (Sharing.OES, Sharing.BULK_OES)
        if sharing == Sharing.PRIORITY:
            network["unit_weight"][1] = _PRIORITY_WEIGHT
        return table

    def _route(self, host_of: np.ndarray) -> None:
        hosts, pooled = len(self.model.hosts), self.model.pooled
        senders, receivers = host_of[self._ends[0]], host_of[self._ends[1]]
        self._channels.members["channel"][self._flows] = self._first_channel + senders * hosts + receivers
        if pooled.any():
            work, machine_of = self._channels.table[: len(pooled)], self._machines[host_of]
            work["near"] = np.where(pooled, HOST_CORES * hosts + host_of, NONE)
            work["far"] = MACHINE_CORES * hosts + machine_of
            machines = machine_of[self._workers]
            threads = self._supplies[MACHINE_CORES, machines] // np.bincount(machines)[machines]
            work["unit_weight"][self._workers] = np.where(pooled[self._workers], threads.clip(1), 1)

    def seconds_per_iteration(self, host_of: np.ndarray) -> float:
        """The mean over the measured iterations."""
        graph = self.model.graph
        self._route(host_of)
        self._resources.table[:] = self._idle
        self._resources.cursors[:] = 0
        self.schedule.waiting[:] = self._waiting
        begin(self.schedule, host_of, self.model.speeds, self.model.remaining)
        _run(self.schedule, self._channels, self._resources, graph.warm_up + graph.measured)
        ends = self.schedule.finished[:, -1]
        start = ends[graph.warm_up - 1] if graph.warm_up else 0.0
        return float(ends[graph.warm_up + graph.measured - 1] - start) / graph.measured
