"""Channels between hosts: a two-rank Gloo group each, which is one TCP connection."""

import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, Protocol

import numpy as np
import torch
import torch.distributed as dist

from dgtp_launch.spec.control.arrays import read_header
from dgtp_launch.spec.control.connections import Ends
from dgtp_launch.spec.pairs import Pair
from dgtp_launch.tasks.transport.channel import Channel, PeerLostError
from dgtp_launch.tasks.transport.sockets import borrowed, open_sockets

# Gloo accepts a message shorter than the buffer that waits for it, so a small one needs a single
# transfer, and the head of a large one announces the rest.
HEAD_BYTES = 64 * 1024
_HEAD, _BODY, _TOKEN = 0, 1, 2
# Heartbeats detect faults; a Gloo timeout could only mistake a long step for one.
_NEVER = timedelta(days=3650)
_Gloo: Any = dist.ProcessGroupGloo  # its type stub lacks the options and the point-to-point calls


class FlowWatcher(Protocol):
    def flow_started(self, pair: Pair) -> None: ...

    def flow_ended(self, pair: Pair, iteration: int, size_bytes: int, started: float | None) -> None: ...


class Listener:
    """A Gloo device on one address. Each polls a hundred times a second, so a task's channels share a few."""

    def __init__(self, address: str) -> None:
        before = open_sockets()
        self.device = _Gloo.create_device(hostname=address)
        (fd,) = open_sockets() - before
        with borrowed(fd) as sock:
            self.port = sock.getsockname()[1]


class _Rendezvous(dist.Store):
    """Gloo's key-value store, carried by the control channel, so that no port is fixed."""

    def __init__(self, publish: Callable[[str, bytes], None]) -> None:
        super().__init__()
        self._publish = publish
        self._values: dict[str, bytes] = {}
        self._changed = threading.Condition()

    def learn(self, key: str, value: bytes) -> None:
        with self._changed:
            self._values[key] = value
            self._changed.notify_all()

    def set(self, key: str, value: Any) -> None:
        self.learn(key, bytes(value))
        self._publish(key, bytes(value))

    def get(self, key: str) -> bytes:
        self.wait([key])
        return self._values[key]

    def wait(self, keys: list[str], timeout: timedelta | None = None) -> None:
        with self._changed:
            self._changed.wait_for(lambda: all(key in self._values for key in keys))


class GlooChannel(Channel):
    def __init__(
        self,
        pair: Pair,
        task: str,
        slots: int,
        listener: Listener,
        publish: Callable[[str, bytes], None],
        watcher: FlowWatcher,
    ) -> None:
        """No other channel of `listener` may lead to the same peer, or their sockets could be confused."""
        super().__init__(pair.peer_of(task), slots)
        self.pair = pair
        self.rendezvous = _Rendezvous(publish)
        self.sent_bytes = 0
        self._rank = pair.tasks.index(task)
        self._watcher = watcher
        self._out = [np.empty(0, np.uint8)] * slots
        self._in = [np.empty(HEAD_BYTES, np.uint8) for _ in range(slots)]
        self._sending: list[list[Any]] = [[] for _ in range(slots)]
        self._listener = listener
        self.rendezvous.set(f"listens/{self._rank}", str(listener.port).encode())

    def connect(self, token: str) -> None:
        options = _Gloo._Options()
        options._devices = [self._listener.device]
        options._threads = 1
        options._timeout = _NEVER
        mine = torch.frombuffer(bytearray(token.encode()), dtype=torch.uint8)
        theirs = torch.zeros_like(mine)
        with self._peer_errors():
            self._group = _Gloo(self.rendezvous, self._rank, 2, options)
            sending = self._group.send([mine], 1 - self._rank, _TOKEN)
            self._group.recv([theirs], 1 - self._rank, _TOKEN).wait()
            sending.wait()
        if not torch.equal(mine, theirs):
            raise PeerLostError(self.peer)

    def announce_socket(self, connections: dict[int, Ends], peer_address: str) -> None:
        """Gloo chooses which side dials. Only that side recognises the connection, so it tells the other."""
        dialled = (peer_address, self._told("listens"))
        ports = [ends.local_port for ends in connections.values() if ends[1:] == dialled]
        self.rendezvous.set(f"dials/{self._rank}", str(ports[0] if ports else 0).encode())

    def find_socket(self, connections: dict[int, Ends], peer_address: str) -> Ends:
        own_port, peer_port = int(self.rendezvous.get(f"dials/{self._rank}")), self._told("dials")
        ports = (own_port, self._told("listens")) if own_port else (self._listener.port, peer_port)
        own = [fd for fd, ends in connections.items() if (ends.local_port, ends.remote_port) == ports]
        if not own:
            raise PeerLostError(self.peer)
        # A peer with several NICs may dial from another address than the one it listens on.
        fd = max(own, key=lambda fd: connections[fd].remote_address == peer_address)
        self.socket = socket.socket(fileno=os.dup(fd))
        return connections[fd]

    def _told(self, key: str) -> int:
        return int(self.rendezvous.get(f"{key}/{1 - self._rank}"))

    @contextmanager
    def _peer_errors(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise PeerLostError(self.peer) from error

    def _outgoing(self, slot: int, size_bytes: int) -> np.ndarray:
        with self._peer_errors():
            while self._sending[slot]:
                self._sending[slot].pop().wait()
        if size_bytes > len(self._out[slot]):
            self._out[slot] = np.empty(2 * size_bytes, np.uint8)  # untouched pages cost nothing
        return self._out[slot]

    def _transmit(self, slot: int, size_bytes: int) -> None:
        message = torch.from_numpy(self._out[slot][:size_bytes])
        self.sent_bytes += size_bytes
        with self._peer_errors():
            self._sending[slot].append(self._group.send([message[:HEAD_BYTES]], 1 - self._rank, _HEAD))
            if size_bytes > HEAD_BYTES:
                self._sending[slot].append(self._group.send([message[HEAD_BYTES:]], 1 - self._rank, _BODY))

    def _incoming(self, slot: int) -> np.ndarray:
        self._receive_into(self._in[slot][:HEAD_BYTES], _HEAD)
        size_bytes, iteration = read_header(self._in[slot])
        started = None
        if size_bytes > HEAD_BYTES:
            started = time.time()
            self._watcher.flow_started(self.pair)
            if size_bytes > len(self._in[slot]):
                head, self._in[slot] = self._in[slot][:HEAD_BYTES], np.empty(2 * size_bytes, np.uint8)
                self._in[slot][:HEAD_BYTES] = head
            self._receive_into(self._in[slot][HEAD_BYTES:size_bytes], _BODY)
        self._watcher.flow_ended(self.pair, iteration, size_bytes, started)
        return self._in[slot]

    def _receive_into(self, buffer: np.ndarray, tag: int) -> None:
        with self._peer_errors():
            self._group.recv([torch.from_numpy(buffer)], 1 - self._rank, tag).wait()
