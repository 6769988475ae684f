"""All of one task's channels: opening them, and what the launcher needs to shape them."""

import socket
from collections import defaultdict

from dgtp_launch.shaping.pacing import pace
from dgtp_launch.spec.control.connections import Connected, FollowFlows, Pace, Rendezvous
from dgtp_launch.spec.control.message import Order
from dgtp_launch.spec.control.wire import Wire
from dgtp_launch.spec.leg import Leg
from dgtp_launch.spec.pairs import Purpose
from dgtp_launch.spec.shape import PREFETCH_BATCHES
from dgtp_launch.tasks.transport.channel import Channel, SharedMemoryChannel, Spawn
from dgtp_launch.tasks.transport.compression import CompressedChannel
from dgtp_launch.tasks.transport.connector import Connector
from dgtp_launch.tasks.transport.network import FlowWatcher

_SLOTS: dict[Purpose, int] = {
    "batch": PREFETCH_BATCHES,
    "features": PREFETCH_BATCHES,
    "halo": 2,
    "embeddings": 2,
}
_CARRY_ROWS: tuple[Purpose, ...] = ("features", "batch", "halo")


class Mesh:
    def __init__(self, leg: Leg, task: str, fds: list[int], control: Wire, watcher: FlowWatcher) -> None:
        """`fds` are the sockets of this task's local pairs, in order."""
        self._control = control
        self._watcher = watcher
        self._local: list[SharedMemoryChannel] = []
        self._remote = Connector(leg, task, control.send, watcher)
        self._channels: defaultdict[Purpose, dict[str, Channel]] = defaultdict(dict)
        doorbells = iter(fds)
        for pair in leg.pairs_of(task):
            peer, slots = pair.peer_of(task), _SLOTS.get(pair.purpose, 1)
            channel: Channel
            if leg.is_local(pair):
                channel = SharedMemoryChannel(peer, slots, socket.socket(fileno=next(doorbells)))
                self._local.append(channel)
            else:
                channel = self._remote.add(pair, slots)
                if leg.compressed_share is not None and pair.purpose in _CARRY_ROWS:
                    channel = CompressedChannel(channel, slots)
            self._channels[pair.purpose][peer] = channel

    def channels(self, purpose: Purpose) -> dict[str, Channel]:
        """By peer."""
        return self._channels[purpose]

    @property
    def sent_bytes(self) -> int:
        return sum(channel.sent_bytes for channel in self._remote.channels.values())

    @property
    def shared_buffer_bytes(self) -> int:
        return sum(channel.buffer_bytes for channel in self._local)

    def connect(self, spawn: Spawn) -> None:
        """Orders must already be reaching `obey`, on another thread."""
        self._control.send(Connected(ends=self._remote.connect(spawn)))

    def obey(self, order: Order) -> bool:
        """Whether the order was about connections."""
        if isinstance(order, Rendezvous):
            self._remote.learn(order)
        elif isinstance(order, Pace):
            for pair, bytes_per_second in order.rates.items():
                pace(self._remote.channels[pair].socket, bytes_per_second)
        elif isinstance(order, FollowFlows):
            self._watcher.reports_flows = True
        return isinstance(order, Rendezvous | Pace | FollowFlows)
