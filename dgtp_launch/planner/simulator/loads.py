"""What a placement asks of each link and core pool per iteration, kept up to date as tasks move.

The busiest resource gives a bound that no schedule of that placement can beat, at a tiny fraction of
the cost of a simulation.
"""

from typing import NamedTuple

import numpy as np

from dgtp_launch.planner.capacity import ROUNDING, task_indices, teams
from dgtp_launch.planner.jit import compiled, inner
from dgtp_launch.planner.simulator.graph import CHECKPOINT, DELAY, KINDS, NOT_CACHED, WORK
from dgtp_launch.planner.simulator.model import HOST_CORES, IN, MACHINE_CORES, OUT, Model

# Means per iteration from one task to another. The seconds are what each end's CPU pays, if they are apart.
TRAFFIC = np.dtype(
    [
        ("source", "i4"),
        ("destination", "i4"),
        ("cache_slot", "i4"),
        ("bytes", "f8"),
        ("byte_seconds", "f8"),
        ("message_seconds", "f8"),
    ],
    align=True,
)


class Loads(NamedTuple):
    traffic: np.ndarray
    """Each entry twice, grouped by the task at either end."""
    first_traffic: np.ndarray
    remaining: np.ndarray
    seconds: np.ndarray
    """[task, host]: mean time on one core."""
    pooled: np.ndarray
    machines: np.ndarray
    supplies: np.ndarray
    teams: np.ndarray
    holders: np.ndarray
    """The tasks that a worker waits for after its step: the servers, and stores with learned embeddings."""
    update_seconds: np.ndarray
    """[holder, host]"""
    sync_bytes: np.ndarray
    """[worker, holder, 0 for gradients or 1 for the answer]"""
    checkpoint_bytes: np.ndarray
    """[task]"""
    launcher: int
    latencies: np.ndarray
    stores: int
    needs: np.ndarray
    offered: np.ndarray
    # The rest follows the placement.
    host_of: np.ndarray
    demand: np.ndarray
    """Laid out like `supplies`: bytes or core-seconds per iteration."""
    used: np.ndarray
    workers_on_machine: np.ndarray


def mean_traffic(model: Model) -> np.ndarray:
    graph = model.graph
    flows = graph.is_flow
    tasks = len(model.pooled)
    keys = ((graph.cache_slots[flows] + 1) * tasks + graph.sources[flows]) * tasks + graph.destinations[flows]
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    traffic = np.zeros(len(first), TRAFFIC)
    traffic["source"], traffic["destination"] = graph.sources[flows][first], graph.destinations[flows][first]
    traffic["cache_slot"] = graph.cache_slots[flows][first]
    sizes, messages = graph.amounts.mean(axis=0)[flows], (graph.amounts > 0).mean(axis=0)[flows]
    prices = np.array([model.traffic_costs.byte_seconds_of(kind) for kind in KINDS])[graph.kinds[flows]]
    traffic["bytes"], traffic["byte_seconds"] = np.bincount(group, sizes), np.bincount(group, sizes * prices)
    traffic["message_seconds"] = np.bincount(group, messages) * model.traffic_costs.message_seconds
    return traffic


def transport_seconds(model: Model, traffic: np.ndarray, host_of: np.ndarray) -> np.ndarray:
    """[task]: the CPU time per iteration that its messages to and from other hosts cost it."""
    sources, destinations, slots = traffic["source"], traffic["destination"], traffic["cache_slot"]
    remaining = model.remaining[host_of[np.maximum(sources, destinations)], slots]
    sent = np.where(slots == NOT_CACHED, 1, remaining) * (host_of[sources] != host_of[destinations])
    seconds = sent * traffic["byte_seconds"] + (sent > 0) * traffic["message_seconds"]
    paid = sum(np.bincount(end, seconds, len(host_of)) for end in (sources, destinations))
    return paid * model.pooled


def new_loads(model: Model) -> Loads:
    """With every task on host 0, until `place` is called."""
    graph, capacity = model.graph, model.capacity
    shape, tasks = graph.shape, len(model.pooled)
    means, work = graph.amounts.mean(axis=0), graph.kinds == WORK
    traffic = mean_traffic(model)
    owners = np.concatenate([traffic["source"], traffic["destination"]])
    order = np.argsort(owners, kind="stable")
    seconds = np.bincount(graph.sources[work], means[work], tasks)[:, None] / model.speeds
    servers, stores = task_indices(shape, "ps"), graph.sources[graph.embedding_updates]
    supplies, checkpoints = model.supplies(), graph.kinds == CHECKPOINT
    has_latency = (graph.kinds == DELAY).any()
    loads = Loads(
        traffic[order % len(traffic)],
        np.searchsorted(owners[order], np.arange(tasks + 1)),
        model.remaining,
        seconds,
        model.pooled,
        model.machines(),
        supplies,
        teams(shape),
        np.append(servers, stores),
        np.vstack([seconds[servers], means[graph.embedding_updates, None] / model.speeds[stores]]),
        means[graph.exchanged],
        np.bincount(graph.sources[checkpoints], means[checkpoints], tasks).astype(float),
        model.launcher(),
        model.latencies() * has_latency,
        shape.stores,
        capacity.needs,
        capacity.offered,
        host_of=np.zeros(tasks, np.int64),
        demand=np.zeros_like(supplies),
        used=np.zeros_like(capacity.offered),
        workers_on_machine=np.zeros(len(model.hosts)),
    )
    loads.demand[[HOST_CORES, MACHINE_CORES], 0] = loads.seconds[model.pooled, 0].sum()
    loads.used[0] = capacity.needs.sum(axis=0)
    loads.workers_on_machine[0] = shape.workers
    if loads.launcher != 0:
        loads.demand[OUT, 0] = loads.checkpoint_bytes.sum()
    if loads.launcher > 0:
        loads.demand[IN, loads.launcher] = loads.checkpoint_bytes.sum()
    return loads


