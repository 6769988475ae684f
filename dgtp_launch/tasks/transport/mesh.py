"""All of one task's channels: opening them, and what the launcher needs to shape them."""

import queue
import socket
from collections import defaultdict
from functools import partial

from dgtp_launch.shaping.pacing import pace
from dgtp_launch.spec.control.connections import Connected, Ends, Pace, Rendezvous
from dgtp_launch.spec.control.message import Order
from dgtp_launch.spec.control.wire import Wire
from dgtp_launch.spec.leg import Leg
from dgtp_launch.spec.pairs import Purpose
from dgtp_launch.spec.shape import PREFETCH_BATCHES
from dgtp_launch.tasks.transport.channel import Channel, SharedMemoryChannel, Spawn
from dgtp_launch.tasks.transport.compression import CompressedChannel
from dgtp_launch.tasks.transport.gloo import FlowWatcher, GlooChannel, Listener
from dgtp_launch.tasks.transport.sockets import fail_when_silent, tcp_connections

_SLOTS: dict[Purpose, int] = {"batch": PREFETCH_BATCHES, "halo": 2}
_CARRY_ROWS: tuple[Purpose, ...] = ("features", "batch", "halo")


class Mesh:
    def __init__(self, leg: Leg, task: str, fds: list[int], control: Wire, watcher: FlowWatcher) -> None:
        """`fds` are the sockets of this task's local pairs, in order."""
        self._leg = leg
        self._control = control
        self._local: list[SharedMemoryChannel] = []
        self._remote: dict[int, GlooChannel] = {}
        self._channels: defaultdict[Purpose, dict[str, Channel]] = defaultdict(dict)
        doorbells, address = iter(fds), leg.addresses[leg.placement[task]]
        listeners: defaultdict[Purpose, Listener] = defaultdict(partial(Listener, address))
        for pair in leg.pairs_of(task):
            peer, slots, channels = (
                pair.peer_of(task),
                _SLOTS.get(pair.purpose, 1),
                self._channels[pair.purpose],
            )
            if leg.is_local(pair):
                self._local.append(SharedMemoryChannel(peer, slots, socket.socket(fileno=next(doorbells))))
                channels[peer] = self._local[-1]
            else:
                publish = partial(self._publish, pair.id, peer)
                channel = GlooChannel(pair, task, slots, listeners[pair.purpose], publish, watcher)
                channels[peer] = self._remote[pair.id] = channel
                if leg.compressed_share is not None and pair.purpose in _CARRY_ROWS:
                    channels[peer] = CompressedChannel(channel, slots)

    def channels(self, purpose: Purpose) -> dict[str, Channel]:
        """By peer."""
        return self._channels[purpose]

    @property
    def sent_bytes(self) -> int:
        return sum(channel.sent_bytes for channel in self._remote.values())

    @property
    def shared_buffer_bytes(self) -> int:
        return sum(channel.buffer_bytes for channel in self._local)

    def connect(self, spawn: Spawn) -> None:
        """Orders must already be reaching `obey`, on another thread."""
        connected: queue.SimpleQueue[None] = queue.SimpleQueue()
        for channel in self._remote.values():
            spawn(partial(self._connect_one, channel, connected))
        for _ in self._remote:
            connected.get()
        self._control.send(Connected(ends=self._find_sockets()))

    def obey(self, order: Order) -> bool:
        """Whether the order was about connections."""
        if isinstance(order, Rendezvous):
            self._remote[order.pair].rendezvous.learn(order.key, bytes(order.blob))
        elif isinstance(order, Pace):
            for pair, bytes_per_second in order.rates.items():
                pace(self._remote[pair].socket, bytes_per_second)
        return isinstance(order, Rendezvous | Pace)

    def _connect_one(self, channel: GlooChannel, connected: queue.SimpleQueue[None]) -> None:
        channel.connect(self._leg.token)
        connected.put(None)

    def _find_sockets(self) -> dict[int, Ends]:
        connections, ends = tcp_connections(), {}
        addresses = {task: self._leg.addresses[host] for task, host in self._leg.placement.items()}
        for channel in self._remote.values():
            channel.announce_socket(connections, addresses[channel.peer])
        for pair, channel in self._remote.items():
            ends[pair] = channel.find_socket(connections, addresses[channel.peer])
            # Later than the heartbeats, which can name the cause.
            fail_when_silent(channel.socket, self._leg.job.silence_seconds + 4)
        return ends

    def _publish(self, pair: int, peer: str, key: str, value: bytes) -> None:
        self._control.send(Rendezvous(to=peer, pair=pair, key=key, blob=value))
