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


class FollowFlows(Order):
    """To an agent, and from it to its tasks: some host's rates follow the flows' starts and ends."""

    mode: str
    """This host's."""
    links: list[tuple[float, float]]
    """Each host's bytes per second, in and out."""
    payload_share: float


class RatesPort(Event):
    """Where an agent hears the other agents' reports."""

    host: int
    port: int


class RatesPorts(Order):
    """To an agent."""

    ports: list[int]


class FlowChanged(Event):
    """From the receiving task to its agent, and no further."""

    pair: int
    active: bool


class Pace(Order):
    rates: dict[int, float]
    """Payload bytes per second, by pair."""
