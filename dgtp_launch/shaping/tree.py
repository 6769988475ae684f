"""The HTB classes and u32 keys for one direction of a link. Nothing here touches the kernel."""

import ipaddress
import socket
from collections import defaultdict
from dataclasses import dataclass
from enum import Enum, IntEnum

from dgtp_launch.shaping.flows import Connection

# Just under the link's speed, the queue forms in our classes and not in the switch, which knows no flows.
LINK_FRACTION = 0.97
# HTB grants a class's `rate` without asking its parent. The guarantees leave the parent something to lend,
# because only lent bandwidth follows priority.
GUARANTEED_FRACTION = 0.95
# What the other connections keep between them while urgent ones want the whole link.
YIELDING_FRACTION = 0.1
# HTB's round robin is fair in bytes only if a turn covers the largest packet: 64 KiB of GSO, with headers.
QUANTUM_BYTES = 72_000
BURST_SECONDS = 0.005
TWO_FRAMES_BYTES = 3028
# HTB stores a burst as a time in 32 bits, which two frames overflow at much lower rates.
LEAST_BYTES_PER_SECOND = 20


class Direction(Enum):
    OUT = "out"
    IN = "in"


class Priority(IntEnum):
    URGENT = 0
    BULK = 1


@dataclass(frozen=True)
class HtbClass:
    rate_bytes_per_second: int
    ceil_bytes_per_second: int
    priority: Priority


@dataclass(frozen=True)
class Leaf:
    connection_id: int
    htb_class: HtbClass
    keys: tuple[str, ...]


def burst_bytes(bytes_per_second: int) -> int:
    """Enough to ride out a late timer."""
    return max(TWO_FRAMES_BYTES, int(bytes_per_second * BURST_SECONDS))


def held_at(bytes_per_second: float) -> HtbClass:
    rate = max(LEAST_BYTES_PER_SECOND, round(bytes_per_second))
    return HtbClass(rate, rate, Priority.BULK)


def trunk_class(link_bytes_per_second: float) -> HtbClass:
    """The parent of every leaf."""
    return held_at(link_bytes_per_second * LINK_FRACTION)


def build_leaves(
    connections: list[Connection], direction: Direction, link_bytes_per_second: float, strict: bool
) -> list[Leaf]:
    outgoing = direction is Direction.OUT
    rates = [each.out_bytes_per_second if outgoing else each.in_bytes_per_second for each in connections]
    if strict:
        classes = [held_at(rate or link_bytes_per_second) for rate in rates]
    else:
        classes = _borrowing_classes(rates, [each.urgent for each in connections], link_bytes_per_second)
    return [
        Leaf(connection.id, htb_class, u32_keys(connection, direction))
        for connection, htb_class in zip(connections, classes, strict=True)
    ]


def _borrowing_classes(
    rates: list[float], urgent: list[bool], link_bytes_per_second: float
) -> list[HtbClass]:
    ceil = trunk_class(link_bytes_per_second).ceil_bytes_per_second
    # Borrowing adds the same to every guarantee, so unequal guarantees would leave some active flows under
    # their OES rate. A guarantee that the far end has lowered is raised to this link's equal share.
    shares = [max(rate, link_bytes_per_second / len(rates)) for rate in rates]
    priorities = [Priority.URGENT if is_urgent else Priority.BULK for is_urgent in urgent]
    totals: defaultdict[Priority, float] = defaultdict(float)
    for priority, share in zip(priorities, shares, strict=True):
        totals[priority] += share
    split = {Priority.URGENT: 1 - YIELDING_FRACTION, Priority.BULK: YIELDING_FRACTION}
    classes = []
    for priority, share in zip(priorities, shares, strict=True):
        budget = ceil * GUARANTEED_FRACTION * (split[priority] if len(totals) > 1 else 1)
        classes.append(
            HtbClass(max(LEAST_BYTES_PER_SECOND, int(budget * share / totals[priority])), ceil, priority)
        )
    return classes


def acknowledgement_keys(ip_version: int) -> list[tuple[str, ...]]:
    """Matches for bare acknowledgements, which skip the classes: a late one slows the opposite direction.

    They are 32 to 127 bytes long and their only flag is ACK. A small message has PSH too.
    """
    length_at, flags_at = (2, 33) if ip_version == 4 else (4, 53)
    return [(f"{length}+{length_at}", f"0x10/0x3f+{flags_at}") for length in ("0x20/0xffe0", "0x40/0xffc0")]


def u32_keys(connection: Connection, direction: Direction) -> tuple[str, ...]:
    """`value/mask+offset` matches for the connection's packets, which have no IP options or extensions."""
    remote = ipaddress.ip_address(connection.remote_address)
    if remote.version == 4:
        protocol_at, source_at, destination_at, ports_at = 9, 12, 16, 20
    else:
        protocol_at, source_at, destination_at, ports_at = 6, 8, 24, 40
    if direction is Direction.OUT:
        remote_at, ports = destination_at, connection.local_port << 16 | connection.remote_port
    else:
        remote_at, ports = source_at, connection.remote_port << 16 | connection.local_port
    words = [(remote_at + at, remote.packed[at : at + 4].hex()) for at in range(0, len(remote.packed), 4)]
    return (
        f"{socket.IPPROTO_TCP:#x}/0xff+{protocol_at}",
        *(f"0x{word}/0xffffffff+{offset}" for offset, word in words),
        f"{ports:#x}/0xffffffff+{ports_at}",
    )
