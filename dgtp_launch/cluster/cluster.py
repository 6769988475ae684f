"""The connections to all hosts, with heartbeats both ways. Hosts can be dropped, and admitted again."""

import queue
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from typing import TypeVar

from dgtp_launch.cluster.connection import AgentConnection, HostLost
from dgtp_launch.cluster.nursery import Nursery
from dgtp_launch.cluster.starters import starter_for
from dgtp_launch.spec.control.message import Event, ReplyType, Request
from dgtp_launch.spec.control.requests import CountGpus, Gpus
from dgtp_launch.spec.control.wire import PULSE_SECONDS
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.hosts import Host
from dgtp_launch.spec.job import Job

RETRY_SECONDS = 15.0
_CLEAN_UP_SECONDS = 15
_SIGNAL_SPREAD_SECONDS = 5  # within which a signal to the whole job has reached every node

Result = TypeVar("Result")


def results(futures: Iterable[Future[Result]]) -> list[Result]:
    """All results, or the first failure as soon as there is one."""
    pending = list(futures)
    done, _ = wait(pending, return_when=FIRST_EXCEPTION)
    for future in pending:
        if future in done:
            future.result()
    return [future.result() for future in pending]


class Events:
    """A queue from which one host's entries can be taken back."""

    def __init__(self) -> None:
        self._entries: deque[tuple[str, Event | HostLost]] = deque()
        self._changed = threading.Condition()

    def put(self, event: Event | HostLost, host_name: str = "") -> None:
        with self._changed:
            self._entries.append((host_name, event))
            self._changed.notify()

    def get(self, timeout: float | None = None) -> Event | HostLost:
        with self._changed:
            if not self._changed.wait_for(lambda: self._entries, timeout):
                raise queue.Empty
            return self._entries.popleft()[1]

    def empty(self) -> bool:
        return not self._entries

    def discard(self, host_name: str) -> None:
        with self._changed:
            self._entries = deque(entry for entry in self._entries if entry[0] != host_name)


class _Absence:
    """A dropped host, and the latest try at reaching it."""

    def __init__(self, host: Host) -> None:
        self.host = host
        self.agent: AgentConnection | None = None
        self.loaded: Future[Gpus] = Future()
        self.retry_at = time.monotonic() + RETRY_SECONDS

    @property
    def is_over(self) -> bool:
        return bool(self.agent and not self.agent.failure and self.loaded.done() and not self.has_failed)

    @property
    def has_failed(self) -> bool:
        return bool(self.agent and (self.agent.failure or (self.loaded.done() and self.loaded.exception())))


class Cluster:
    def __init__(
        self, hosts: list[Host], job: Job, on_signal: Callable[[int], None] = lambda _: None
    ) -> None:
        """`on_signal` hears of a signal that Slurm sent to the job's steps, in place of its batch script."""
        if job.ssh_config and not job.ssh_config.exists():
            raise InputError(f"There is no SSH config {job.ssh_config}. Check the path.")
        for host in hosts:
            starter_for(host, job).check()
        self.agents: list[AgentConnection] = []
        """Those in use, in the hosts file's order. `drop` and `admit` make a new list."""
        self.events = Events()
        """Flow news skips the event queue, so that rates do not wait while a checkpoint is written."""
        self._listed = hosts
        self._job = job
        self._on_signal = on_signal
        self._heard: set[AgentConnection] = set()
        self._absent: dict[str, _Absence] = {}
        self._lock = threading.RLock()
        self._closed = threading.Event()
        self._nursery: Nursery | None = None

    @property
    def hosts(self) -> list[Host]:
        return [agent.host for agent in self.agents]

    def __enter__(self) -> "Cluster":
        try:
            with self._lock:
                if self._listed[1:] and all(host.loopback for host in self._listed):
                    self._nursery = Nursery(len(self._listed))
                for number, host in enumerate(self._listed):
                    zygote = self._nursery.sockets[number] if self._nursery else None
                    self.agents.append(AgentConnection(host, self._job, self._route, zygote))
                self._heard = set(self.agents)
        except BaseException:
            self.__exit__()
            raise
        threading.Thread(target=self._beat, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._closed.set()
            waiting = [absence.agent for absence in self._absent.values() if absence.agent]
        for agent in waiting:
            agent.abandon()
        for agent in self.agents:
            agent.hang_up()
        deadline = time.monotonic() + _CLEAN_UP_SECONDS
        for agent in self.agents:
            agent.await_end(deadline)
        if self._nursery:
            self._nursery.close()

    def ask_all(self, request: Request[ReplyType]) -> list[ReplyType]:
        return results(agent.call(request) for agent in self.agents)

    def drop(self, host: Host) -> None:
        """Go on without a host, or turn away one that has returned. It is tried again after a while."""
        with self._lock:
            leaving = [agent for agent in self.agents if agent.host.name == host.name]
            self.agents = [agent for agent in self.agents if agent not in leaving]
            self._heard = set(self.agents)
            self.events.discard(host.name)
            if (earlier := self._absent.get(host.name)) and earlier.agent:
                leaving.append(earlier.agent)
            if not host.loopback:
                self._absent[host.name] = _Absence(host)
        for agent in leaving:
            agent.abandon()

    def returned(self) -> list[AgentConnection]:
        """New agents of dropped hosts, with torch loaded. Until `admit`, nobody hears them."""
        with self._lock:
            return [absence.agent for absence in self._absent.values() if absence.agent and absence.is_over]

    def admit(self, agent: AgentConnection) -> None:
        names = [host.name for host in self._listed]
        with self._lock:
            if (absence := self._absent.pop(agent.host.name)).agent not in (None, agent):
                assert absence.agent
                absence.agent.abandon()
            self.agents = sorted([*self.agents, agent], key=lambda each: names.index(each.host.name))
            self._heard = set(self.agents)
            if agent.failure:  # since `returned` listed it
                self._route(agent, HostLost(agent.host, agent.failure))

    def _route(self, agent: AgentConnection, event: Event | HostLost) -> None:
        with self._lock:
            if agent in self._heard:
                self.events.put(event, agent.host.name)

    def _beat(self) -> None:
        while not self._closed.wait(PULSE_SECONDS):
            for agent in self.agents + self._retry_absent():
                agent.beat()
            self._follow_signals()

    def _follow_signals(self) -> None:
        """TERM to every agent ends the job. TERM to some means that their nodes are being taken away."""
        agents = [agent for agent in self.agents if not agent.failure]
        ended = [agent for agent in agents if signal.SIGTERM in agent.signalled]
        if any(signal.SIGUSR2 in agent.signalled for agent in agents):
            self._on_signal(signal.SIGUSR2)
        elif ended and ended == agents:
            self._on_signal(signal.SIGTERM)
        else:
            for agent in ended:
                if time.monotonic() - agent.signalled[signal.SIGTERM] > _SIGNAL_SPREAD_SECONDS:
                    agent.lose(f"The agent on {agent.host.name} was told to end.")

    def _retry_absent(self) -> list[AgentConnection]:
        """Returns the tries that are under way or have succeeded."""
        with self._lock:
            for absence in list(self._absent.values()):
                if absence.has_failed:
                    self.drop(absence.host)
                elif not absence.agent and time.monotonic() >= absence.retry_at and not self._closed.is_set():
                    absence.agent = AgentConnection(absence.host, self._job, self._route)
                    absence.loaded = absence.agent.call(CountGpus())
            return [absence.agent for absence in self._absent.values() if absence.agent]
