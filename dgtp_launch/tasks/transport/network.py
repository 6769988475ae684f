"""The channel between two tasks on different hosts.

Gloo sends nothing until the receiver has said where it goes, which takes a round trip. So in each slot a
receive waits for the next message's head, and once the slot has had a body, another waits for that. Only what
outgrows the slot has to be asked for.
"""

import os
import socket
import struct
import threading
import time
from collections import deque
from collections.abc import Callable, Generator
from typing import NamedTuple, Protocol

import numpy as np

from dgtp_launch.spec.control.arrays import read_header
from dgtp_launch.spec.pairs import Pair
from dgtp_launch.tasks.transport.channel import Channel, PeerLostError
from dgtp_launch.tasks.transport.envelope import Envelope
from dgtp_launch.tasks.transport.gloo import HEAD_BYTES, GlooGroup, Transfer
from dgtp_launch.tasks.transport.seal import CHALLENGE_BYTES, ForgedError, Seal

_HEAD, _ASKED, _GREETING, _AWAITED = 0, 1, 2, 3  # the last is followed by one tag for each slot
_PORT = struct.Struct(">H")


class FlowWatcher(Protocol):
    reports_flows: bool

    def flow_started(self, pair: Pair) -> None: ...

    def flow_ended(self, pair: Pair, iteration: int, size_bytes: int, started: float | None) -> None: ...


class _Awaited(NamedTuple):
    transfer: Transfer
    wire: np.ndarray
    """Where the message will lie, with its head."""


def _room(wire_bytes: int, room_bytes: int) -> int:
    """The wire bytes that a slot awaits after a message with a body. Both ends work it out."""
    return room_bytes if wire_bytes <= room_bytes else 2 * wire_bytes  # untouched pages cost nothing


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
        self._heads = [np.empty(HEAD_BYTES, np.uint8) for _ in range(slots)]
        self._expected: deque[Transfer] = deque()
        self._heads_posted = 0
        self._expecting = threading.Lock()
        self._awaited: dict[int, _Awaited] = {}
        self._peers_room = [HEAD_BYTES] * slots

    @property
    def needs_thread(self) -> bool:
        """Large messages are timed as they arrive, and a part of one may have to be asked for."""
        return bool(self._awaited)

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
            room = self._peers_room[slot]
            pieces = {_HEAD: wire[:HEAD_BYTES], _AWAITED + slot: wire[HEAD_BYTES:room], _ASKED: wire[room:]}
            self._sending[slot] += [
                self.group.send(piece, tag) for tag, piece in pieces.items() if len(piece)
            ]
            self._peers_room[slot] = _room(len(wire), room)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 0)

    def _expect(self) -> Transfer:
        """Await a head in each free slot. Returns the next one's transfer."""
        with self._expecting:
            while len(self._expected) < self._slots:
                head = self._heads[self._heads_posted % self._slots]
                self._expected.append(self.group.receive(head, _HEAD))
                self._heads_posted += 1
            return self._expected[0]

    def _incoming(self, slot: int) -> np.ndarray:
        head = self._heads[slot]
        self.group.finish(self._expected[0] if self._expected else self._expect())
        try:
            size_bytes = self._opening.open_size(head)
            wire_bytes = self._opening.wire_bytes(size_bytes)
            if wire_bytes <= HEAD_BYTES:
                started, buffer = None, _at_least(self._in, slot, wire_bytes)
                message = self._opening.open(head, buffer, size_bytes)
            else:
                started, wire = time.time(), self._with_body(slot, wire_bytes)
                message = self._opening.open(wire, self._in[slot], size_bytes)
                self._awaited[slot] = _Awaited(self.group.receive(wire[HEAD_BYTES:], _AWAITED + slot), wire)
        except ForgedError:
            raise self._refusal() from None
        self._expected.popleft()  # only now may another head overwrite this one
        self._watcher.flow_ended(self.pair, read_header(message).iteration, size_bytes, started)
        return message

    def _with_body(self, slot: int, wire_bytes: int) -> np.ndarray:
        """The slot's whole room, which starts with what arrived."""
        awaited = self._awaited.get(slot)
        wire = before = awaited.wire if awaited else self._heads[slot]
        transfers = [awaited.transfer] if awaited else []
        if wire_bytes > len(before):
            room = _room(wire_bytes, len(before))
            offset = self._opening.arrival_offset(room)
            self._in[slot] = np.empty(offset + room, np.uint8)
            wire = self._in[slot][offset:]
            transfers.append(self.group.receive(wire[len(before) : wire_bytes], _ASKED))
        self._watcher.flow_started(self.pair)
        for transfer in transfers:
            self.group.finish(transfer)
        if wire is not before:
            wire[HEAD_BYTES : len(before)] = before[HEAD_BYTES:]
        wire[:HEAD_BYTES] = self._heads[slot]
        return wire


def _at_least(buffers: list[np.ndarray], slot: int, size_bytes: int) -> np.ndarray:
    if size_bytes > len(buffers[slot]):
        buffers[slot] = np.empty(2 * size_bytes, np.uint8)  # untouched pages cost nothing
    return buffers[slot]