@inner
def _charge(loads: Loads, task: int, seconds: float) -> None:
    if loads.pooled[task]:
        loads.demand[HOST_CORES, loads.host_of[task]] += seconds
        loads.demand[MACHINE_CORES, loads.machines[loads.host_of[task]]] += seconds


@compiled
def move(loads: Loads, task: int, host: int) -> None:
    host_of, demand = loads.host_of, loads.demand
    for sign in (-1.0, 1.0):
        if sign > 0:
            host_of[task] = host
        here = host_of[task]
        for index in range(loads.first_traffic[task], loads.first_traffic[task + 1]):
            entry = loads.traffic[index]
            sender, receiver = host_of[entry.source], host_of[entry.destination]
            if sender != receiver:
                sent = sign
                if entry.cache_slot != NOT_CACHED:
                    sent *= loads.remaining[host_of[max(entry.source, entry.destination)], entry.cache_slot]
                demand[OUT, sender] += sent * entry.bytes
                demand[IN, receiver] += sent * entry.bytes
                if sent != 0 and entry.byte_seconds + entry.message_seconds > 0:
                    seconds = sent * entry.byte_seconds + sign * entry.message_seconds
                    _charge(loads, entry.source, seconds)
                    _charge(loads, entry.destination, seconds)
        _charge(loads, task, sign * loads.seconds[task, here])
        if here != loads.launcher:
            demand[OUT, here] += sign * loads.checkpoint_bytes[task]
            if loads.launcher >= 0:
                demand[IN, loads.launcher] += sign * loads.checkpoint_bytes[task]
        for resource in range(loads.used.shape[1]):
            loads.used[here, resource] += sign * loads.needs[task, resource]
        if loads.teams[0, 0] <= task < loads.teams[0, 0] + len(loads.teams):
            loads.workers_on_machine[loads.machines[here]] += sign


@compiled
def place(loads: Loads, host_of: np.ndarray) -> None:
    for task in range(len(host_of)):
        if loads.host_of[task] != host_of[task]:
            move(loads, task, host_of[task])


@inner
def _round_trip_of(loads: Loads, number: int) -> float:
    supplies, worker = loads.supplies, loads.teams[number, 0]
    host = loads.host_of[worker]
    step = loads.seconds[worker, host]
    if loads.pooled[worker]:
        machine = loads.machines[host]
        threads = max(1.0, np.floor(supplies[MACHINE_CORES, machine] / loads.workers_on_machine[machine]))
        step /= min(threads, supplies[HOST_CORES, host])
    slowest = 0.0
    for index in range(len(loads.holders)):
        there = loads.host_of[loads.holders[index]]
        seconds = loads.update_seconds[index, there]
        if there != host:
            seconds += 2 * (loads.latencies[host] + loads.latencies[there])
            seconds += loads.sync_bytes[number, index, 0] / min(supplies[OUT, host], supplies[IN, there])
            seconds += loads.sync_bytes[number, index, 1] / min(supplies[OUT, there], supplies[IN, host])
        slowest = max(slowest, seconds)
    return step + slowest


@compiled
def round_trip_seconds(loads: Loads) -> float:
    """The slowest worker's step and the exchange after it, if nothing else were running."""
    longest = 0.0
    for number in range(len(loads.teams)):
        longest = max(longest, _round_trip_of(loads, number))
    return longest


@compiled
def assess(loads: Loads, sharpness: int) -> tuple[float, float]:
    """The bound in seconds per iteration, and a smooth version of it for a search to follow.

    The smooth one is the norm of all busy times with the exponent 2 ** `sharpness`, so that relieving the
    second busiest link counts too.
    """
    bound = powers = round_trip_seconds(loads)
    for _ in range(sharpness):
        powers *= powers
    for row in range(len(loads.demand)):
        for host in range(loads.demand.shape[1]):
            busy = loads.demand[row, host] / loads.supplies[row, host]
            bound = max(bound, busy)
            for _ in range(sharpness):
                busy *= busy
            powers += busy
    for _ in range(sharpness):
        powers = np.sqrt(powers)
    return bound, powers


@compiled
def violation(loads: Loads, tolerance: float) -> float:
    """The sum of the shares by which capacities are exceeded; infinite if one is over `tolerance`."""
    total = 0.0
    for host in range(len(loads.used)):
        for resource in range(loads.used.shape[1]):
            excess = loads.used[host, resource] - loads.offered[host, resource]
            if excess > ROUNDING:
                if excess > tolerance * loads.offered[host, resource] + ROUNDING:
                    return np.inf
                total += excess / loads.offered[host, resource]
    return total
