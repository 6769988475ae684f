"""Running one leg: start its tasks, connect and shape them, watch them, and end them."""

import queue
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

from dgtp_launch.cluster.cluster import Cluster, results
from dgtp_launch.cluster.faults import FAULT_EVENTS, TaskLostError, describe_fault
from dgtp_launch.cluster.probe import ProbedHost
from dgtp_launch.cluster.rates import RateKeeper, Shaping
from dgtp_launch.spec.control.wire import Message
from dgtp_launch.spec.errors import InputError, LaunchError
from dgtp_launch.spec.leg import Leg

_POLL_SECONDS = 0.1
_CAUSE_SECONDS = 2.0  # how long a broken connection waits for news of what broke it
_FILES_PER_CONNECTION, _OTHER_FILES = 5, 64

Tell = Callable[[str, Message], None]


class Follower(Protocol):
    """Hears what the tasks report, with times on the launcher's clock."""

    def hear(self, event: Message, tell: Tell) -> None: ...

    def wants_to_stop(self, tell: Tell) -> bool: ...

    def position(self) -> str:
        """For messages: "in iteration 412"."""


@dataclass
class Accounts:
    """What was counted over a leg."""

    tasks: dict[str, Message]
    hosts: list[Message]


class Supervisor:
    def __init__(
        self, cluster: Cluster, hosts: list[ProbedHost], shaping: list[Shaping], leg: Leg, follower: Follower
    ) -> None:
        self._cluster = cluster
        self._hosts = hosts
        self._leg = leg
        self._follower = follower
        self._rates = RateKeeper(leg, hosts, shaping)
        self._reports: dict[str, dict[str, Message]] = {"connected": {}, "done": {}, "account": {}}

    def run(self, admitted_bits: list[bytes], first_orders: dict[str, Message]) -> Accounts:
        """`admitted_bits` says, per host, which rows its cache admits."""
        self._check_file_limits()
        self._cluster.on_flow = self._rates.hear
        try:
            self._start(admitted_bits, first_orders)
            working = {task.name for task in self._leg.shape.tasks("worker", "ps")}
            self._watch(
                lambda: working <= self._reports["done"].keys() or self._follower.wants_to_stop(self._tell)
            )
            self._tell_all("account")
            self._watch(lambda: len(self._reports["account"]) == len(self._leg.placement))
        except TaskLostError:
            self._stop()
            raise
        finally:
            self._rates.close()
        return Accounts(self._reports["account"], self._stop())

    def _check_file_limits(self) -> None:
        for index, host in enumerate(self._hosts):
            counts = [len(self._leg.pairs_of(task)) for task in self._leg.tasks_on(index)]
            needed = _OTHER_FILES + max(_FILES_PER_CONNECTION * max(counts), sum(counts) + 4 * len(counts))
            if needed > host.facts.open_files_limit:
                raise InputError(
                    f"{host.agent.host.name} allows {host.facts.open_files_limit} open files, and this job "
                    f"needs {needed}. Raise `ulimit -Hn` there (nofile in /etc/security/limits.conf)."
                )

    def _start(self, admitted_bits: list[bytes], first_orders: dict[str, Message]) -> None:
        description = self._leg.model_dump_json()
        results(
            agent.call("start", leg=description, host=index, blob=admitted_bits[index])
            for index, agent in enumerate(self._cluster.agents)
        )
        connected = self._reports["connected"]
        self._watch(lambda: len(connected) == len(self._leg.placement))
        self._rates.shape({task: report["ends"] for task, report in connected.items()})
        for task, order in first_orders.items():
            self._tell(task, order)
        self._tell_all("go")

    def _stop(self) -> list[Message]:
        self._rates.close()
        replies = self._cluster.ask_all("stop")
        while not self._cluster.events.empty():
            if (event := self._cluster.events.get())["type"] == "log":
                self._follower.hear(event, self._tell)
        return replies

    def _tell(self, task: str, order: Message) -> None:
        fields = {key: value for key, value in order.items() if key != "blob"}
        agent = self._cluster.agents[self._leg.placement[task]]
        agent.send("tell", to=task, order=fields, blob=order.get("blob", b""))

    def _tell_all(self, kind: str) -> None:
        for task in self._leg.placement:
            self._tell(task, {"type": kind})

    def _watch(self, finished: Callable[[], bool]) -> None:
        while not finished():
            with suppress(queue.Empty):
                self._handle(self._cluster.events.get(timeout=_POLL_SECONDS))

    def _handle(self, event: Message) -> None:
        if event["type"] == "host_lost":
            raise event["error"]
        if event["type"] in FAULT_EVENTS:
            raise self._first_cause(event)
        if event["type"] == "rendezvous":
            self._tell(event["to"], event)
            return
        if event["type"] in self._reports:
            self._reports[event["type"]][event["task"]] = event
        ahead = self._hosts[self._leg.placement[event["task"]]].clock_ahead_seconds
        if "time" in event:
            event["time"] -= ahead
        for span in event.get("spans", ()):
            span[3:5] = span[3] - ahead, span[4] - ahead
        self._follower.hear(event, self._tell)

    def _first_cause(self, fault: Message) -> LaunchError:
        """Peers notice a death before its host reports it, so a broken connection is blamed last."""
        deadline = time.monotonic() + (_CAUSE_SECONDS if fault["type"] == "peer_lost" else _POLL_SECONDS)
        while (seconds := deadline - time.monotonic()) > 0:
            with suppress(queue.Empty):
                event = self._cluster.events.get(timeout=seconds)
                if event["type"] == "host_lost":
                    return event["error"]
                if event["type"] == "log":
                    self._follower.hear(event, self._tell)
                elif fault["type"] == "peer_lost" and event["type"] in ("exited", "frozen", "failed"):
                    fault, deadline = event, time.monotonic() + _POLL_SECONDS
        names = [host.name for host in self._cluster.hosts]
        return describe_fault(fault, self._leg, names, self._follower.position())
