"""IFS, the paper's Algorithm 2: a feasible placement by dynamic programming, whenever there is one."""

import numpy as np

from dgtp_launch.planner.capacity import Capacity, how_many_fit


def pack(capacity: Capacity, free: np.ndarray) -> np.ndarray | None:
    """How many samplers, workers and parameter servers go on each row of `free`, using the first rows.

    Where the paper keeps every reachable triple, this keeps the most samplers for each count of workers
    and servers. Fewer samplers always fit too, so nothing is lost.
    """
    shape = capacity.shape
    samplers = shape.count("sampler")
    if (how_many_fit(free, capacity.need_of["sampler"], samplers) < 0).any():
        return None
    most = np.full((shape.workers + 1, shape.parameter_servers + 1), -1)
    most[0, 0] = 0
    choices = []
    for host_free in free:
        most, choice = _add_host(capacity, most, host_free)
        choices.append(choice)
        if most[-1, -1] >= samplers:
            break
    else:
        return None
    counts = np.zeros((len(free), 3), dtype=np.int64)
    left = np.array([samplers, shape.workers, shape.parameter_servers])
    for host in reversed(range(len(choices))):
        counts[host] = np.minimum(choices[host][left[1], left[2]], left)
        left -= counts[host]
    return counts


def _add_host(capacity: Capacity, most: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The table with one more host, and what that host takes in each entry."""
    need_of = capacity.need_of
    rows, columns = most.shape
    taken = np.arange(rows)[:, None, None] * need_of["worker"] + np.arange(columns)[:, None] * need_of["ps"]
    room = how_many_fit(free - taken, need_of["sampler"], capacity.shape.count("sampler"))
    extended = np.full_like(most, -1)
    choice = np.zeros((rows, columns, 3), dtype=np.int32)
    for workers, servers in np.argwhere(room >= 0):
        before = most[: rows - workers, : columns - servers]
        offer = np.where(before >= 0, before + room[workers, servers], -1)
        better = offer > extended[workers:, servers:]
        extended[workers:, servers:][better] = offer[better]
        choice[workers:, servers:][better] = (room[workers, servers], workers, servers)
    return extended, choice


def feasible_placement(capacity: Capacity, rng: np.random.Generator) -> np.ndarray | None:
    """The host of each task, with the hosts filled in a random order."""
    order = rng.permutation(len(capacity.hosts))
    counts = pack(capacity, capacity.beside_stores()[order])
    if counts is None:
        return None
    return np.concatenate([capacity.store_hosts, *(np.repeat(order, column) for column in counts.T)])
