"""The messages with which tasks connect, and their connections get their rates."""

from typing import NamedTuple

from dgtp_launch.spec.control.events import Fault
from dgtp_launch.spec.control.message import Event, Order


class Ends(NamedTuple):
    local_port: int
    remote_address: str
    remote_port: int


class Address(NamedTuple):
    """How to reach one end of a pair."""

    port: int
    for_gloo: str
    """In hex."""


class Rendezvous(Event, Order):
    """From a task, its own addresses. To a task, those of its peers."""

    addresses: dict[int, Address]
    """By pair."""


class Forged(Fault):
    """What came in a peer's name did not bear its seal."""

    peer: str


class Connected(Event):
    ends: dict[int, Ends]
    """By pair."""


class FlowChanged(Event):
    pair: int
    active: bool


class Pace(Order):
    rates: dict[int, float]
    """Payload bytes per second, by pair."""
