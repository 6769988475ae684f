"""Running one leg: start its tasks, connect and shape them, watch them, and end them."""

import queue
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

from dgtp_launch.cluster.cluster import Cluster, results
from dgtp_launch.cluster.connection import HostLost
from dgtp_launch.cluster.faults import TaskLostError, describe_fault
from dgtp_launch.cluster.probing.probe import ProbedHost
from dgtp_launch.cluster.rates import FOLLOWS_FLOWS, LegShaper
from dgtp_launch.spec.control.connections import (
    Address,
    Connected,
    Ends,
    Forged,
    RatesPort,
    RatesPorts,
    Rendezvous,
)
from dgtp_launch.spec.control.events import (
    Fault,
    PeerLost,
    Printed,
    Pulse,
    TaskAccount,
    Timed,
)
from dgtp_launch.spec.control.legs import (
    HostAccount,
    StartLeg,
    StopLeg,
)
from dgtp_launch.spec.control.message import (
    Event,
    Order,
)
from dgtp_launch.spec.control.orders import GiveAccount, Go
from dgtp_launch.spec.control.requests import (
    Shaping,
)
from dgtp_launch.spec.errors import InputError, LaunchError
from dgtp_launch.spec.leg import Leg, Span

_POLL_SECONDS = 0.1
_CAUSE_SECONDS = 2.0  # how long a broken connection waits for news of what broke it
_FILES_PER_CONNECTION, _OTHER_FILES = 5, 64

Tell = Callable[[Order], None]


class Follower(Protocol):
    """Hears what the tasks report, with times on the launcher's clock."""

    def hear(self, event: Event, tell: Tell) -> None: ...

    def is_finished(self, tell: Tell) -> bool: ...

    def position(self) -> str:
        """For messages: "in iteration 412"."""


@dataclass
class Accounts:
    """What was counted over a leg."""

    tasks: dict[str, TaskAccount]
    hosts: list[HostAccount]


