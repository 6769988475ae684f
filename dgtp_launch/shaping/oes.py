"""The flow rates of the paper's Algorithm 1, kept up to date as messages start and finish."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping
from typing import Generic, NamedTuple, TypeVar

Key = TypeVar("Key", bound=Hashable)


class Link(NamedTuple):
    in_bytes_per_second: float
    out_bytes_per_second: float


class OesSchedule(Generic[Key]):
    """`flows` maps a key to (source host, destination host). A flow within one host gets no rate."""

    def __init__(self, links: list[Link], flows: Mapping[Key, tuple[int, int]]) -> None:
        self._links = links
        self._ends: dict[Key, tuple[int, int]] = {}
        self._unfinished: Counter[Key] = Counter()  # one message is active, the rest are pending
        self._egress_degree: Counter[int] = Counter()  # the paper's Δ_out
        self._ingress_degree: Counter[int] = Counter()  # the paper's Δ_in
        self._leaving: dict[int, list[Key]] = defaultdict(list)
        self._entering: dict[int, list[Key]] = defaultdict(list)
        self._touched_sources: set[int] = set()
        self._touched_destinations: set[int] = set()
        self._announced: dict[Key, float] = {}
        for key, ends in flows.items():
            self.add(key, *ends)

    def add(self, key: Key, source: int, destination: int) -> None:
        if source != destination and key not in self._ends:
            self._ends[key] = source, destination
            self._leaving[source].append(key)
            self._entering[destination].append(key)
            self._touched_sources.add(source)

    def count_others(self, host: int, more_leaving: int, more_entering: int) -> None:
        """Count active flows of a host that are not among these."""
        self._egress_degree[host] += more_leaving
        self._ingress_degree[host] += more_entering
        self._touched_sources.add(host)
        self._touched_destinations.add(host)

    def guaranteed(self) -> dict[Key, float]:
        """Each flow's bytes per second when every flow is active: the least it ever gets."""
        return {
            key: self._share(key, len(self._leaving[source]), len(self._entering[destination]))
            for key, (source, destination) in self._ends.items()
        }

    def start(self, key: Key) -> None:
        self._unfinished[key] += 1
        if self._unfinished[key] == 1:
            self._change_degrees(key, +1)

    def finish(self, key: Key) -> None:
        if not self._unfinished[key]:
            raise ValueError(f"flow {key!r} finished without having started")
        self._unfinished[key] -= 1
        if not self._unfinished[key]:
            self._change_degrees(key, -1)

    def changes(self) -> dict[Key, float]:
        """The rates that differ from the last call's; the first call gives them all.

        An idle flow gets the rate it would have if it started now, so its first bytes wait for no update.
        """
        touched = [key for host in self._touched_sources for key in self._leaving[host]]
        touched += [key for host in self._touched_destinations for key in self._entering[host]]
        self._touched_sources.clear()
        self._touched_destinations.clear()
        changed = {}
        for key in touched:
            source, destination = self._ends[key]
            itself = 0 if self._unfinished[key] else 1
            rate = self._share(
                key, self._egress_degree[source] + itself, self._ingress_degree[destination] + itself
            )
            if self._announced.get(key) != rate:
                changed[key] = self._announced[key] = rate
        return changed

    def _change_degrees(self, key: Key, step: int) -> None:
        if key in self._ends:
            source, destination = self._ends[key]
            self._egress_degree[source] += step
            self._ingress_degree[destination] += step
            self._touched_sources.add(source)
            self._touched_destinations.add(destination)

    def _share(self, key: Key, egress_degree: int, ingress_degree: int) -> float:
        source, destination = self._ends[key]
        return min(
            self._links[source].out_bytes_per_second / egress_degree,
            self._links[destination].in_bytes_per_second / ingress_degree,
        )


class Report(NamedTuple):
    """What a host tells a peer. Only a flow's receiver knows when it has ended."""

    others_leaving: int = 0
    others_entering: int = 0
    """Its active flows to and from third hosts."""
    arriving: frozenset[int] = frozenset()
    """The connections on which the peer's flows to it are active."""


Rates = dict[int, float]
"""By connection."""


class HostSchedule:
    """One host's part of the schedule. A flow that has never been active keeps its first rate."""

    def __init__(self, links: list[Link], host: int, peers: Mapping[int, int]) -> None:
        """`peers` has the host at the far end of each connection."""
        self._links, self._host, self._peers = links, host, peers
        self._schedule: OesSchedule[tuple[int, bool]] = OesSchedule(links, {})  # by connection and "outgoing"
        self._arriving: defaultdict[int, set[int]] = defaultdict(set)  # by peer, as are these two
        self._heard: dict[int, Report] = {}
        self._told: dict[int, Report] = {}

    def first_rates(self) -> tuple[Rates, Rates]:
        """Outgoing and incoming, while nothing is active."""
        flows = [(connection, outgoing) for connection in self._peers for outgoing in (True, False)]
        return _by_direction(OesSchedule(self._links, {flow: self._ends(*flow) for flow in flows}).changes())

    def changes(self) -> tuple[Rates, Rates]:
        return _by_direction(self._schedule.changes())

    def set_arriving(self, connection: int, active: bool) -> None:
        arriving = self._arriving[self._peers[connection]]
        (arriving.add if active else arriving.remove)(connection)
        self._set_active(connection, False, active)

    def hear(self, peer: int, report: Report) -> None:
        before, self._heard[peer] = self._heard.get(peer, Report()), report
        self._schedule.count_others(
            peer,
            report.others_leaving - before.others_leaving,
            report.others_entering - before.others_entering,
        )
        for connection in report.arriving ^ before.arriving:
            self._set_active(connection, True, connection in report.arriving)

    def reports(self) -> dict[int, Report]:
        """Those that differ from the last call's, for the peers that share a flow that has been active."""
        leaving = {peer: len(report.arriving) for peer, report in self._heard.items()}
        all_leaving, all_entering = sum(leaving.values()), sum(map(len, self._arriving.values()))
        changed = {}
        for peer in {*leaving, *self._arriving}:
            arriving = frozenset(self._arriving[peer])
            report = Report(all_leaving - leaving.get(peer, 0), all_entering - len(arriving), arriving)
            if self._told.get(peer) != report:
                changed[peer] = self._told[peer] = report
        return changed

    def _set_active(self, connection: int, outgoing: bool, active: bool) -> None:
        self._schedule.add((connection, outgoing), *self._ends(connection, outgoing))
        (self._schedule.start if active else self._schedule.finish)((connection, outgoing))

    def _ends(self, connection: int, outgoing: bool) -> tuple[int, int]:
        return (self._host, self._peers[connection]) if outgoing else (self._peers[connection], self._host)


def _by_direction(rates: Mapping[tuple[int, bool], float]) -> tuple[Rates, Rates]:
    out = {connection: rate for (connection, outgoing), rate in rates.items() if outgoing}
    return out, {connection: rate for (connection, outgoing), rate in rates.items() if not outgoing}
