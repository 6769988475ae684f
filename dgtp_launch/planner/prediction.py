"""What a simulation shows about a placement: its pace, its bottleneck and its flows."""

from dataclasses import replace

import numpy as np

from dgtp_launch.planner.simulator.evaluator import Evaluator
from dgtp_launch.planner.simulator.graph import DELAY, KINDS, FlowGraph
from dgtp_launch.planner.simulator.loads import place, round_trip_seconds
from dgtp_launch.planner.simulator.model import HOST_CORES, IN, OUT
from dgtp_launch.spec.files.units import format_bandwidth, format_size
from dgtp_launch.spec.planning.plan import PlannedFlow, Prediction

# Latency is the bottleneck when it costs at least this share of the time.
_LATENCY_SHARE = 1 / 3


def prediction(evaluator: Evaluator, host_of: np.ndarray) -> Prediction:
    seconds = evaluator.seconds(host_of)
    return Prediction(
        seconds_per_iteration=seconds,
        bottleneck=_latency_bottleneck(evaluator, host_of, seconds)
        or bottleneck(evaluator, host_of, seconds),
        flows=_planned_flows(evaluator, host_of),
        validation_seconds_per_iteration=evaluator.validation_seconds(host_of),
    )


def _latency_bottleneck(evaluator: Evaluator, host_of: np.ndarray, seconds: float) -> str | None:
    """Waiting keeps nothing busy, so it shows only against the same placement without latency."""
    model = evaluator.model
    if not (model.graph.kinds == DELAY).any() or not seconds:
        return None
    near = [host.model_copy(update={"latency_seconds": 0.0}) for host in model.hosts]
    share = 1 - Evaluator(replace(model, hosts=near)).seconds(host_of) / seconds
    return f"Round trips between hosts take {share:.0%} of the time." if share >= _LATENCY_SHARE else None


def bottleneck(evaluator: Evaluator, host_of: np.ndarray, seconds: float) -> str:
    """One sentence on what is busiest."""
    loads, model = evaluator.loads, evaluator.model
    place(loads, host_of)
    busy = loads.demand / loads.supplies
    row, index = divmod(int(busy.argmax()), len(model.hosts))
    host = model.hosts[index]
    round_trip = round_trip_seconds(loads)
    task_seconds = evaluator.task_seconds(host_of)
    longest = max(busy.max(), round_trip, task_seconds.max())
    share = f"{min(longest / seconds, 1) if seconds else 0:.0%}"
    if longest == round_trip:
        learns = len(model.graph.embedding_updates)
        exchange = "exchange of parameters and embeddings" if learns else "parameter exchange"
        return f"The slowest worker's step and its {exchange} take {share} of the time."
    if longest > busy.max():
        name = model.graph.shape.tasks()[task_seconds.argmax()].name
        return f"{name} on {model.hosts[host_of[task_seconds.argmax()]].name} is busy {share} of the time."
    if row in (OUT, IN):
        direction, rate = (
            ("out of", host.out_bytes_per_second) if row == OUT else ("into", host.in_bytes_per_second)
        )
        saved = loads.checkpoint_bytes * (host_of != loads.launcher)
        saved_bytes = saved[host_of == index].sum() if row == OUT else saved.sum() * (index == loads.launcher)
        parts = {
            "checkpoints": saved_bytes,
            "learned embeddings": _learned_bytes(model.graph, host_of, row, index),
        }
        mostly = "".join(
            f", mostly {name}" for name, size in parts.items() if 2 * size > loads.demand[row, index]
        )
        return (
            f"The {format_bandwidth(rate)} link {direction} {host.name} is busy {share} of the time, "
            f"with {format_size(loads.demand[row, index])} per iteration{mostly}."
        )
    owner = host.name if row == HOST_CORES else f"the machine that runs {host.name}"
    return f"The CPU cores of {owner} are busy {share} of the time."


def _learned_bytes(graph: FlowGraph, host_of: np.ndarray, row: int, host: int) -> float:
    """What embeddings and their gradients put on one direction of a host's link, per iteration."""
    senders, receivers = host_of[graph.sources], host_of[graph.destinations]
    learned = np.isin(graph.kinds, [KINDS.index("embeddings"), KINDS.index("embedding_gradients")])
    crossing = learned & (senders != receivers) & ((senders if row == OUT else receivers) == host)
    return float(graph.amounts[:, crossing].mean(axis=0).sum())


def _planned_flows(evaluator: Evaluator, host_of: np.ndarray) -> list[PlannedFlow]:
    """The traffic between hosts."""
    graph, timeline = evaluator.model.graph, evaluator.timeline(host_of)
    window = slice(graph.warm_up, graph.warm_up + graph.measured)
    sizes = graph.amounts.mean(axis=0) * timeline.activities["scale"]
    seconds = (timeline.finished[window] - timeline.started[window]).mean(axis=0)
    crossing = graph.is_flow & (sizes > 0) & (seconds > 0)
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