class Supervisor:
    def __init__(
        self, cluster: Cluster, hosts: list[ProbedHost], shaping: list[Shaping], leg: Leg, follower: Follower
    ) -> None:
        """A host that has to leave tc for pacing gets a new entry in `shaping`."""
        self._cluster = cluster
        self._hosts = hosts
        self._leg = leg
        self._follower = follower
        self._shaping = shaping
        self._rates_ports: dict[int, int] = {}
        self._addresses: dict[str, dict[int, Address]] = {}
        self._ends: dict[str, dict[int, Ends]] = {}
        self._accounts: dict[str, TaskAccount] = {}

    def run(self, admitted_bits: list[bytes], first_orders: list[Order]) -> Accounts:
        """`admitted_bits` says, per host, which rows its cache admits."""
        self._check_file_limits()
        try:
            self._start(admitted_bits, first_orders)
            self._watch(lambda: self._follower.is_finished(self._tell))
            self._accounts = {}  # the follower may have asked for some
            self._tell_all(GiveAccount)
            self._watch(lambda: len(self._accounts) == len(self._leg.placement))
        except TaskLostError:
            self._stop()
            raise
        return Accounts(self._accounts, self._stop())

    def _check_file_limits(self) -> None:
        connections = Counter(task for pair in self._leg.pairs for task in pair.tasks)
        for index, host in enumerate(self._hosts):
            counts = [connections[task] for task in self._leg.tasks_on(index)]
            needed = _OTHER_FILES + max(
                _FILES_PER_CONNECTION * max(counts, default=0), sum(counts) + 4 * len(counts)
            )
            if needed > host.facts.open_files_limit:
                raise InputError(
                    f"{host.agent.host.name} allows {host.facts.open_files_limit} open files, and this job "
                    f"needs {needed}. Raise `ulimit -Hn` there (nofile in /etc/security/limits.conf)."
                )

    def _start(self, admitted_bits: list[bytes], first_orders: list[Order]) -> None:
        description = self._leg.model_dump_json()
        results(
            agent.call(StartLeg(leg=description, host=index, blob=admitted_bits[index]))
            for index, agent in enumerate(self._cluster.agents)
        )
        self._introduce()
        self._watch(lambda: len(self._ends) == len(self._leg.placement))
        self._shape()
        for order in first_orders:
            self._tell(order)
        self._tell_all(Go)

    def _introduce(self) -> None:
        """Tell each task where its peers on other hosts are."""
        pairs = self._leg.pairs
        callers = {task for pair in pairs if not self._leg.is_local(pair) for task in pair.tasks}
        self._watch(lambda: len(self._addresses) == len(callers))
        for task, own in self._addresses.items():
            theirs = {pair: self._addresses[pairs[pair].peer_of(task)][pair] for pair in own}
            self._tell(Rendezvous(to=task, addresses=theirs))

    def _shape(self) -> None:
        shaper = LegShaper(self._leg, self._hosts)
        shaping = shaper.shape(self._ends)
        for index, now in enumerate(shaping):
            if (self._shaping[index].mode, now.mode) == ("tc", "pacing"):
                self._shaping[index] = now
        if any(each.mode in FOLLOWS_FLOWS for each in shaping):
            shaper.hand_over(shaping)
            self._watch(lambda: len(self._rates_ports) == len(self._hosts))
            ports = RatesPorts(ports=[port for _, port in sorted(self._rates_ports.items())])
            for host in self._hosts:
                host.agent.send(ports)

    def _stop(self) -> list[HostAccount]:
        replies = self._cluster.ask_all(StopLeg())
        while not self._cluster.events.empty():
            if isinstance(event := self._cluster.events.get(), Printed):
                self._follower.hear(event, self._tell)
        return replies

    def _tell(self, order: Order) -> None:
        self._cluster.agents[self._leg.placement[order.to]].send(order)

    def _tell_all(self, kind: type[Order]) -> None:
        for task in self._leg.placement:
            self._tell(kind(to=task))

    def _watch(self, finished: Callable[[], bool]) -> None:
        while not finished():
            with suppress(queue.Empty):
                self._handle(self._cluster.events.get(timeout=_POLL_SECONDS))

    def _handle(self, event: Event | HostLost) -> None:
        match event:
            case HostLost():
                raise event.error
            case Fault():
                raise self._first_cause(event)
            case Rendezvous():
                self._addresses[event.task] = event.addresses
            case Connected():
                self._ends[event.task] = event.ends
            case RatesPort():
                self._rates_ports[event.host] = event.port
            case TaskAccount():
                self._accounts[event.task] = event
                self._follower.hear(event, self._tell)
            case _:
                self._align_clock(event)
                self._follower.hear(event, self._tell)

    def _align_clock(self, event: Event) -> None:
        ahead = self._hosts[self._leg.placement[event.task]].clock_ahead_seconds
        if isinstance(event, Timed):
            event.time -= ahead
        if isinstance(event, Pulse):
            event.spans = [
                Span(task, kind, iteration, start - ahead, end - ahead, cpu_seconds, source, size_bytes)
                for task, kind, iteration, start, end, cpu_seconds, source, size_bytes in event.spans
            ]

    def _first_cause(self, fault: Fault) -> LaunchError:
        """Peers notice a death before its host reports it, so a broken connection is blamed last."""
        deadline = time.monotonic() + (_CAUSE_SECONDS if isinstance(fault, PeerLost) else _POLL_SECONDS)
        while (seconds := deadline - time.monotonic()) > 0:
            with suppress(queue.Empty):
                event = self._cluster.events.get(timeout=seconds)
                if isinstance(event, HostLost):
                    return event.error
                if isinstance(event, Printed):
                    self._follower.hear(event, self._tell)
                elif (
                    isinstance(fault, PeerLost)
                    and isinstance(event, Fault)
                    and not isinstance(event, PeerLost)
                ):
                    fault, deadline = event, time.monotonic() + _POLL_SECONDS
        names = [host.name for host in self._cluster.hosts]
        if isinstance(fault, Forged):
            task, peer = (
                f"{each} on {names[self._leg.placement[each]]}" for each in (fault.task, fault.peer)
            )
            return TaskLostError(
                f"{task} refused a message from {peer} {self._follower.position()}: it was forged, "
                "or changed, replayed, reordered or cut on its way. Check the network between them."
            )
        return describe_fault(fault, self._leg, names, self._follower.position())
