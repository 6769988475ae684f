"""The rates of running channels, recomputed only around the links and core pools where something changed.

Each resource has a level: the most that it gives to one unit of weight. A channel runs at the lower level
of its two resources. Under OES a level is the capacity over the degree. Under fair sharing it is the level
that just fills the resource; a change spreads to neighbours until all agree, which is max-min fairness.
"""

from typing import NamedTuple

import numpy as np

from dgtp_launch.planner.jit import inner
from dgtp_launch.planner.simulator.channels import NONE, Channels, set_share

RESOURCE = np.dtype(
    [
        ("capacity", "f8"),
        ("level", "f8"),
        ("oes_rate", "f8"),
        ("load", "f8"),
        ("slack", "f8"),  # the share by which its load may drift before its level is found again
        ("degree", "i4"),  # the paper's Δ: active flows that are held to OES rates
        ("user_count", "i4"),
        ("queued", "?"),
        ("only_oes", "?"),
    ],
    align=True,
)


class Resources(NamedTuple):
    table: np.ndarray
    users: np.ndarray
    """[resource, slot]: its running channels."""
    queue: np.ndarray
    """A ring of the resources whose level is out of date."""
    cursors: np.ndarray
    """How many have entered the ring, and how many have left it."""
    limits: np.ndarray
    """Scratch space, one per user."""


@inner
def _enqueue(resources: Resources, index: int) -> None:
    if not resources.table[index].queued:
        resources.table[index].queued = True
        resources.queue[resources.cursors[0] & (len(resources.queue) - 1)] = index
        resources.cursors[0] += 1


@inner
def count_member(resources: Resources, channels: Channels, index: int, change: int) -> None:
    """Note that a channel has just gained (+1) or lost (-1) a member."""
    channel = channels.table[index]
    if channel.near == NONE:
        return
    for side in range(2):
        which = channel.far if side else channel.near
        resource = resources.table[which]
        if channel.held_to_oes:
            resource.degree += change
            resource.oes_rate = resource.capacity / resource.degree
        _enqueue(resources, which)
        if channel.count == 0:
            resource.user_count -= 1
            placed = resources.users[which, resource.user_count]
            slot = channel.far_slot if side else channel.near_slot
        elif channel.count == 1 and change > 0:
            placed, slot = index, resource.user_count
            resource.user_count += 1
        else:
            continue
        resources.users[which, slot] = placed
        if side:
            channels.table[placed].far_slot = slot
        else:
            channels.table[placed].near_slot = slot


@inner
def _apply_oes(resources: Resources, channels: Channels, which: int, now: float) -> None:
    for slot in range(resources.table[which].user_count):
        index = resources.users[which, slot]
        channel = channels.table[index]
        share = min(resources.table[channel.near].oes_rate, resources.table[channel.far].oes_rate)
        if share != channel.share:
            set_share(channels, index, share, now)


@inner
def _filling_level(resources: Resources, channels: Channels, which: int) -> float:
    """The level at which the users fill a resource, given what limits each of them elsewhere."""
    resource = resources.table[which]
    weight = 0.0
    for slot in range(resource.user_count):
        channel = channels.table[resources.users[which, slot]]
        other = resources.table[channel.near + channel.far - which]
        limit = other.level
        if channel.is_work:
            limit = min(limit, 1.0)  # A thread uses one core at most.
        elif channel.held_to_oes:
            limit = min(limit, min(resource.oes_rate, other.oes_rate))
        resources.limits[slot] = limit
        weight += channel.weight
    level = resource.capacity / weight
    while True:
        spare, weight = resource.capacity, 0.0
        for slot in range(resource.user_count):
            channel = channels.table[resources.users[which, slot]]
            if resources.limits[slot] < level:
                spare -= channel.weight * resources.limits[slot]
            else:
                weight += channel.weight
        if weight == 0:
            return np.inf
        if spare / weight <= level:
            return level
        level = spare / weight


@inner
def _share_fairly(resources: Resources, channels: Channels, which: int, now: float) -> None:
    resource = resources.table[which]
    resource.level = _filling_level(resources, channels, which)
    resource.load = 0.0
    for slot in range(resource.user_count):
        index = resources.users[which, slot]
        channel = channels.table[index]
        share = min(resource.level, resources.limits[slot])
        resource.load += share * channel.weight
        if share != channel.share:
            neighbour = channel.near + channel.far - which
            other = resources.table[neighbour]
            other.load += (share - channel.share) * channel.weight
            set_share(channels, index, share, now)
            excess = other.load / other.capacity - 1
            if excess > other.slack or (excess < -other.slack and other.level < np.inf):
                _enqueue(resources, neighbour)


@inner
def settle(resources: Resources, channels: Channels, now: float) -> None:
    """Bring every rate up to date."""
    while resources.cursors[1] < resources.cursors[0]:
        which = resources.queue[resources.cursors[1] & (len(resources.queue) - 1)]
        resources.cursors[1] += 1
        resources.table[which].queued = False
        if resources.table[which].only_oes:
            _apply_oes(resources, channels, which, now)
        else:
            _share_fairly(resources, channels, which, now)
