"""The connections to all hosts, with heartbeats both ways."""

import os
import queue
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from typing import TypeVar

from dgtp_launch.cluster.connection import AgentConnection, HostLost
from dgtp_launch.cluster.ssh import agent_command
from dgtp_launch.spec.control.connections import FlowChanged
from dgtp_launch.spec.control.message import (
    Event,
    ReplyType,
    Request,
)
from dgtp_launch.spec.control.wire import PULSE_SECONDS
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.hosts import Host
from dgtp_launch.spec.job import Job

_CLEAN_UP_SECONDS = 15

Result = TypeVar("Result")


def results(futures: Iterable[Future[Result]]) -> list[Result]:
    """All results, or the first failure as soon as there is one."""
    pending = list(futures)
    done, _ = wait(pending, return_when=FIRST_EXCEPTION)
    for future in pending:
        if future in done:
            future.result()
    return [future.result() for future in pending]


class Cluster:
    def __init__(self, hosts: list[Host], job: Job) -> None:
        if job.ssh_config and not job.ssh_config.exists():
            raise InputError(f"There is no SSH config {job.ssh_config}. Check the path.")
        self.hosts = hosts
        self.agents: list[AgentConnection] = []
        self.events: queue.SimpleQueue[Event | HostLost] = queue.SimpleQueue()
        self.on_flow: Callable[[FlowChanged], None] = lambda _: None
        """Flow news skips the event queue, so that rates do not wait while a checkpoint is written."""
        self._job = job
        self._closed = threading.Event()

    def __enter__(self) -> "Cluster":
        job = self._job
        try:
            for host in self.hosts:
                chosen = {"DGTP_DATA_DIR": str(job.data_dir)} if host.loopback and job.data_dir else {}
                command = agent_command(host, job.ssh_config, job.silence_seconds)
                self.agents.append(AgentConnection(host, command, os.environ | chosen, self._route))
        except BaseException:
            self.__exit__()
            raise
        threading.Thread(target=self._beat, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        for agent in self.agents:
            agent.hang_up()
        deadline = time.monotonic() + _CLEAN_UP_SECONDS
        for agent in self.agents:
            agent.await_end(deadline)

    def ask_all(self, request: Request[ReplyType]) -> list[ReplyType]:
        return results(agent.call(request) for agent in self.agents)

    def _route(self, event: Event | HostLost) -> None:
        if isinstance(event, FlowChanged):
            self.on_flow(event)
        else:
            self.events.put(event)

    def _beat(self) -> None:
        while not self._closed.wait(PULSE_SECONDS):
            for agent in self.agents:
                agent.beat(self._job.silence_seconds)
