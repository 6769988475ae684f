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
        self._ends = {key: ends for key, ends in flows.items() if ends[0] != ends[1]}
        self._unfinished = dict.fromkeys(flows, 0)  # one message is active, the rest are pending
        self._egress_degree: Counter[int] = Counter()  # the paper's Δ_out
        self._ingress_degree: Counter[int] = Counter()  # the paper's Δ_in
        self._leaving: dict[int, list[Key]] = defaultdict(list)
        self._entering: dict[int, list[Key]] = defaultdict(list)
        for key, (source, destination) in self._ends.items():
            self._leaving[source].append(key)
            self._entering[destination].append(key)
        self._touched_sources = set(self._leaving)
        self._touched_destinations: set[int] = set()
        self._announced: dict[Key, float] = {}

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
