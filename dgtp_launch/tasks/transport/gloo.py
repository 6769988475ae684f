"""Connections between hosts: a two-rank Gloo group each, which is one TCP connection."""

import ctypes
import threading
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from dgtp_launch.tasks.transport.channel import PeerLostError
from dgtp_launch.tasks.transport.sockets import borrowed, open_sockets

# Gloo accepts a message shorter than the buffer that waits for it, so a small one needs a single
# transfer, and the head of a large one announces the rest.
HEAD_BYTES = 64 * 1024
# Heartbeats detect faults; a Gloo timeout could only mistake a long step for one.
_NEVER = timedelta(days=3650)
_PR_SET_TIMERSLACK, _POLL_SLACK_NANOSECONDS = 29, 200_000_000
_Gloo: Any = dist.ProcessGroupGloo  # its type stub lacks the options and the point-to-point calls

Transfer = Any
"""Gloo's handle on a send or a receive that is under way."""


def _set_timer_slack(nanoseconds: int) -> None:
    """For this thread and those that it starts. 0 restores its default."""
    ctypes.CDLL(None).prctl(_PR_SET_TIMERSLACK, ctypes.c_ulong(nanoseconds), 0, 0, 0)


class Listener:
    """A Gloo device on one address. Its thread carries all of a task's connections."""

    def __init__(self, address: str) -> None:
        before = open_sockets()
        # That thread's wait times out a hundred times a second, for nothing. It inherits leave to be late
        # with that, which delays no packet.
        _set_timer_slack(_POLL_SLACK_NANOSECONDS)
        try:
            self.device = _Gloo.create_device(hostname=address)
        finally:
            _set_timer_slack(0)
        (fd,) = open_sockets() - before
        with borrowed(fd) as sock:
            self.port = sock.getsockname()[1]


class _Addresses(dist.Store):
    """Gloo's key-value store, in which each end sets one entry and reads the other's."""

    def __init__(self, publish: Callable[[bytes], None]) -> None:
        super().__init__()
        self._publish = publish
        self._theirs = b""
        self._learned = threading.Event()

    def learn(self, value: bytes) -> None:
        self._theirs = value
        self._learned.set()

    def set(self, key: str, value: Any) -> None:
        self._publish(bytes(value))

    def get(self, key: str) -> bytes:
        self._learned.wait()
        return self._theirs

    def wait(self, keys: list[str], timeout: timedelta | None = None) -> None:
        self._learned.wait()


class GlooGroup:
    """Transfers with the same tag arrive in order."""

    def __init__(self, peer: str, rank: int, publish: Callable[[bytes], None]) -> None:
        """`publish` gets what the peer's `learn` must be given."""
        self.peer = peer
        self.rank = rank
        self._addresses = _Addresses(publish)

    def learn(self, address: bytes) -> None:
        self._addresses.learn(address)

    def connect(self, listener: Listener) -> None:
        """Returns once both ends have learned the other's address, and one of them has dialled."""
        options = _Gloo._Options()
        options._devices = [listener.device]
        options._threads = 0  # they serve only collectives
        options._timeout = _NEVER
        try:
            self._group = _Gloo(self._addresses, self.rank, 2, options)
        except RuntimeError as error:
            raise PeerLostError(self.peer) from error

    def send(self, data: np.ndarray, tag: int) -> Transfer:
        try:
            return self._group.send([torch.from_numpy(data)], 1 - self.rank, tag)
        except RuntimeError as error:
            raise PeerLostError(self.peer) from error

    def receive(self, buffer: np.ndarray, tag: int) -> Transfer:
        try:
            return self._group.recv([torch.from_numpy(buffer)], 1 - self.rank, tag)
        except RuntimeError as error:
            raise PeerLostError(self.peer) from error

    def finish(self, transfer: Transfer) -> None:
        try:
            transfer.wait()
        except RuntimeError as error:
            raise PeerLostError(self.peer) from error
