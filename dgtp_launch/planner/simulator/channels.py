"""Running activities, grouped so that a change of rate costs one update per group.

A channel holds the activities that always advance equally fast: the flows of one class between two hosts,
or the work of one task. It keeps one count of what each member has been served, and its members in the
order in which they will end. A heap holds the channels by their next end.
"""

from typing import NamedTuple

import numpy as np

from dgtp_launch.planner.jit import inner

NONE = -1

CHANNEL = np.dtype(
    [
        ("share", "f8"),  # rate per unit of weight
        ("weight", "f8"),  # of all members together
        ("rate", "f8"),  # per member
        ("served", "f8"),
        ("served_at", "f8"),
        ("first_end", "f8"),  # `served` when the first member ends
        ("unit_weight", "f8"),  # per flow, or a task's threads
        ("first", "i4"),
        ("count", "i4"),
        ("heap_slot", "i4"),
        ("near", "i4"),  # the two resources it draws on, or NONE
        ("far", "i4"),
        ("near_slot", "i4"),  # its place among each one's users
        ("far_slot", "i4"),
        ("is_work", "?"),
        ("held_to_oes", "?"),
    ],
    align=True,
)
MEMBER = np.dtype([("end", "f8"), ("next", "i4"), ("channel", "i4")], align=True)
HEAP_ENTRY = np.dtype([("due", "f8"), ("channel", "i8")], align=True)


class Channels(NamedTuple):
    table: np.ndarray
    members: np.ndarray
    """One per activity."""
    heap: np.ndarray
    """Entry 0 holds the size in place of a channel."""


@inner
def _sift(channels: Channels, slot: int, index: int, due: float) -> None:
    """Put a channel into the heap, starting from a slot that is vacant or its own."""
    heap = channels.heap
    size = heap[0].channel
    while True:
        other = slot // 2
        if other == 0 or heap[other].due <= due:
            other = 2 * slot
            if other < size and heap[other + 1].due < heap[other].due:
                other += 1
            if other > size or heap[other].due >= due:
                break
        heap[slot].due, heap[slot].channel = heap[other].due, heap[other].channel
        channels.table[heap[slot].channel].heap_slot = slot
        slot = other
    heap[slot].due, heap[slot].channel = due, index
    channels.table[index].heap_slot = slot


@inner
def set_share(channels: Channels, index: int, share: float, now: float) -> None:
    channel = channels.table[index]
    channel.served += channel.rate * (now - channel.served_at)
    channel.served_at = now
    channel.share = share
    channel.rate = share * channel.weight / channel.count
    due = now + max(channel.first_end - channel.served, 0.0) / channel.rate if share > 0 else np.inf
    _sift(channels, channel.heap_slot, index, due)


@inner
def join(channels: Channels, activity: int, amount: float, now: float) -> None:
    members = channels.members
    member = members[activity]
    channel = channels.table[member.channel]
    if channel.count == 0:
        channel.first, channel.served, channel.rate = NONE, 0.0, 0.0
        channel.share = 1.0 if channel.near == NONE else 0.0
        channels.heap[0].channel += 1
        channel.heap_slot = channels.heap[0].channel
    member.end = channel.served + channel.rate * (now - channel.served_at) + amount
    before, after = NONE, channel.first
    while after != NONE and members[after].end <= member.end:
        before, after = after, members[after].next
    member.next = after
    if before == NONE:
        channel.first, channel.first_end = activity, member.end
    else:
        members[before].next = activity
    channel.count += 1
    channel.weight = channel.unit_weight * (1 if channel.is_work else channel.count)
    set_share(channels, member.channel, channel.share, now)


@inner
def pop_first(channels: Channels, now: float) -> int:
    """Remove and return the activity that ends first."""
    heap = channels.heap
    index = heap[1].channel
    channel = channels.table[index]
    activity = channel.first
    channel.served, channel.served_at = channel.first_end, now
    channel.first = channels.members[activity].next
    channel.count -= 1
    if channel.count > 0:
        channel.first_end = channels.members[channel.first].end
        channel.weight = channel.unit_weight * (1 if channel.is_work else channel.count)
        set_share(channels, index, channel.share, now)
    else:
        last = heap[heap[0].channel]
        heap[0].channel -= 1
        if heap[0].channel > 0:
            _sift(channels, 1, last.channel, last.due)
    return activity
