"""What every task has: its leg, its channels to other tasks and its line to the launcher."""

import queue
import socket
import threading
import time
import traceback
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from dgtp_launch.shaping.pacing import pace
from dgtp_launch.spec.control.connections import Connected, Ends, Pace, Rendezvous
from dgtp_launch.spec.control.events import (
    Failed,
    PeerLost,
)
from dgtp_launch.spec.control.legs import (
    Assignment,
)
from dgtp_launch.spec.control.message import (
    Order,
)
from dgtp_launch.spec.control.orders import GiveAccount, Go
from dgtp_launch.spec.control.wire import PULSE_SECONDS, Wire
from dgtp_launch.spec.errors import InputError, LaunchError
from dgtp_launch.spec.leg import Leg, Purpose
from dgtp_launch.spec.shape import PREFETCH_BATCHES, Task
from dgtp_launch.tasks.meter import Meter
from dgtp_launch.tasks.transport.channel import Channel, PeerLostError, SharedMemoryChannel
from dgtp_launch.tasks.transport.compression import CompressedChannel
from dgtp_launch.tasks.transport.gloo import HEAD_BYTES, GlooChannel, Listener
from dgtp_launch.tasks.transport.sockets import fail_when_silent, tcp_connections

OrderType = TypeVar("OrderType", bound=Order)


class TaskContext:
    def __init__(self, control: Wire, assignment: Assignment, fds: list[int]) -> None:
        """`fds` are the sockets of this task's local pairs, in order, and then the host's cache if any."""
        self.control = control
        self.task = Task.named(assignment.task)
        self.leg = Leg.model_validate_json(assignment.leg)
        self.host = self.leg.placement[self.task.name]
        self.meter = Meter(self.task.name, self.leg, control, HEAD_BYTES)
        self._staged = Path(assignment.staged)
        self._orders: defaultdict[type, queue.SimpleQueue[Any]] = defaultdict(queue.SimpleQueue)
        self._orders_lock = threading.Lock()
        self._pulse_lock = threading.Lock()
        self._local: list[SharedMemoryChannel] = []
        self._remote: dict[int, GlooChannel] = {}
        self._channels: dict[tuple[Purpose, str], Channel] = {}
        pairs = self.leg.pairs_of(self.task.name)
        local_count = sum(map(self.leg.is_local, pairs))
        self._local_fds = fds[:local_count]
        self.cache_fd = fds[local_count] if len(fds) > local_count else None

    def array(self, name: str, mode: Literal["r", "c"] = "r") -> np.ndarray:
        """One of the partition's arrays, mapped from this host's disk."""
        return np.asarray(np.load(self._staged / self.leg.partition.files[name].sha256, mmap_mode=mode))

    def channel(self, purpose: Purpose, peer: Task) -> Channel:
        return self._channels[purpose, peer.name]

    def listening(self, purpose: Purpose, peers: list[Task]) -> list[Channel]:
        """The channels to `peers`, ready for `receive`."""
        channels = [self.channel(purpose, peer) for peer in peers]
        for channel in channels:
            channel.listen(self.spawn)
        return channels

    def orders(self, kind: type[OrderType]) -> queue.SimpleQueue[OrderType]:
        """The launcher's messages of one type."""
        with self._orders_lock:
            return self._orders[kind]

    def spawn(self, work: Callable[[], None]) -> threading.Thread:
        thread = threading.Thread(target=self.guard, args=(work,), daemon=True)
        thread.start()
        return thread

    def guard(self, work: Callable[[], None]) -> None:
        """Report a failure and stay alive, so that the peers do not fail too and hide the cause."""
        try:
            work()
        except PeerLostError as error:
            self.control.send(PeerLost(peer=str(error)))
        except LaunchError as error:
            traceback.print_exc()
            self.control.send(Failed(text=str(error), bad_input=isinstance(error, InputError)))
        except Exception as error:
            traceback.print_exc()
            text = f"{type(error).__name__}: {error}".splitlines()[0]
            starved = isinstance(error, MemoryError) or "allocate memory" in text or "out of memory" in text
            self.control.send(Failed(text=text, out_of_memory=starved))

    def connect(self) -> None:
        """Open every channel, and wait until the launcher has shaped them."""
        self._open_channels()
        self.spawn(self._obey)
        self.spawn(self._pulse_forever)
        connected: queue.SimpleQueue[None] = queue.SimpleQueue()
        for channel in self._remote.values():
            self.spawn(partial(self._connect_one, channel, connected))
        for _ in self._remote:
            connected.get()
        self.control.send(Connected(ends=self._find_sockets()))
        self.orders(Go).get()
        self.meter.begin()

    def _find_sockets(self) -> dict[int, Ends]:
        connections, ends = tcp_connections(), {}
        addresses = {task: self.leg.addresses[host] for task, host in self.leg.placement.items()}
        for channel in self._remote.values():
            channel.announce_socket(connections, addresses[channel.peer])
        for pair, channel in self._remote.items():
            ends[pair] = channel.find_socket(connections, addresses[channel.peer])
            # Later than the heartbeats, which can name the cause.
            fail_when_silent(channel.socket, self.leg.job.silence_seconds + 4)
        return ends

    def _connect_one(self, channel: GlooChannel, connected: queue.SimpleQueue[None]) -> None:
        channel.connect(self.leg.token)
        connected.put(None)

    def _open_channels(self) -> None:
        name, fds = self.task.name, iter(self._local_fds)
        listeners: defaultdict[Purpose, Listener] = defaultdict(
            partial(Listener, self.leg.addresses[self.host])
        )
        for pair in self.leg.pairs_of(name):
            peer, slots = pair.peer_of(name), PREFETCH_BATCHES if pair.purpose == "batch" else 1
            if self.leg.is_local(pair):
                self._local.append(SharedMemoryChannel(peer, slots, socket.socket(fileno=next(fds))))
                self._channels[pair.purpose, peer] = self._local[-1]
            else:
                publish = partial(self._publish, pair.id, peer)
                channel = GlooChannel(pair, name, slots, listeners[pair.purpose], publish, self.meter)
                self._channels[pair.purpose, peer] = self._remote[pair.id] = channel
                if self.leg.compressed_share is not None and pair.purpose in ("features", "batch"):
                    self._channels[pair.purpose, peer] = CompressedChannel(channel, slots)

    def _publish(self, pair: int, peer: str, key: str, value: bytes) -> None:
        self.control.send(Rendezvous(to=peer, pair=pair, key=key, blob=value))

    def _obey(self) -> None:
        while True:
            try:
                order = self.control.receive()
            except EOFError:
                return  # the agent has gone, and this process is about to be killed
            match order:
                case Rendezvous():
                    self._remote[order.pair].rendezvous.learn(order.key, bytes(order.blob))
                case Pace():
                    for pair, bytes_per_second in order.rates.items():
                        pace(self._remote[pair].socket, bytes_per_second)
                case GiveAccount():
                    self._pulse()
                    self._account()
                case Order():
                    self.orders(type(order)).put(order)

    def _pulse_forever(self) -> None:
        while True:
            self._pulse()
            time.sleep(PULSE_SECONDS)

    def _pulse(self) -> None:
        with self._pulse_lock:  # keeps the last spans ahead of the account
            self.control.send(self.meter.pulse(sum(channel.sent_bytes for channel in self._remote.values())))

    def _account(self) -> None:
        self.control.send(self.meter.account(sum(channel.buffer_bytes for channel in self._local)))
