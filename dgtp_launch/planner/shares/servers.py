"""How many parameter servers there are, on which hosts, and how much of the model each one holds."""

from collections.abc import Iterator

import numpy as np

from dgtp_launch.planner.capacity import how_many_fit, task_indices
from dgtp_launch.planner.jit import clock
from dgtp_launch.planner.search.candidate import SEARCH_ITERATIONS, Candidate
from dgtp_launch.planner.simulator.evaluator import Evaluator
from dgtp_launch.planner.simulator.model import IN, OUT

# More servers mean more processes and connections, so they must gain this much over fewer.
_LEAST_GAIN = 0.02
# A server with less of the model is not worth its process.
_LEAST_SHARE = 0.001


def with_chosen_servers(candidate: Candidate, deadline: float) -> Candidate:
    """The other tasks stay where they are. Each server gets a host to itself."""
    others = candidate.host_of[: task_indices(candidate.job.shape, "ps")[0]]
    best, lowest, its_bound = None, np.inf, np.inf
    for homes, shares in _choices(candidate, others):
        job, host_of = candidate.job.with_servers(len(homes), shares), np.append(others, homes)
        evaluator = Evaluator(job.model(SEARCH_ITERATIONS, candidate.seed + 1))
        limit, bound = lowest * (1 - _LEAST_GAIN), evaluator.bound(host_of)
        # Where no link, cores or round trip are relieved, a simulated gain is one that real runs do not show.
        is_more = best is not None and len(homes) > best[0].shape.parameter_servers
        relieves = not is_more or bound < its_bound * (1 - _LEAST_GAIN)
        if relieves and bound < limit and evaluator.cost(host_of) < limit:
            best, lowest, its_bound = (job, host_of), evaluator.cost(host_of), bound
        if clock() + 2 * candidate.evaluator.last_simulation_seconds > deadline:
            break
    if best is None:
        return candidate
    chosen = Candidate.of(*best, candidate.seed)
    fewer = chosen.job.shape.parameter_servers < candidate.job.shape.parameter_servers
    return chosen if chosen.gains_over(candidate, -_LEAST_GAIN if fewer else _LEAST_GAIN) else candidate


def _choices(candidate: Candidate, others: np.ndarray) -> Iterator[tuple[np.ndarray, list[float]]]:
    """The servers' hosts and their shares, fewest servers first."""
    model = candidate.evaluator.model
    capacity, hosts = model.capacity, len(model.hosts)
    free = capacity.offered - np.eye(hosts)[others].T @ capacity.needs[: len(others)]
    workers = np.bincount(others[task_indices(capacity.shape, "worker")], minlength=hosts)
    # A server's link carries its shard once for each worker elsewhere.
    links = model.supplies()[[OUT, IN]].min(axis=0)
    rates = links / np.maximum(workers.sum() - workers, 0.01)
    ranked = np.argsort(-rates, kind="stable")
    ranked = ranked[how_many_fit(free, capacity.need_of["ps"], 1)[ranked] > 0]
    if not len(ranked):
        return
    counts = {len(ranked), *(1 << power for power in range(len(ranked).bit_length()))}
    counts.add(int(np.count_nonzero(rates[ranked] >= rates[ranked[0]] / 2)))
    groups = [ranked[:count] for count in sorted(counts)]
    beside_workers = ranked[workers[ranked] > 0]
    if 0 < len(beside_workers) < len(ranked):
        groups.append(beside_workers)
    for homes in map(np.sort, sorted(groups, key=len)):
        yield homes, []
        shares = _sized_by_link(links[homes], rates[homes], workers[homes], capacity.shape.workers)
        if _LEAST_SHARE < shares.min() < 0.9 * shares.max():
            yield homes, shares.tolist()


def _sized_by_link(links: np.ndarray, rates: np.ndarray, workers: np.ndarray, all_workers: int) -> np.ndarray:
    """The shares at which the gradients arrive soonest. Times are per byte of the model.

    A larger shard draws more gradients in over a host's link, but lets fewer of its own workers' out.
    """
    seconds = max(1 / rates.sum(), (workers * (all_workers - workers) / all_workers / links).max())
    most = seconds * rates
    least = np.where(workers > 0, 1 - seconds * links / workers.clip(1), 0).clip(0, most)
    shares = least + (most - least) * (1 - least.sum()) / max((most - least).sum(), 1e-12)
    return shares / shares.sum()
