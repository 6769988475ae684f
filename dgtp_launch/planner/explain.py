"""What a simulation shows about a placement: its bottleneck and its flows."""

import numpy as np

from dgtp_launch.planner.simulator.evaluator import Evaluator
from dgtp_launch.planner.simulator.graph import KINDS, WORK
from dgtp_launch.planner.simulator.loads import place, round_trip_seconds
from dgtp_launch.planner.simulator.model import HOST_CORES, IN, OUT
from dgtp_launch.spec.files.units import format_bandwidth, format_size
from dgtp_launch.spec.plan import PlannedFlow


def bottleneck(evaluator: Evaluator, host_of: np.ndarray, seconds: float) -> str:
    """One sentence on what is busiest."""
    loads, model = evaluator.loads, evaluator.model
    place(loads, host_of)
    busy = loads.demand / loads.supplies
    row, index = divmod(int(busy.argmax()), len(model.hosts))
    host = model.hosts[index]
    round_trip = round_trip_seconds(loads)
    task_seconds = loads.seconds[np.arange(len(host_of)), host_of]
    task_seconds[loads.teams[:, 0]] = 0  # Workers are part of the round trip.
    longest = max(busy.max(), round_trip, task_seconds.max())
    share = f"{min(longest / seconds, 1) if seconds else 0:.0%}"
    if longest == round_trip:
        return f"The slowest worker's step and its parameter exchange take {share} of the time."
    if longest > busy.max():
        name = model.graph.shape.tasks()[task_seconds.argmax()].name
        return f"{name} on {model.hosts[host_of[task_seconds.argmax()]].name} is busy {share} of the time."
    if row in (OUT, IN):
        direction, rate = (
            ("out of", host.out_bytes_per_second) if row == OUT else ("into", host.in_bytes_per_second)
        )
        return (
            f"The {format_bandwidth(rate)} link {direction} {host.name} is busy {share} of the time, "
            f"with {format_size(loads.demand[row, index])} per iteration."
        )
    owner = host.name if row == HOST_CORES else f"the machine that runs {host.name}"
    return f"The CPU cores of {owner} are busy {share} of the time."


def planned_flows(evaluator: Evaluator, host_of: np.ndarray) -> list[PlannedFlow]:
    """The traffic between hosts."""
    graph, schedule = evaluator.model.graph, evaluator.schedule(host_of)
    window = slice(graph.warm_up, graph.warm_up + graph.measured)
    sizes = graph.amounts.mean(axis=0) * schedule.activities["scale"]
    seconds = (schedule.finished[window] - schedule.started[window]).mean(axis=0)
    crossing = (graph.kinds != WORK) & (sizes > 0) & (seconds > 0)
    keys = np.column_stack([graph.kinds, graph.sources, graph.destinations])[crossing]
    flows, group = np.unique(keys, axis=0, return_inverse=True)
    totals = [np.bincount(group.ravel(), values[crossing]).tolist() for values in (sizes, seconds)]
    names = [task.name for task in graph.shape.tasks()]
    return [
        PlannedFlow(
            kind=KINDS[kind],
            source=names[source],
            destination=names[destination],
            bytes_per_iteration=size,
            bytes_per_second=size / active_seconds,
        )
        for (kind, source, destination), size, active_seconds in zip(flows.tolist(), *totals, strict=True)
    ]
