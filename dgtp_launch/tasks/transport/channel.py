"""Lists of arrays between two tasks, through buffers that are reused in turn.

A received message stays valid until the peer has sent `slots` more. Every exchange between tasks is a
request and a reply, or is bounded by the worker's credits, so no sender gets that far ahead.
"""

import math
import mmap
import os
import queue
import socket
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

Layout = Sequence[tuple[np.dtype, tuple[int, ...]]]

_ALIGNMENT = 64
_FIXED_FIELDS = 3  # size in bytes, iteration, number of arrays; then type, rows and columns of each


class PeerLostError(Exception):
    """The other task has gone. That is an effect; the launcher looks for the cause."""


class Received(NamedTuple):
    iteration: int
    arrays: list[np.ndarray]


def message_offsets(layout: Layout) -> list[int]:
    """Where each array starts, and then where the message ends."""
    sizes = [8 * (_FIXED_FIELDS + 3 * len(layout))]
    sizes += [dtype.itemsize * math.prod(shape) for dtype, shape in layout]
    offsets, end = [], 0
    for size in sizes:
        end += -(-size // _ALIGNMENT) * _ALIGNMENT
        offsets.append(end)
    return offsets


def _views(buffer: np.ndarray, layout: Layout) -> list[np.ndarray]:
    return [
        np.ndarray(shape, dtype, buffer.data, offset)
        for (dtype, shape), offset in zip(layout, message_offsets(layout), strict=False)
    ]


def read_header(buffer: np.ndarray) -> tuple[int, int, int]:
    """A message's size in bytes, its iteration and its number of arrays."""
    size_bytes, iteration, count = buffer[: 8 * _FIXED_FIELDS].view(np.int64).tolist()
    return size_bytes, iteration, count


def decode(buffer: np.ndarray) -> Received:
    _, iteration, count = read_header(buffer)
    fields = np.ndarray((count, 3), np.int64, buffer.data, 8 * _FIXED_FIELDS).tolist()
    layout = [(np.dtype(chr(code)), (rows,) if width < 0 else (rows, width)) for code, rows, width in fields]
    if any(dtype.kind not in "buif" for dtype, _ in layout):
        raise ValueError("a message holds something other than numbers")
    return Received(iteration, _views(buffer, layout))


class Channel(ABC):
    def __init__(self, peer: str, slots: int) -> None:
        self.peer = peer
        self._slots = slots
        self._sent = 0
        self._draft_bytes = 0
        self._inbox: queue.SimpleQueue[Received] = queue.SimpleQueue()

    def draft(self, iteration: int, layout: Layout) -> list[np.ndarray]:
        """The arrays of the next message, to fill in place before `send_draft`."""
        self._draft_bytes = message_offsets(layout)[-1]
        buffer = self._outgoing(self._sent % self._slots, self._draft_bytes)
        fields = [self._draft_bytes, iteration, len(layout)]
        for dtype, shape in layout:
            fields += [ord(dtype.char), shape[0], shape[1] if len(shape) > 1 else -1]
        buffer[: 8 * len(fields)].view(np.int64)[:] = fields
        return _views(buffer, layout)

    def send_draft(self) -> None:
        slot = self._sent % self._slots
        self._sent += 1
        self._transmit(slot, self._draft_bytes)

    def send(self, iteration: int, *arrays: np.ndarray) -> None:
        drafted = self.draft(iteration, [(array.dtype, array.shape) for array in arrays])
        for target, array in zip(drafted, arrays, strict=True):
            target[...] = array
        self.send_draft()

    def listen(
        self,
        spawn: Callable[[Callable[[], None]], threading.Thread],
        deliver: Callable[[Received], None] | None = None,
    ) -> None:
        """Receive on a thread of its own, so that all of a task's flows advance at once."""
        handle = deliver or self._inbox.put

        def pump() -> None:
            slot = 0
            while True:
                handle(self.read(slot))
                slot = (slot + 1) % self._slots

        spawn(pump)

    def read(self, slot: int) -> Received:
        """Wait for the next message on this thread. Slots are read in turn."""
        return decode(self._incoming(slot))

    def receive(self) -> Received:
        return self._inbox.get()

    @abstractmethod
    def _outgoing(self, slot: int, size_bytes: int) -> np.ndarray: ...

    @abstractmethod
    def _transmit(self, slot: int, size_bytes: int) -> None: ...

    @abstractmethod
    def _incoming(self, slot: int) -> np.ndarray: ...


class SharedMemoryChannel(Channel):
    """Between tasks on one host. A memfd has no name to leak, and does not count against /dev/shm."""

    def __init__(self, peer: str, slots: int, doorbell: socket.socket) -> None:
        super().__init__(peer, slots)
        self._doorbell = doorbell
        self._out = [np.empty(0, np.uint8)] * slots
        self._in = [np.empty(0, np.uint8)] * slots
        self._new_fds: list[int] = []
        self._largest_bytes = 0

    @property
    def buffer_bytes(self) -> int:
        return self._largest_bytes * self._slots

    def _outgoing(self, slot: int, size_bytes: int) -> np.ndarray:
        if size_bytes > len(self._out[slot]):
            fd = os.memfd_create("dgtp-channel")
            os.ftruncate(fd, 2 * size_bytes)  # untouched pages cost nothing
            self._out[slot] = np.frombuffer(mmap.mmap(fd, 0), np.uint8)
            self._new_fds = [fd]
        self._largest_bytes = max(self._largest_bytes, size_bytes)
        return self._out[slot]

    def _transmit(self, slot: int, size_bytes: int) -> None:
        fds, self._new_fds = self._new_fds, []
        try:
            socket.send_fds(self._doorbell, [b"!"], fds)
        except ConnectionError as error:
            raise PeerLostError(self.peer) from error
        for fd in fds:
            os.close(fd)

    def _incoming(self, slot: int) -> np.ndarray:
        try:
            rung, fds, _, _ = socket.recv_fds(self._doorbell, 1, 1)
        except ConnectionError as error:
            raise PeerLostError(self.peer) from error
        if not rung:
            raise PeerLostError(self.peer)
        for fd in fds:
            self._in[slot] = np.frombuffer(mmap.mmap(fd, 0), np.uint8)
            os.close(fd)
        self._largest_bytes = max(self._largest_bytes, read_header(self._in[slot])[0])
        return self._in[slot]
