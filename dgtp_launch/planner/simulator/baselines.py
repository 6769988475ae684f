"""The flow schedulers that the paper compares with. They rate each flow by itself, at every event.

They run on the paper's model, in which every task has a processor of its own.
"""

from enum import IntEnum

import numpy as np

from dgtp_launch.planner.jit import compiled, inner
from dgtp_launch.planner.simulator.graph import WORK
from dgtp_launch.planner.simulator.model import IN, OUT, Model
from dgtp_launch.planner.simulator.timeline import Timeline, begin, finish, new_timeline, start_next
from dgtp_launch.spec.progress import Bar


class Baseline(IntEnum):
    FIFO = 0
    """Flows take all the bandwidth that they can, in the order in which they started."""
    MRTF = 1
    """The same, in the order of the time that each would still need alone."""
    OMCOFLOW = 2
    """Flows to one task form a coflow. Links are shared by the rates that each coflow would have alone."""


_RUNNING = np.dtype(
    [
        ("left", "f8"),
        ("rate", "f8"),
        ("top_rate", "f8"),
        ("activity", "i4"),
        ("coflow", "i4"),
        ("sender", "i4"),
        ("receiver", "i4"),
        ("is_flow", "?"),
    ],
    align=True,
)
_ROUNDING = 1e-9


@inner
def _sort_by_time_left(running: np.ndarray, count: int) -> None:
    """An insertion sort, since few flows change places between events. The last slot is spare."""
    spare = len(running) - 1
    for index in range(1, count):
        seconds = running[index].left / running[index].top_rate
        slot = index
        while slot > 0 and running[slot - 1].left > seconds * running[slot - 1].top_rate * (1 + _ROUNDING):
            slot -= 1
        if slot < index:
            running[spare] = running[index]
            for moved in range(index, slot, -1):
                running[moved] = running[moved - 1]
            running[slot] = running[spare]


@inner
def _serve_in_order(running: np.ndarray, count: int, supplies: np.ndarray, taken: np.ndarray) -> None:
    for index in range(count):
        flow = running[index]
        if flow.is_flow:
            free = min(
                supplies[OUT, flow.sender] - taken[OUT, flow.sender],
                supplies[IN, flow.receiver] - taken[IN, flow.receiver],
            )
            flow.rate = 0.0
            if free > _ROUNDING * flow.top_rate:
                flow.rate = free
                taken[OUT, flow.sender] += free
                taken[IN, flow.receiver] += free


@inner
def _serve_coflows(
    running: np.ndarray, count: int, supplies: np.ndarray, wanted: np.ndarray, coflows: np.ndarray
) -> None:
    """A row of `coflows` is the time that it needs on its receiver's link, and for its slowest flow."""
    for index in range(count):
        coflows[running[index].coflow, 0] = coflows[running[index].coflow, 1] = 0.0
    for index in range(count):
        flow = running[index]
        if flow.is_flow:
            coflows[flow.coflow, 0] += flow.left / supplies[IN, flow.receiver]
            coflows[flow.coflow, 1] = max(coflows[flow.coflow, 1], flow.left / flow.top_rate)
    for index in range(count):
        flow = running[index]
        if flow.is_flow:
            flow.rate = flow.left / max(coflows[flow.coflow, 0], coflows[flow.coflow, 1])
            wanted[OUT, flow.sender] += flow.rate
            wanted[IN, flow.receiver] += flow.rate
    for index in range(count):
        flow = running[index]
        if flow.is_flow:
            flow.rate *= min(
                supplies[OUT, flow.sender] / wanted[OUT, flow.sender],
                supplies[IN, flow.receiver] / wanted[IN, flow.receiver],
            )


@compiled
def _run_iteration(
    timeline: Timeline,
    baseline: int,
    host_of: np.ndarray,
    supplies: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
    count: int,
    now: float,
) -> tuple[int, float]:
    """Go on until one more iteration has ended. `count` activities are running, before and after."""
    running, per_link, coflows = scratch
    marker = timeline.activities[len(timeline.activities) - 1]
    ended = marker.iteration
    while True:
        first_new = count
        index, amount = start_next(timeline, now)
        while index >= 0:
            activity = timeline.activities[index]
            # Flows that start together queue by their number, not by the order of the bookkeeping.
            slot = count
            while slot > first_new and running[slot - 1].activity > index:
                running[slot] = running[slot - 1]
                slot -= 1
            entry = running[slot]
            entry.activity, entry.left, entry.rate, entry.is_flow = index, amount, 1.0, activity.kind != WORK
            entry.sender, entry.receiver = host_of[activity.source], host_of[activity.destination]
            entry.top_rate = (
                min(supplies[OUT, entry.sender], supplies[IN, entry.receiver]) if entry.is_flow else 1.0
            )
            # Parameters belong to the worker's next iteration. Only they go to a lower-numbered task.
            iteration = activity.iteration + (activity.destination < activity.source)
            entry.coflow = iteration * len(host_of) + activity.destination
            count += 1
            index, amount = start_next(timeline, now)
        if marker.iteration > ended:
            return count, now
        for host in range(per_link.shape[1]):
            per_link[OUT, host] = per_link[IN, host] = 0.0
        if baseline == Baseline.OMCOFLOW:
            _serve_coflows(running, count, supplies, per_link, coflows)
        else:
            if baseline == Baseline.MRTF:
                _sort_by_time_left(running, count)
            _serve_in_order(running, count, supplies, per_link)
        step = np.inf
        for slot in range(count):
            if running[slot].left < step * running[slot].rate:
                step = running[slot].left / running[slot].rate
        now += step
        kept = 0
        for slot in range(count):
            entry = running[slot]
            if entry.left <= entry.rate * step * (1 + _ROUNDING):
                finish(timeline, entry.activity, now)
            else:
                entry.left -= entry.rate * step
                if kept < slot:
                    running[kept] = entry
                kept += 1
        count = kept


def run_baseline(model: Model, host_of: np.ndarray, baseline: Baseline, bar: Bar) -> Timeline:
    """The timeline of all iterations. Its last finish is the makespan."""
    timeline, supplies = new_timeline(model.graph), model.supplies()
    iterations = model.graph.iterations
    scratch = (
        np.zeros(len(timeline.activities) + 1, _RUNNING),
        np.zeros_like(supplies),
        np.zeros(((iterations + 1) * len(host_of), 2)),
    )
    begin(timeline, host_of, model.speeds, model.remaining)
    count, now = 0, 0.0
    while (ended := timeline.activities["iteration"][-1]) < iterations:
        bar.update(ended / iterations)
        count, now = _run_iteration(timeline, int(baseline), host_of, supplies, scratch, count, now)
    return timeline
