"""The channel between two tasks on different hosts."""

import os
import socket
import struct
import threading
import time
from collections.abc import Callable, Generator
from typing import Protocol

import numpy as np

from dgtp_launch.spec.control.arrays import read_header
from dgtp_launch.spec.pairs import Pair
from dgtp_launch.tasks.transport.channel import Channel, PeerLostError
from dgtp_launch.tasks.transport.envelope import Envelope
from dgtp_launch.tasks.transport.gloo import HEAD_BYTES, GlooGroup, Transfer
from dgtp_launch.tasks.transport.seal import CHALLENGE_BYTES, ForgedError, Seal

_HEAD, _BODY, _GREETING = 0, 1, 2
_PORT = struct.Struct(">H")


class FlowWatcher(Protocol):
    reports_flows: bool

    def flow_started(self, pair: Pair) -> None: ...

    def flow_ended(self, pair: Pair, iteration: int, size_bytes: int, started: float | None) -> None: ...


class NetworkChannel(Channel):
    socket: socket.socket
    """The one under the group. It is set after the greeting."""

    def __init__(
        self, pair: Pair, group: GlooGroup, slots: int, watcher: FlowWatcher, on_forgery: Callable[[], None]
    ) -> None:
        super().__init__(group.peer, slots)
        self.pair = pair
        self.group = group
        self.sent_bytes = 0
        self._watcher = watcher
        self._on_forgery = on_forgery
        self._out = [np.empty(0, np.uint8)] * slots
        self._in = [np.empty(0, np.uint8)] * slots
        self._sending: list[list[Transfer]] = [[] for _ in range(slots)]
        self._head = np.empty(HEAD_BYTES, np.uint8)
        self._expected: Transfer | None = None
        self._expecting = threading.Lock()
        self._had_body = False

    @property
    def needs_thread(self) -> bool:
        """Gloo takes in a head by itself, but a body waits until it is asked for."""
        return self._had_body

    def greet(self, secret: str, encrypt: bool, dialled_from: int) -> Generator[int, None, None]:
        """Agree on keys, and prove the secret by sealing the port that this end dialled from, or 0.

        It pauses after each send, so that one thread can greet many peers. Last, it gives the peer's port.
        """
        rank, own = self.group.rank, os.urandom(CHALLENGE_BYTES)
        theirs = yield from self._swap(own)
        challenges = theirs + own if rank else own + theirs
        out, into = (
            Seal(secret, challenges, f"pair {self.pair.id} sender {sender} encrypt {encrypt}")
            for sender in (rank, 1 - rank)
        )
        proof = yield from self._swap(out.seal(_PORT.pack(dialled_from)))
        try:
            (port,) = _PORT.unpack(into.open(proof))
        except ForgedError:
            raise self._refusal() from None
        self._sealing, self._opening = Envelope(out, encrypt), Envelope(into, encrypt)
        yield port

    def _swap(self, own: bytes | bytearray) -> Generator[int, None, bytes]:
        theirs = np.zeros(len(own), np.uint8)
        transfers = [
            self.group.receive(theirs, _GREETING),
            self.group.send(np.frombuffer(bytearray(own), np.uint8), _GREETING),
        ]
        yield 0
        for transfer in transfers:
            self.group.finish(transfer)
        return theirs.tobytes()

    def _refusal(self) -> PeerLostError:
        self._on_forgery()
        return PeerLostError(self.peer)

    def _outgoing(self, slot: int, size_bytes: int) -> np.ndarray:
        while self._sending[slot]:
            self.group.finish(self._sending[slot].pop())
        offset = self._sealing.draft_offset(size_bytes)
        return _at_least(self._out, slot, offset + size_bytes)[offset:]

    def _transmit(self, slot: int, size_bytes: int) -> None:
        wire = self._sealing.close(self._out[slot], size_bytes)
        self.sent_bytes += size_bytes
        # Gloo announces each send and each receive in a packet of its own. Corked, they ride with the head.
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
        self._expect()
        if len(wire) <= HEAD_BYTES:
            self._sending[slot].append(self.group.send(wire, _HEAD))
        else:
            self._sending[slot].append(self.group.send(wire[:HEAD_BYTES], _HEAD))
            self._sending[slot].append(self.group.send(wire[HEAD_BYTES:], _BODY))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 0)

    def _expect(self) -> Transfer:
        with self._expecting:
            if self._expected is None:
                self._expected = self.group.receive(self._head, _HEAD)
            return self._expected

    def _incoming(self, slot: int) -> np.ndarray:
        self.group.finish(self._expected or self._expect())
        try:
            size_bytes = self._opening.open_size(self._head)
            offset, wire_bytes = (
                self._opening.arrival_offset(size_bytes),
                self._opening.wire_bytes(size_bytes),
            )
            buffer, arrived, started = _at_least(self._in, slot, offset + wire_bytes), self._head, None
            if wire_bytes > HEAD_BYTES:
                started, arrived, self._had_body = time.time(), buffer[offset : offset + wire_bytes], True
                body = self.group.receive(arrived[HEAD_BYTES:], _BODY)
                self._watcher.flow_started(self.pair)
                arrived[:HEAD_BYTES] = self._head
                self.group.finish(body)
            message = self._opening.open(arrived, buffer, size_bytes)
        except ForgedError:
            raise self._refusal() from None
        self._expected = None  # only now may the next head overwrite this one
        self._watcher.flow_ended(self.pair, read_header(message).iteration, size_bytes, started)
        return message


def _at_least(buffers: list[np.ndarray], slot: int, size_bytes: int) -> np.ndarray:
    if size_bytes > len(buffers[slot]):
        buffers[slot] = np.empty(2 * size_bytes, np.uint8)  # untouched pages cost nothing
    return buffers[slot]
