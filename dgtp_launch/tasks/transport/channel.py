"""Named arrays between two tasks, through buffers that are reused in turn.

A received message stays valid until the peer has sent `slots` more. Every exchange between tasks is a
request and a reply, or is bounded by the worker's credits, so no sender gets that far ahead.
"""

import mmap
import os
import queue
import socket
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dgtp_launch.spec.control.arrays import Arrays, Layout, frame_for, layout_of, read_frame, read_header
from dgtp_launch.spec.files.system import memory_file

ROWS = "rows"
"""The name of a message's matrix of feature rows, which may be compressed on its way."""
Spawn = Callable[[Callable[[], None]], threading.Thread]


class PeerLostError(Exception):
    """The other task has gone. That is an effect; the launcher looks for the cause."""


class Received(NamedTuple):
    iteration: int
    arrays: Arrays


class Channel(ABC):
    def __init__(self, peer: str, slots: int) -> None:
        self.peer = peer
        self._slots = slots
        self._sent = 0
        self._read = 0
        self._draft_bytes = 0
        self._inbox: queue.SimpleQueue[Received] | None = None

    @property
    def needs_thread(self) -> bool:
        """Whether messages would stall on their way while nobody reads."""
        return False

    def draft(self, iteration: int, layout: Layout) -> Arrays:
        """The arrays of the next message, to fill in place. After `send_draft` they hold nonsense."""
        frame = frame_for(layout, iteration)
        self._draft_bytes = frame.size_bytes
        return frame.begin(self._outgoing(self._sent % self._slots, frame.size_bytes))

    def send_draft(self) -> None:
        slot = self._sent % self._slots
        self._sent += 1
        self._transmit(slot, self._draft_bytes)

    def send(self, iteration: int, arrays: Arrays) -> None:
        for name, target in self.draft(iteration, layout_of(arrays)).items():
            target[...] = arrays[name]
        self.send_draft()

    def listen(self, spawn: Spawn, deliver: Callable[[Received], None] | None = None) -> None:
        """Hand each message to `deliver` on a thread of its own, or else keep it for `receive`."""
        self._spawn = spawn
        if deliver:
            spawn(partial(self._pump, deliver))

    def receive(self) -> Received:
        if self._inbox:
            return self._inbox.get()
        message = self._read_next()
        if self.needs_thread:  # so that all of a task's flows advance at once
            self._inbox = queue.SimpleQueue()
            self._spawn(partial(self._pump, self._inbox.put))
        return message

    def _read_next(self) -> Received:
        """Wait for the next message on this thread."""
        buffer = self._incoming(self._read % self._slots)
        self._read += 1
        frame = read_frame(buffer)
        return Received(frame.iteration, frame.views(buffer))

    def _pump(self, deliver: Callable[[Received], None]) -> None:
        while True:
            deliver(self._read_next())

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
            fd = memory_file("dgtp-channel")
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
        self._largest_bytes = max(self._largest_bytes, read_header(self._in[slot]).size_bytes)
        return self._in[slot]
