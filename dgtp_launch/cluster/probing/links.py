"""The network between the hosts: whether they reach each other, how soon, and how fast."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median
from typing import Literal

from dgtp_launch.cluster.cluster import results
from dgtp_launch.cluster.connection import HostLostError
from dgtp_launch.cluster.probing.hosts import ProbedHost
from dgtp_launch.spec.control.requests import CloseSource, OpenSource, Pull, Reach, ReadClock
from dgtp_launch.spec.errors import InputError, LaunchError
from dgtp_launch.spec.progress import Progress

_MOST_PEERS = 8
# The count leaves out slow start, which takes about ten round trips, and token buckets' first burst.
_WARM_UP_SECONDS, _COUNTED_SECONDS, _SLOW_START_TRIPS = 0.1, 0.18, 10
_CAREFUL = 3  # times as long, for a figure that says that a link has changed
_NOISE = 0.12
_SATURATED = 0.85

Way = Literal["in_bytes_per_second", "out_bytes_per_second"]
_IN: Way = "in_bytes_per_second"
_OUT: Way = "out_bytes_per_second"
Unreached = dict[ProbedHost, dict[ProbedHost, str]]
"""From a host to the peers that it could not reach, each with the reason."""


class _Network:
    """Hosts that listen for each other's test connections."""

    def __init__(self, hosts: list[ProbedHost]) -> None:
        self._hosts = hosts
        self._token = secrets.token_hex(16)
        opened = results(
            each.agent.call(OpenSource(address=each.address, token=self._token)) for each in hosts
        )
        self._sources = {host: (host.address, reply.port) for host, reply in zip(hosts, opened, strict=True)}

    def peers(self, host: ProbedHost, most: int = _MOST_PEERS) -> list[ProbedHost]:
        own = self._hosts.index(host)
        return (self._hosts[own + 1 :] + self._hosts[:own])[:most]

    def reach(self, hosts: list[ProbedHost], most_peers: int = _MOST_PEERS) -> Unreached:
        """Sets the latency of `hosts`."""
        peers = {host: self.peers(host, most_peers) for host in hosts}
        replies = results(
            host.agent.call(Reach(sources=[self._sources[peer] for peer in peers[host]], token=self._token))
            for host in hosts
        )
        unreached: Unreached = {}
        for host, reply in zip(hosts, replies, strict=True):
            host.latency_seconds = median(
                [each for each in reply.round_trips if not isinstance(each, str)] or [0]
            )
            for peer, outcome in zip(peers[host], reply.round_trips, strict=True):
                if isinstance(outcome, str):
                    unreached.setdefault(host, {})[peer] = outcome
        return unreached

    def measure(self, host: ProbedHost, way: Way, length: float = 1) -> float:
        """In whole frames, against several peers at once."""
        peers = self.peers(host)
        slow_start_seconds = _SLOW_START_TRIPS * host.latency_seconds
        ends = [(host, peers)] if way == _IN else [(peer, [host]) for peer in peers]
        pulls = results(
            receiver.agent.call(
                Pull(
                    sources=[self._sources[sender] for sender in senders],
                    token=self._token,
                    warm_up_seconds=length * _WARM_UP_SECONDS + slow_start_seconds,
                    counted_seconds=max(length * _COUNTED_SECONDS, slow_start_seconds),
                )
            )
            for receiver, senders in ends
        )
        measured = max(sum(pull.bytes_per_second for pull in pulls) / host.payload_share, 1e5)
        nominal = host.facts.interfaces[host.interface].megabits_per_second * 1e6 / 8
        return max(measured, nominal) if measured > _SATURATED * nominal else measured


@contextmanager
def _network(hosts: list[ProbedHost]) -> Iterator[_Network]:
    try:
        yield _Network(hosts)
    except LaunchError as error:
        if not isinstance(error, HostLostError):  # peers miss a lost host before the launcher does
            results(host.agent.call(ReadClock()) for host in hosts)
        raise
    finally:
        for host in hosts:
            host.agent.call(CloseSource())


