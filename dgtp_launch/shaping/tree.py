"""The HTB classes and u32 keys for one direction of a link. Nothing here touches the kernel."""

import ipaddress
import socket
from dataclasses import dataclass
from enum import Enum, IntEnum

from dgtp_launch.shaping.flows import Connection

# Just under the link's speed, the queue forms in our classes and not in the switch, which knows no flows.
LINK_FRACTION = 0.97
# HTB grants a class's `rate` without asking its parent. The guarantees leave the parent something to lend,
# because only lent bandwidth follows priority.
GUARANTEED_FRACTION = 0.93
# Enough for the acknowledgements of a full link, which would otherwise wait behind 64 KiB packets to borrow.
# Each quiet direction gets it: together they send no more than the opposite direction makes them.
QUIET_FRACTION = 0.05
# What a connection keeps of its guarantee while urgent ones want the whole link.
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
    QUIET = 0  # a late acknowledgement would slow the opposite direction
    URGENT = 1
    BULK = 2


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
        # Held classes may use the parent up, so a quiet direction cannot count on borrowing.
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
    equal_share = link_bytes_per_second / max(1, len(rates) - rates.count(0))
    shares = [max(rate, equal_share) if rate else 0.0 for rate in rates]
    total = sum(shares)
    any_urgent = any(is_urgent and share for is_urgent, share in zip(urgent, shares, strict=True))
    classes = []
    for is_urgent, share in zip(urgent, shares, strict=True):
        if not share:
            fraction, priority = QUIET_FRACTION, Priority.QUIET
        elif is_urgent:
            fraction, priority = GUARANTEED_FRACTION * share / total, Priority.URGENT
        else:
            fraction, priority = GUARANTEED_FRACTION * share / total, Priority.BULK
            fraction *= YIELDING_FRACTION if any_urgent else 1
        classes.append(HtbClass(max(LEAST_BYTES_PER_SECOND, int(ceil * fraction)), ceil, priority))
    return classes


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
