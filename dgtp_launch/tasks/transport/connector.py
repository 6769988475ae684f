"""Opening a task's connections to other hosts. It takes one message to the launcher and one back."""

import os
import queue
import socket
from collections.abc import Callable
from functools import partial

from dgtp_launch.spec.control.connections import Address, Ends, Forged, Rendezvous
from dgtp_launch.spec.control.message import Event
from dgtp_launch.spec.leg import Leg
from dgtp_launch.spec.pairs import Pair
from dgtp_launch.tasks.transport.channel import PeerLostError, Spawn
from dgtp_launch.tasks.transport.gloo import GlooGroup, Listener
from dgtp_launch.tasks.transport.network import FlowWatcher, NetworkChannel
from dgtp_launch.tasks.transport.sockets import fail_when_silent, tcp_connections


class Connector:
    def __init__(self, leg: Leg, task: str, report: Callable[[Event], None], watcher: FlowWatcher) -> None:
        self.channels: dict[int, NetworkChannel] = {}
        self._leg = leg
        self._task = task
        self._report = report
        self._watcher = watcher
        self._listener: Listener | None = None
        self._published: queue.SimpleQueue[tuple[int, bytes]] = queue.SimpleQueue()
        self._answer: queue.SimpleQueue[Rendezvous] = queue.SimpleQueue()
        self._connected: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._ends: dict[int, Ends] = {}

    def add(self, pair: Pair, slots: int) -> NetworkChannel:
        self._listener = self._listener or Listener(self._address_of(self._task))
        peer = pair.peer_of(self._task)
        group = GlooGroup(peer, pair.tasks.index(self._task), lambda own: self._published.put((pair.id, own)))
        on_forgery = partial(self._report, Forged(peer=peer))
        self.channels[pair.id] = NetworkChannel(pair, group, slots, self._watcher, on_forgery)
        return self.channels[pair.id]

    def learn(self, answer: Rendezvous) -> None:
        self._answer.put(answer)

    def connect(self, spawn: Spawn) -> dict[int, Ends]:
        """By pair."""
        if not (listener := self._listener):
            return {}
        for channel in self.channels.values():
            spawn(partial(self._connect_one, channel.group, listener))
        own = dict(self._published.get() for _ in self.channels)
        self._report(Rendezvous(addresses={pair: Address(listener.port, own[pair].hex()) for pair in own}))
        theirs = self._answer.get().addresses
        # One purpose at a time, since two new connections to one peer could not be told apart.
        for purpose in sorted({channel.pair.purpose for channel in self.channels.values()}):
            channels = [channel for channel in self.channels.values() if channel.pair.purpose == purpose]
            for channel in channels:
                channel.group.learn(bytes.fromhex(theirs[channel.pair.id].for_gloo))
            for _ in channels:
                self._connected.get()
            self._greet(channels, listener.port, theirs)
        return self._ends

    def _connect_one(self, group: GlooGroup, listener: Listener) -> None:
        group.connect(listener)
        self._connected.put(None)

    def _greet(self, channels: list[NetworkChannel], own_port: int, theirs: dict[int, Address]) -> None:
        """Gloo chooses which end dials. Only that end recognises the connection, so it tells the other."""
        known = set(self._ends.values())
        new = {ends: fd for fd, ends in tcp_connections().items() if ends not in known}
        by_remote = {ends[1:]: ends for ends in new}
        dialled = [by_remote.get((self._address_of(c.peer), theirs[c.pair.id].port)) for c in channels]
        greetings = [
            channel.greet(self._leg.token, self._leg.job.encrypt, ends.local_port if ends else 0)
            for channel, ends in zip(channels, dialled, strict=True)
        ]
        *_, peer_ports = zip(*greetings, strict=True)
        for channel, ends, peer_port in zip(channels, dialled, peer_ports, strict=True):
            # A peer with several NICs may dial from another address than the one it listens on.
            accepted = [each for each in new if (each.local_port, each.remote_port) == (own_port, peer_port)]
            accepted.sort(key=lambda each: each.remote_address != self._address_of(channel.peer))
            if not (ends := ends or next(iter(accepted), None)):
                raise PeerLostError(channel.peer)
            self._ends[channel.pair.id] = ends
            channel.socket = socket.socket(fileno=os.dup(new[ends]))
            # Later than the heartbeats, which can name the cause.
            fail_when_silent(channel.socket, self._leg.job.silence_seconds + 4)

    def _address_of(self, task: str) -> str:
        return self._leg.addresses[self._leg.placement[task]]
