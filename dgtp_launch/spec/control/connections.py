"""The messages with which tasks connect, and their connections get their rates."""

from typing import NamedTuple

from dgtp_launch.spec.control.message import Event, Order


class Ends(NamedTuple):
    local_port: int
    remote_address: str
    remote_port: int


class Rendezvous(Event, Order):
    """An entry of Gloo's key-value store, on its way from one end of a pair to the other."""

    pair: int
    key: str


class Connected(Event):
    ends: dict[int, Ends]
    """By pair."""


class FlowChanged(Event):
    pair: int
    active: bool


class Pace(Order):
    rates: dict[int, float]
    """Payload bytes per second, by pair."""
