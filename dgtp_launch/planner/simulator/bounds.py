"""A time per iteration that no placement and no schedule can beat."""

import numpy as np
from scipy import optimize, sparse

from dgtp_launch.planner.capacity import how_many_fit, task_indices
from dgtp_launch.planner.simulator.graph import NOT_CACHED
from dgtp_launch.planner.simulator.loads import Loads, mean_traffic, new_loads
from dgtp_launch.planner.simulator.model import HOST_CORES, IN, MACHINE_CORES, OUT, Model
from dgtp_launch.spec.shape import ROLES

# Flows between movable tasks beyond this many (flow, host) pairs are left out: a weaker but quick bound.
_MOST_CUT_VARIABLES = 4000
# The solver's answer may be this much too high.
_TOLERANCE = 1e-6


def lower_bound(model: Model) -> float:
    loads = new_loads(model)
    free = model.capacity.beside_stores()
    room = np.array([how_many_fit(free, need, len(loads.needs)) for need in loads.needs])
    room[: loads.stores] = np.eye(len(free))[model.capacity.store_hosts]
    return max(_compute_bound(model, loads, room), _Relaxation(model, loads, room).solve()) * (1 - _TOLERANCE)


def _compute_bound(model: Model, loads: Loads, room: np.ndarray) -> float:
    """Each task on its best host. A step and the update after it take turns, so their times add up."""
    workers = task_indices(model.graph.shape, "worker")
    updates = np.where(room[loads.holders] > 0, loads.update_seconds, np.inf).min(axis=1)
    seconds = np.where(room > 0, loads.seconds, np.inf)
    seconds[workers[model.pooled[workers]]] /= np.maximum(loads.supplies[HOST_CORES], 1)
    best = seconds.min(axis=1)
    return float(max(best.max(), best[workers].max() + updates.max()))


class _Relaxation:
    """The least busy time of the busiest resource, if tasks could be split among hosts: a linear program.

    The variables are each task's share on each host, each flow's share that leaves each host, and the time.
    The first rows say that no resource is busy for longer than that time.
    """

    def __init__(self, model: Model, loads: Loads, room: np.ndarray) -> None:
        """`room[task, host]` is how many such tasks fit on that host."""
        self._model, self._loads, self._room = model, loads, room
        hosts = room.shape[1]
        self._traffic = mean_traffic(model)
        apart_from_stores = np.minimum(self._traffic["source"], self._traffic["destination"]) >= loads.stores
        self._movable = self._traffic[apart_from_stores][: _MOST_CUT_VARIABLES // hosts]
        self._shares = np.arange(room.size).reshape(room.shape)
        self._cuts = room.size + np.arange(len(self._movable) * hosts).reshape(-1, hosts)
        self._time = room.size + self._cuts.size
        self._entries: list[list[np.ndarray]] = []
        self._limits = np.zeros(0)
        self._busy = self._new_rows(np.zeros_like(loads.supplies))
        # Time is counted in a unit of the job's own, so that the solver's tolerances suit any job.
        self._unit = max(self._traffic["bytes"].max() / loads.supplies[OUT].min(), loads.seconds.max()) or 1.0
        self._supplies = loads.supplies * self._unit

    def _new_rows(self, limits: np.ndarray) -> np.ndarray:
        first, self._limits = len(self._limits), np.append(self._limits, limits)
        return np.arange(first, len(self._limits)).reshape(limits.shape)

    def _add(self, rows: np.ndarray, columns: np.ndarray | int, values: np.ndarray | float) -> None:
        self._entries.append([part.ravel() for part in np.broadcast_arrays(values, rows, columns)])

    def _add_capacities(self) -> None:
        loads = self._loads
        offered = np.where(loads.offered > 0, loads.offered, 1)
        self._add(
            self._new_rows(loads.offered / offered), self._shares[:, :, None], loads.needs[:, None] / offered
        )
        for role in ROLES[1:]:  # Only whole tasks fit.
            tasks = task_indices(self._model.graph.shape, role)
            self._add(self._new_rows(self._room[tasks[0]]), self._shares[tasks], 1.0)

    def _add_cores(self) -> None:
        core_seconds, machines = self._loads.seconds * self._loads.pooled[:, None], self._loads.machines
        for pools in (np.s_[HOST_CORES, :], np.s_[MACHINE_CORES, machines]):
            self._add(self._busy[pools], self._shares, core_seconds / self._supplies[pools])

    def _add_store_traffic(self, store_end: str, at_store: int, sampler_end: str, at_sampler: int) -> None:
        hosts = self._room.shape[1]
        traffic = self._traffic[self._traffic[store_end] < self._loads.stores]
        samplers, slots = traffic[sampler_end], traffic["cache_slot"]
        stores = self._model.capacity.store_hosts[traffic[store_end]]  # their hosts
        remaining = np.where(slots[:, None] == NOT_CACHED, 1, self._model.remaining.T[slots])
        sizes = traffic["bytes"][:, None] * remaining  # by the sampler's host
        sizes[np.arange(len(traffic)), stores] = 0
        per_sampler = np.zeros(self._room.shape)
        np.add.at(per_sampler, samplers, sizes)
        self._add(self._busy[at_sampler], self._shares, per_sampler / self._supplies[at_sampler])
        # The store's link carries at least this, unless the sampler is on the store's host.
        least = np.sort(sizes, axis=1)[:, min(1, hosts - 1)] / self._supplies[at_store, stores]
        self._add(self._busy[at_store, stores], self._shares[samplers, stores], -least)
        np.subtract.at(self._limits, self._busy[at_store, stores], least)

    def _add_movable_traffic(self) -> None:
        senders, receivers = (self._shares[self._movable[end]] for end in ("source", "destination"))
        sizes = self._movable["bytes"][:, None]
        self._add(self._busy[OUT], self._cuts, sizes / self._supplies[OUT])
        not_negative = self._new_rows(np.zeros(self._cuts.shape))
        # What enters a host is what leaves it, plus the receiver's share there, less the sender's.
        for columns, sign in ((self._cuts, 1), (receivers, 1), (senders, -1)):
            self._add(self._busy[IN], columns, sign * sizes / self._supplies[IN])
            self._add(not_negative, columns, -sign)

    def _add_checkpoints(self) -> None:
        remote = np.arange(self._room.shape[1]) != self._loads.launcher
        sizes = self._loads.checkpoint_bytes[:, None] * remote
        self._add(self._busy[OUT], self._shares, sizes / self._supplies[OUT])

    def solve(self) -> float:
        self._add(self._busy, self._time, -1.0)
        self._add_capacities()
        self._add_cores()
        self._add_store_traffic("source", OUT, "destination", IN)
        self._add_store_traffic("destination", IN, "source", OUT)
        self._add_movable_traffic()
        self._add_checkpoints()
        values, rows, columns = (np.concatenate(parts) for parts in zip(*self._entries, strict=True))
        (tasks, hosts), width = self._room.shape, self._time + 1
        each_task = (np.ones(tasks * hosts), (np.arange(tasks).repeat(hosts), self._shares.ravel()))
        upper = np.append(self._room > 0, np.full(self._cuts.size + 1, np.inf))
        solution = optimize.linprog(
            np.arange(width) == self._time,
            A_ub=sparse.csr_matrix((values, (rows, columns)), shape=(len(self._limits), width)),
            b_ub=self._limits,
            A_eq=sparse.csr_matrix(each_task, shape=(tasks, width)),
            b_eq=np.ones(tasks),
            bounds=np.column_stack([np.zeros(width), upper]),
            method="highs-ipm",
        )
        return float(solution.fun * self._unit) if solution.success else 0.0