def _describe(host: ProbedHost, reasons: dict[ProbedHost, str]) -> str:
    peers = ", ".join(f"{peer.name} at {peer.address} ({reason})" for peer, reason in reasons.items())
    return (
        f"{host.name} cannot reach {peers}. Let the hosts connect to each other on any TCP port, "
        "or choose another network with addr= in the hosts file."
    )


def _require(unreached: Unreached) -> None:
    if unreached:
        raise InputError(_describe(*next(iter(unreached.items()))))


def connection_problems(hosts: list[ProbedHost]) -> dict[str, str]:
    """Try every pair, both ways. Returns what is wrong, by the name of the host that connects."""
    with _network(hosts) as network:
        unreached = network.reach(hosts, len(hosts))
    return {host.name: _describe(host, reasons) for host, reasons in unreached.items()}


def connect_hosts(new: list[ProbedHost], hosts: list[ProbedHost], progress: Progress) -> None:
    """For the `new` among `hosts`, measure the latency and each bandwidth that is not stated."""
    if len(hosts) == 1:
        return
    with _network(hosts) as network:
        _require(network.reach(new))
        if unknown := [(host, way) for host in hosts for way in (_IN, _OUT) if not getattr(host, way)]:
            with progress.bar("Measuring bandwidth", len(unknown)) as bar:
                for done, (host, way) in enumerate(unknown, start=1):
                    setattr(host, way, network.measure(host, way))
                    bar.update(done)


def measure_links(hosts: list[ProbedHost], progress: Progress) -> None:
    """Between legs, measure every host's latency and bandwidth again, whatever the hosts file states.

    A bandwidth stays as it was unless it has clearly changed. Our shaping matches none of this traffic.
    """
    if len(hosts) == 1 or hosts[0].agent.host.loopback:
        return
    rates: dict[Way, dict[ProbedHost, float]] = {_IN: {}, _OUT: {}}
    with _network(hosts) as network, progress.bar("Measuring bandwidth", len(hosts)) as bar:
        unreached = network.reach(hosts)
        _blame_one(unreached, len(hosts))
        _require(unreached)
        for done, host in enumerate(hosts, start=1):
            for way, measured in rates.items():
                measured[host] = network.measure(host, way)
                if _differs(measured[host], getattr(host, way)):
                    measured[host] = network.measure(host, way, _CAREFUL)
            bar.update(done)
    for way, opposite in ((_IN, _OUT), (_OUT, _IN)):
        second, fastest = sorted(hosts, key=rates[way].__getitem__)[-2:]
        supply = sum(rates[opposite][peer] for peer in network.peers(fastest))
        # What the others can carry between them says nothing of a link that is faster still.
        unfilled = rates[way][fastest] > max(_SATURATED * supply, (1 + _NOISE / 2) * rates[way][second])
        for host, rate in rates[way].items():
            before = getattr(host, way)
            if _differs(rate, before) and not (host is fastest and unfilled and rate < (before or 0)):
                setattr(host, way, rate)


def _differs(measured: float, before: float | None) -> bool:
    return not before or abs(measured / before - 1) > _NOISE


def _blame_one(unreached: Unreached, hosts: int) -> None:
    """A host that is at one end of every broken path is lost, though SSH may reach it on another network.

    So is one that reaches nobody, while others still reach each other.
    """
    paths = [{host, peer} for host, peers in unreached.items() for peer in peers]
    common = list(set.intersection(*paths)) if paths else []
    alone = [host for host, peers in unreached.items() if len(peers) == min(hosts - 1, _MOST_PEERS)]
    if len(common) == 1 or 0 < len(alone) < hosts - 1:
        host = common[0] if len(common) == 1 else alone[0]
        raise HostLostError(host.agent.host, f"{host.name} is cut off from the other hosts.")
