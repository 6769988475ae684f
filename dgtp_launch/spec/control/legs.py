"""The requests that try the model, and that start, shape and stop a leg on one host."""

from typing import Any

from dgtp_launch.spec.control.message import Message, Reply, Request
from dgtp_launch.spec.control.requests import Shaping
from dgtp_launch.spec.model import ModelSpec, ModelTraits


class ModelTried(Reply):
    traits: ModelTraits


class TryModel(Request[ModelTried]):
    model: ModelSpec
    slow_seconds: float


class StartLeg(Request[Reply]):
    """The blob has a bit for each node that the host's cache admits."""

    leg: str
    """As JSON, made once for all hosts and tasks."""
    host: int


class Assignment(Message):
    """The first thing that a forked task hears."""

    task: str
    leg: str
    staged: str
    """The folder of the host's staged files."""


class ShapeConnections(Request[Shaping]):
    connections: list[dict[str, Any]]
    """The fields of each `shaping.flows.Connection`."""


class HostAccount(Reply):
    classes: dict[int, tuple[int, int]]
    """By connection, the bytes out and in that the kernel counted."""
    interface_sent_bytes: int
    overhead_bytes: int
    """The memory of the agent and its zygote."""


class StopLeg(Request[HostAccount]):
    pass
