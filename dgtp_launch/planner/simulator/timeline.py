"""The dependency bookkeeping that every simulation shares: what may start, and when each thing ran."""

from typing import NamedTuple

import numpy as np

from dgtp_launch.planner.jit import compiled, inner
from dgtp_launch.planner.simulator.graph import CHECKPOINT, NOT_CACHED, WORK, FlowGraph

ACTIVITY = np.dtype(
    [
        ("kind", "i4"),
        ("source", "i4"),
        ("destination", "i4"),
        ("cache_slot", "i4"),
        ("first_edge", "i4"),
        ("end_edge", "i4"),
        ("iteration", "i4"),  # the one that runs, or runs next
        ("scale", "f8"),  # what the placement makes of the amount: host speed, cache, or zero within a host
    ],
    align=True,
)


class Timeline(NamedTuple):
    """Two-dimensional arrays are [iteration, activity]."""

    activities: np.ndarray
    edges: np.ndarray
    amounts: np.ndarray
    waiting: np.ndarray
    """How many predecessors have not finished."""
    started: np.ndarray
    finished: np.ndarray
    ready: np.ndarray
    """A stack of activities that may start. Entry 0 is its height."""


def new_timeline(graph: FlowGraph) -> Timeline:
    count = len(graph.kinds)
    activities = np.zeros(count, ACTIVITY)
    activities["kind"], activities["cache_slot"] = graph.kinds, graph.cache_slots
    activities["source"], activities["destination"] = graph.sources, graph.destinations
    bounds = np.searchsorted(graph.edges[:, 0], np.arange(count + 1))
    activities["first_edge"], activities["end_edge"] = bounds[:-1], bounds[1:]
    waiting = np.zeros((graph.iterations, count), np.int32)
    for lag in np.unique(graph.edges[:, 2]):
        waiting[lag:] += np.bincount(graph.edges[graph.edges[:, 2] == lag, 1], minlength=count).astype(
            np.int32
        )
    return Timeline(
        activities,
        np.ascontiguousarray(graph.edges[:, 1:], dtype=np.int32),
        graph.amounts[np.arange(graph.iterations) % graph.measured],
        waiting,
        started=np.zeros(waiting.shape),
        finished=np.zeros(waiting.shape),
        ready=np.zeros(count + 1, np.int32),
    )


@compiled
def begin(timeline: Timeline, host_of: np.ndarray, speeds: np.ndarray, remaining: np.ndarray) -> None:
    """Set up a run under one placement. `timeline.waiting` must be fresh."""
    timeline.ready[0] = 0
    for index in range(len(timeline.activities)):
        activity = timeline.activities[index]
        activity.iteration = 0
        if activity.kind == WORK:
            activity.scale = 1.0 / speeds[activity.source, host_of[activity.source]]
        elif activity.kind == CHECKPOINT:
            activity.scale = 1.0
        elif host_of[activity.source] == host_of[activity.destination]:
            activity.scale = 0.0
        elif activity.cache_slot == NOT_CACHED:
            activity.scale = 1.0
        else:
            sampler = max(activity.source, activity.destination)  # Stores have the lowest numbers.
            activity.scale = remaining[host_of[sampler], activity.cache_slot]
        if timeline.waiting[0, index] == 0:
            timeline.ready[0] += 1
            timeline.ready[timeline.ready[0]] = index


@inner
def finish(timeline: Timeline, index: int, now: float) -> None:
    activity = timeline.activities[index]
    timeline.finished[activity.iteration, index] = now
    for edge in range(activity.first_edge, activity.end_edge):
        after, iteration = timeline.edges[edge, 0], activity.iteration + timeline.edges[edge, 1]
        if iteration < len(timeline.waiting):
            timeline.waiting[iteration, after] -= 1
            if timeline.waiting[iteration, after] == 0:
                timeline.ready[0] += 1
                timeline.ready[timeline.ready[0]] = after
    activity.iteration += 1


@inner
def start_next(timeline: Timeline, now: float) -> tuple[int, float]:
    """Start a ready activity: its number and its amount, or -1. Those with nothing to do finish at once."""
    while timeline.ready[0] > 0:
        index = timeline.ready[timeline.ready[0]]
        timeline.ready[0] -= 1
        activity = timeline.activities[index]
        timeline.started[activity.iteration, index] = now
        amount = timeline.amounts[activity.iteration, index] * activity.scale
        if amount > 0:
            return index, amount
        finish(timeline, index, now)
    return -1, 0.0
