"""The launcher's side of shaping: each host's mode, and the guarantees of a leg's connections."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict

from dgtp_launch.cluster.cluster import results
from dgtp_launch.cluster.probing.probe import ProbedHost, resources_of
from dgtp_launch.shaping.flows import Connection
from dgtp_launch.shaping.oes import Link, OesSchedule
from dgtp_launch.spec.control.connections import Ends, FollowFlows, Pace
from dgtp_launch.spec.control.legs import ShapeConnections
from dgtp_launch.spec.control.requests import OpenShaping, Shaping
from dgtp_launch.spec.job import RequestedShaping
from dgtp_launch.spec.leg import Leg

FOLLOWS_FLOWS = ("tc-strict", "pacing")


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


class LegShaper:
    """A flow is one direction of a connection, named by the pair's id and the sending task."""

    def __init__(self, leg: Leg, hosts: list[ProbedHost]) -> None:
        self._leg = leg
        self._hosts = hosts
        self._remote = [pair for pair in leg.pairs if not leg.is_local(pair)]
        self._ends = {
            (pair.id, task): (leg.placement[task], leg.placement[pair.peer_of(task)])
            for pair in self._remote
            for task in pair.tasks
        }
        self._links = [Link(h.in_bytes_per_second, h.out_bytes_per_second) for h in resources_of(hosts)]

    def shape(self, sockets: Mapping[str, Mapping[int, Ends]]) -> list[Shaping]:
        """`sockets` is by task and pair. Returns each host's mode for this leg: `auto` may have left tc."""
        guaranteed = OesSchedule(self._links, self._ends).guaranteed()
        connections = defaultdict(list)
        for pair in self._remote:
            for task in pair.tasks:
                local_port, remote_address, remote_port = sockets[task][pair.id]
                urgent = self._leg.job.priority and pair.purpose in ("sampling", "sync", "embeddings")
                rates = guaranteed[pair.id, task], guaranteed[pair.id, pair.peer_of(task)]
                connection = Connection(pair.id, local_port, remote_address, remote_port, urgent, *rates)
                connections[self._leg.placement[task]].append(asdict(connection))
        shaping = results(
            host.agent.call(ShapeConnections(connections=connections[i]))
            for i, host in enumerate(self._hosts)
        )
        self._cap_fast_senders(shaping)
        return shaping

    def hand_over(self, shaping: list[Shaping]) -> None:
        """Have the agents keep the rates among themselves. Each answers with a `RatesPort`."""
        links = [(*link,) for link in self._links]
        for host, its in zip(self._hosts, shaping, strict=True):
            host.agent.send(FollowFlows(mode=its.mode, links=links, payload_share=host.payload_share))

    def _cap_fast_senders(self, shaping: list[Shaping]) -> None:
        """Under tc a flow may borrow its whole link, which floods the switch before a slower receiver."""
        paced: defaultdict[str, dict[int, float]] = defaultdict(dict)
        for (pair, sender), (source, destination) in self._ends.items():
            most = self._links[destination].in_bytes_per_second
            if shaping[source].mode == "tc" and most < self._links[source].out_bytes_per_second:
                paced[sender][pair] = most * self._hosts[source].payload_share
        for sender, rates in paced.items():
            self._hosts[self._leg.placement[sender]].agent.send(Pace(to=sender, rates=rates))
