"""Channels between hosts: a two-rank Gloo group each, which is one TCP connection."""

import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
import torch.distributed as dist

from dgtp_launch.spec.leg import Pair
from dgtp_launch.tasks.channel import Channel, PeerLostError, read_header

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


def _open_sockets() -> set[int]:
    found = set()
    for entry in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            if str(entry.readlink()).startswith("socket:"):
                found.add(int(entry.name))
    return found


@contextmanager
def _borrowed(fd: int) -> Iterator[socket.socket]:
    sock = socket.socket(fileno=fd)
    try:
        yield sock
    finally:
        sock.detach()


def tcp_connections() -> dict[int, tuple[int, str, int]]:
    """Local port, remote address and remote port, by descriptor. Gloo does not tell its own."""
    found = {}
    for fd in _open_sockets():
        with suppress(OSError), _borrowed(fd) as sock:
            if sock.family in (socket.AF_INET, socket.AF_INET6):
                found[fd] = (sock.getsockname()[1], *sock.getpeername()[:2])
    return found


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
        address: str,
        publish: Callable[[str, bytes], None],
        watcher: FlowWatcher,
    ) -> None:
        """Listens on `address` alone. Make channels one at a time: the new socket is found by elimination."""
        super().__init__(pair.peer_of(task), slots)
        self.pair = pair
        self.rendezvous = _Rendezvous(publish)
        self.sent_bytes = 0
        self._rank = pair.tasks.index(task)
        self._watcher = watcher
        self._out = [np.empty(0, np.uint8)] * slots
        self._in = [np.empty(HEAD_BYTES, np.uint8) for _ in range(slots)]
        self._sending: list[list[Any]] = [[] for _ in range(slots)]
        before = _open_sockets()
        self._device = _Gloo.create_device(hostname=address)
        (listener,) = _open_sockets() - before
        with _borrowed(listener) as sock:
            self._listening_port = sock.getsockname()[1]
        self.rendezvous.set(f"port/{self._rank}", str(self._listening_port).encode())

    def connect(self, token: str) -> None:
        options = _Gloo._Options()
        options._devices = [self._device]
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

    def find_socket(
        self, connections: dict[int, tuple[int, str, int]], peer_address: str, silence_seconds: float
    ) -> tuple[int, str, int]:
        """Pick this channel's connection, and have the kernel notice if its path goes dead."""
        peer_listener = (peer_address, int(self.rendezvous.get(f"port/{1 - self._rank}")))
        own = [
            fd
            for fd, (port, *remote) in connections.items()
            if port == self._listening_port or tuple(remote) == peer_listener
        ]
        if not own:
            raise PeerLostError(self.peer)
        fd = max(own, key=lambda fd: connections[fd][1] == peer_address)
        with _borrowed(fd) as sock:
            self.socket = socket.socket(fileno=socket.dup(sock.fileno()))
        probe_seconds = max(1, int(silence_seconds / 4))
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, min(probe_seconds, 600))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 1)
        # Later than the heartbeats, which can name the cause.
        limit_ms = min(int((silence_seconds + 4) * 1000), 2**31 - 1)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, limit_ms)
        return connections[fd]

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
        size_bytes, iteration, _ = read_header(self._in[slot])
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
