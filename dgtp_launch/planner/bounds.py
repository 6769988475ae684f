"""A time per iteration that no placement and no schedule can beat."""

import numpy as np
from scipy import optimize, sparse

from dgtp_launch.planner.capacity import how_many_fit, task_indices
from dgtp_launch.planner.graph import NOT_CACHED
from dgtp_launch.planner.loads import Loads, mean_traffic, new_loads
from dgtp_launch.planner.model import HOST_CORES, IN, MACHINE_CORES, OUT, Model

# Above this many (flow, host) pairs, flows between movable tasks are left out, which keeps the program quick.
_MOST_CUT_VARIABLES = 4000


def lower_bound(model: Model) -> float:
    loads = new_loads(model)
    free = model.capacity.beside_stores()
    allowed = np.array([how_many_fit(free, need, 1) > 0 for need in model.capacity.needs])
    allowed[: len(free)] = np.eye(len(free), dtype=bool)
    return max(_compute_bound(model, loads, allowed), _relaxed_bound(model, loads, allowed))


def _compute_bound(model: Model, loads: Loads, allowed: np.ndarray) -> float:
    """Each task on its best host. A worker and a server take turns, so their times add up."""
    shape = model.graph.shape
    workers, servers = task_indices(shape, "worker"), task_indices(shape, "ps")
    seconds = np.where(allowed, loads.seconds, np.inf)
    seconds[workers[model.pooled[workers]]] /= loads.supplies[HOST_CORES]
    best = seconds.min(axis=1)
    return float(max(best.max(), best[workers].max() + best[servers].max()))


class _Rows:
    """The sparse left side of `rows @ variables <= limits`."""

    def __init__(self) -> None:
        self.entries: list[list[np.ndarray]] = []

    def add(self, rows: np.ndarray, columns: np.ndarray | int, values: np.ndarray | float) -> None:
        self.entries.append([part.ravel() for part in np.broadcast_arrays(values, rows, columns)])

    def matrix(self, height: int, width: int) -> sparse.csr_matrix:
        values, rows, columns = (np.concatenate(parts) for parts in zip(*self.entries, strict=True))
        return sparse.csr_matrix((values, (rows, columns)), shape=(height, width))


def _store_bytes(model: Model, traffic: np.ndarray) -> np.ndarray:
    """[entry, host of the sampler]: the bytes that cross the network between a store and a sampler."""
    cached = traffic["cache_slot"] != NOT_CACHED
    sizes = traffic["bytes"][:, None] * np.where(cached[:, None], model.remaining.T[traffic["cache_slot"]], 1)
    sizes[np.arange(len(traffic)), np.minimum(traffic["source"], traffic["destination"])] = 0
    return sizes


def _relaxed_bound(model: Model, loads: Loads, allowed: np.ndarray) -> float:
    """The least busy time of the busiest resource, if tasks could be split among hosts: a linear program.

    The variables are each task's share on each host, each flow's share that leaves each host, and the time.
    """
    tasks, hosts = allowed.shape
    supplies = loads.supplies
    traffic = mean_traffic(model)
    with_store = np.minimum(traffic["source"], traffic["destination"]) < hosts
    movable = traffic[~with_store][: _MOST_CUT_VARIABLES // hosts]
    shares = np.arange(tasks * hosts).reshape(tasks, hosts)
    cuts = shares.size + np.arange(len(movable) * hosts).reshape(-1, hosts)
    time = shares.size + cuts.size
    busy = np.arange(supplies.size).reshape(supplies.shape)
    fill = busy.size + np.arange(loads.offered.size).reshape(loads.offered.shape)
    leaves = busy.size + fill.size + np.arange(cuts.size).reshape(-1, hosts)
    limits = np.zeros(busy.size + fill.size + leaves.size)
    rows = _Rows()

    core_seconds = loads.seconds * model.pooled[:, None]
    rows.add(busy[HOST_CORES], shares, core_seconds / supplies[HOST_CORES])
    rows.add(
        busy[MACHINE_CORES, loads.machines], shares, core_seconds / supplies[MACHINE_CORES, loads.machines]
    )
    for at_store, at_sampler, store_end, sampler_end in (
        (OUT, IN, "source", "destination"),
        (IN, OUT, "destination", "source"),
    ):
        entries = traffic[traffic[store_end] < hosts]
        stores, samplers, sizes = entries[store_end], entries[sampler_end], _store_bytes(model, entries)
        per_task = np.zeros(shares.shape)
        np.add.at(per_task, samplers, sizes)
        rows.add(busy[at_sampler], shares, per_task / supplies[at_sampler])
        # The store's link carries at least this, unless the sampler is on the store's host.
        least = np.sort(sizes, axis=1)[:, min(1, hosts - 1)] / supplies[at_store, stores]
        rows.add(busy[at_store, stores], shares[samplers, stores], -least)
        np.subtract.at(limits, busy[at_store, stores], least)
    senders, receivers, sizes = (
        shares[movable["source"]],
        shares[movable["destination"]],
        movable["bytes"][:, None],
    )
    rows.add(busy[OUT], cuts, sizes / supplies[OUT])
    rows.add(leaves, senders, 1.0)
    rows.add(leaves, receivers, -1.0)
    rows.add(leaves, cuts, -1.0)
    for columns, sign in ((cuts, 1), (receivers, 1), (senders, -1)):
        rows.add(busy[IN], columns, sign * sizes / supplies[IN])

    matrix = rows.matrix(len(limits), time + 1)
    # Time is counted in units of the largest entry, so that the solver's tolerances suit any job.
    unit = abs(matrix[: busy.size]).max() or 1.0
    scaling = np.where(np.arange(len(limits)) < busy.size, 1 / unit, 1.0)
    rest, whole = _Rows(), _Rows()
    rest.add(busy, time, -1.0)
    rest.add(fill, shares[:, :, None], loads.needs[:, None] / np.where(loads.offered > 0, loads.offered, 1))
    limits[fill] = loads.offered > 0
    whole.add(np.arange(tasks)[:, None], shares, 1.0)
    upper = np.concatenate([allowed.ravel(), np.full(cuts.size + 1, np.inf)])
    solution = optimize.linprog(
        np.arange(time + 1) == time,
        A_ub=sparse.diags(scaling) @ matrix + rest.matrix(*matrix.shape),
        b_ub=limits * scaling,
        A_eq=whole.matrix(tasks, time + 1),
        b_eq=np.ones(tasks),
        bounds=np.column_stack([np.zeros_like(upper), upper]),
        method="highs-ipm",
    )
    return float(solution.fun * unit) if solution.success else 0.0
