"""The launcher's side of shaping: each host's mode, and the OES rates of a leg's connections."""

import queue
import threading
import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from dgtp_launch.cluster.cluster import results
from dgtp_launch.cluster.probe import ProbedHost, resources_of
from dgtp_launch.shaping.flows import Connection
from dgtp_launch.shaping.oes import Link, OesSchedule
from dgtp_launch.spec.control.connections import Ends, FlowChanged, Pace
from dgtp_launch.spec.control.legs import (
    HoldRates,
    ShapeConnections,
)
from dgtp_launch.spec.control.requests import (
    OpenShaping,
    Shaping,
)
from dgtp_launch.spec.job import RequestedShaping
from dgtp_launch.spec.leg import Leg

FOLLOWS_FLOWS = ("tc-strict", "pacing")
_COALESCE_SECONDS = 0.004


def open_shaping(hosts: list[ProbedHost], requested: RequestedShaping) -> list[Shaping]:
    alone = len(hosts) == 1 and requested == "auto"
    replies = results(
        host.agent.call(
            OpenShaping(
                requested="off" if alone else requested,
                interface=host.interface,
                address=host.address,
                in_bytes_per_second=resources.in_bytes_per_second,
                out_bytes_per_second=resources.out_bytes_per_second,
                loopback=host.agent.host.loopback,
            )
        )
        for host, resources in zip(hosts, resources_of(hosts), strict=True)
    )
    return [Shaping(mode="off", reason="One host has no traffic to shape.")] if alone else replies


class RateKeeper:
    """Runs Algorithm 1 on a thread of the launcher. No task ever waits for it.

    A flow is one direction of a connection, named by the pair's id and the sending task.
    """

    def __init__(self, leg: Leg, hosts: list[ProbedHost], shaping: list[Shaping]) -> None:
        self._leg = leg
        self._hosts = hosts
        self._shaping = shaping
        self._remote = [pair for pair in leg.pairs if not leg.is_local(pair)]
        self._ends: dict[Any, tuple[int, int]] = {
            (pair.id, task): (leg.placement[task], leg.placement[pair.peer_of(task)])
            for pair in self._remote
            for task in pair.tasks
        }
        links = [Link(host.in_bytes_per_second, host.out_bytes_per_second) for host in resources_of(hosts)]
        self._links = links
        self._schedule = OesSchedule(links, self._ends)
        self._news: queue.SimpleQueue[FlowChanged | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._follow, daemon=True)

    def shape(self, sockets: Mapping[str, Mapping[int, Ends]]) -> None:
        """`sockets` is by task and pair."""
        guaranteed = self._schedule.guaranteed()
        connections = defaultdict(list)
        for pair in self._remote:
            for task in pair.tasks:
                local_port, remote_address, remote_port = sockets[task][pair.id]
                urgent = self._leg.job.priority and pair.purpose in ("sampling", "sync")
                rates = guaranteed[pair.id, task], guaranteed[pair.id, pair.peer_of(task)]
                connection = Connection(pair.id, local_port, remote_address, remote_port, urgent, *rates)
                connections[self._leg.placement[task]].append(asdict(connection))
        results(
            host.agent.call(ShapeConnections(connections=connections[i]))
            for i, host in enumerate(self._hosts)
        )
        self._cap_fast_senders()
        if self._leg.reports_flows:
            self._publish()
            self._thread.start()

    def hear(self, news: FlowChanged) -> None:
        self._news.put(news)

    def close(self) -> None:
        if self._thread.is_alive():
            self._news.put(None)
            self._thread.join()

    def _follow(self) -> None:
        while news := self._news.get():
            flow = (news.pair, self._leg.pairs[news.pair].peer_of(news.task))
            (self._schedule.start if news.active else self._schedule.finish)(flow)
            if self._news.empty():
                self._publish()
                time.sleep(_COALESCE_SECONDS)

    def _publish(self) -> None:
        paced: defaultdict[str, dict[int, float]] = defaultdict(dict)
        held: defaultdict[int, dict[str, dict[int, float]]] = defaultdict(lambda: {"out": {}, "into": {}})
        changes: Mapping[Any, float] = self._schedule.changes()
        for (pair, sender), bytes_per_second in changes.items():
            source, destination = self._ends[pair, sender]
            if self._shaping[source].mode == "pacing":
                paced[sender][pair] = bytes_per_second
            for host, direction in ((source, "out"), (destination, "into")):
                if self._shaping[host].mode == "tc-strict":
                    held[host][direction][pair] = bytes_per_second
        self._pace(paced)
        for host, directions in held.items():
            self._hosts[host].agent.send(HoldRates(out=directions["out"], into=directions["into"]))

    def _cap_fast_senders(self) -> None:
        """Under tc a flow may borrow its whole link, which floods the switch before a slower receiver."""
        paced: defaultdict[str, dict[int, float]] = defaultdict(dict)
        for (pair, sender), (source, destination) in self._ends.items():
            most = self._links[destination].in_bytes_per_second
            if self._shaping[source].mode == "tc" and most < self._links[source].out_bytes_per_second:
                paced[sender][pair] = most
        self._pace(paced)

    def _pace(self, frame_rates: Mapping[str, Mapping[int, float]]) -> None:
        for sender, by_pair in frame_rates.items():
            host = self._hosts[self._leg.placement[sender]]
            rates = {pair: rate * host.payload_share for pair, rate in by_pair.items()}
            host.agent.send(Pace(to=sender, rates=rates))
