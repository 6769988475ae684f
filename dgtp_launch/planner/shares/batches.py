"""Uneven shares of the global batch: each worker gets what its host and link can do."""

from dataclasses import replace

import numpy as np

from dgtp_launch.planner.capacity import RESOURCES, teams
from dgtp_launch.planner.jit import clock
from dgtp_launch.planner.search.candidate import SEARCH_ITERATIONS, Candidate
from dgtp_launch.planner.simulator.evaluator import Evaluator
from dgtp_launch.planner.simulator.loads import place
from dgtp_launch.planner.simulator.model import HOST_CORES, IN, MACHINE_CORES

# As multiples of an equal share. The profile says little about batches beyond these.
_SMALLEST, _LARGEST = 0.125, 4.0
# Each round goes this part of the way to even loads. The first are short, as the best often lies on the way.
_STRIDES = (0.25, 0.4, 0.7, 1, 1, 1)
_CLIPPINGS = 6
# The growth of work with a batch is only estimated, so a small gain is not to be trusted.
_LEAST_GAIN = 0.03
# A large share then waits for other parts' rows in every step, which has taken a fifth more than simulated.
_LEAST_GAIN_WITH_LEARNED_ROWS = 0.1
_MEMORY = RESOURCES.index("memory")


def with_balanced_batches(candidate: Candidate, deadline: float) -> Candidate:
    """From equal shares to the best ones found for the same placement, unless those gain little."""
    job, host_of, workers = candidate.job, candidate.host_of, candidate.job.shape.workers

    def evaluator_of(shares: np.ndarray) -> Evaluator:
        return Evaluator(
            replace(job, batch_shares=shares.tolist()).model(SEARCH_ITERATIONS, candidate.seed + 1)
        )

    equal = np.full(workers, 1 / workers)
    best, lowest = equal, np.inf
    # No one measure of a worker's load is best on every cluster, so each leads a few rounds.
    for measure in (_step_seconds, _core_seconds, _busiest_seconds):
        shares, evaluator = equal, candidate.evaluator
        for stride in _STRIDES:
            if clock() + 2 * candidate.evaluator.last_simulation_seconds > deadline:
                break
            place(evaluator.loads, host_of)
            previous, shares = shares, _evened(shares, measure(evaluator), stride / job.workload.work_growth)
            if np.allclose(shares, previous, rtol=0.005) or not _fits_in_memory(candidate, shares):
                break
            evaluator = evaluator_of(shares)
            if evaluator.cost(host_of) < lowest:
                best, lowest = shares, evaluator.cost(host_of)
    if best is equal:
        return candidate
    balanced = Candidate.of(replace(job, batch_shares=best.tolist()), host_of, candidate.seed)
    return min(candidate, balanced, key=trusted_cost)


def trusted_cost(candidate: Candidate) -> float:
    """Returns a cost for comparing plans, in which uneven shares win only by a clear gain."""
    has_learned_rows = candidate.job.workload.embedding_bytes.any()
    doubt = _LEAST_GAIN_WITH_LEARNED_ROWS if has_learned_rows else _LEAST_GAIN
    return candidate.cost / (1 - doubt) if candidate.job.batch_shares else candidate.cost


def _evened(shares: np.ndarray, seconds: np.ndarray, power: float) -> np.ndarray:
    """Shares that bring these times closer together."""
    if not (seconds > 0).all():
        return shares
    sizes = shares / seconds**power
    for _ in range(_CLIPPINGS):
        sizes = (sizes / sizes.mean()).clip(_SMALLEST, _LARGEST)
    return sizes / sizes.sum()


def _step_seconds(evaluator: Evaluator) -> np.ndarray:
    """[worker]: its step, beside those of the other workers on its host."""
    loads = evaluator.loads
    workers = loads.teams[:, 0]
    homes = loads.host_of[workers]
    seconds = loads.seconds[workers, homes]
    shared = np.bincount(homes, seconds)[homes] / loads.supplies[HOST_CORES, homes]
    return np.where(loads.pooled[workers], shared, seconds)


def _core_seconds(evaluator: Evaluator) -> np.ndarray:
    """[worker]: the time for which the cores that it and its samplers use are busy."""
    loads = evaluator.loads
    busy = loads.demand / loads.supplies
    cores = np.maximum(busy[HOST_CORES], busy[MACHINE_CORES, loads.machines])
    return np.maximum(cores[loads.host_of[loads.teams]].max(axis=1), _step_seconds(evaluator))


def _busiest_seconds(evaluator: Evaluator) -> np.ndarray:
    """[worker]: the same, or the time of the links that bring it its batches."""
    loads = evaluator.loads
    links = loads.demand[IN] / loads.supplies[IN]
    return np.maximum(links[loads.host_of[loads.teams]].max(axis=1), _core_seconds(evaluator))


def _fits_in_memory(candidate: Candidate, shares: np.ndarray) -> bool:
    """All the memory of a worker and its samplers is taken to grow with a larger batch."""
    capacity = candidate.evaluator.model.capacity
    needs = capacity.needs[:, _MEMORY].copy()
    needs[teams(capacity.shape)] *= (shares[:, None] * len(shares)).clip(
        1
    ) ** candidate.job.workload.row_growth
    used = np.bincount(candidate.host_of, needs, len(capacity.hosts))
    return bool((used <= capacity.offered[:, _MEMORY]).all())
