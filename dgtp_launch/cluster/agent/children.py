"""The tasks on this host: starting them, relaying their messages, and noticing when one freezes."""

import os
import re
import socket
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from dgtp_launch.cluster.agent.rates import HoldRates, HostRates
from dgtp_launch.cluster.agent.zygote import Zygote
from dgtp_launch.spec.control.connections import FlowChanged, FollowFlows, RatesPort, RatesPorts
from dgtp_launch.spec.control.events import (
    Exited,
    Forked,
    Frozen,
    Printed,
)
from dgtp_launch.spec.control.legs import (
    Assignment,
    StartLeg,
)
from dgtp_launch.spec.control.message import (
    Message,
    Order,
)
from dgtp_launch.spec.control.requests import (
    AgentBroken,
)
from dgtp_launch.spec.control.wire import Wire
from dgtp_launch.spec.leg import Leg
from dgtp_launch.tasks.batches.cache import create_cache


def _out_of_memory_kills() -> int:
    found = re.search(r"^oom_kill (\d+)", Path("/proc/vmstat").read_text(), re.MULTILINE)
    return int(found[1]) if found else 0


class _Child:
    def __init__(self, name: str, launcher: Wire, on_flow: Callable[[FlowChanged], None]) -> None:
        self.name = name
        self._on_flow = on_flow
        self.pid: int | None = None
        self._launcher = launcher
        self._socket, theirs = socket.socketpair()
        self._log_fd, their_log_fd = os.pipe()
        self.their_fds = [their_log_fd, theirs.detach()]
        self.wire = Wire(self._socket.fileno(), self._socket.fileno())
        self._cpu_seconds = 0.0
        self._last_busy = time.monotonic()
        self._relay = threading.Thread(target=self._relay_messages, daemon=True)
        self._logger = threading.Thread(target=self._relay_log, daemon=True)
        self._relay.start()
        self._logger.start()

    def still_seconds(self) -> float:
        """Time without a message or any CPU use. A long step that holds the interpreter still uses CPU."""
        if self.pid:
            with suppress(psutil.Error):
                cpu_seconds = sum(psutil.Process(self.pid).cpu_times()[:2])
                if cpu_seconds != self._cpu_seconds:
                    self._cpu_seconds, self._last_busy = cpu_seconds, time.monotonic()
        return min(self.wire.silent_seconds, time.monotonic() - self._last_busy)

    def close(self) -> None:
        """After this, none of its messages can reach the launcher and be taken for the next leg's."""
        self._socket.shutdown(socket.SHUT_RDWR)
        self._relay.join()
        self._logger.join(1)
        self.wire.finish(1)
        self._socket.close()

    def _relay_messages(self) -> None:
        with suppress(EOFError):
            while True:
                self._on_flow(self.wire.relay(self._launcher, self.name, FlowChanged))

    def _relay_log(self) -> None:
        while text := os.read(self._log_fd, 65536):
            self._launcher.send(Printed(task=self.name, blob=text))
        os.close(self._log_fd)


class Children:
    def __init__(self, launcher: Wire) -> None:
        self._launcher = launcher
        self._children: dict[str, _Child] = {}
        self._silence_seconds = 0.0
        self._known_oom_kills = 0
        self._closing = False
        self._cache: tuple[bytes, int] | None = None
        self._rates: HostRates | None = None
        self.hold_rates: HoldRates = lambda out, into: None
        self.zygote = Zygote(self._hear)

    def start(self, request: StartLeg, staged: Path) -> None:
        leg, host = Leg.model_validate_json(request.leg), request.host
        self._leg, self._host = leg, host
        self._silence_seconds = leg.job.silence_seconds
        self._known_oom_kills = _out_of_memory_kills()
        self._keep_cache(leg, bytes(request.blob))
        doorbells = defaultdict(list)
        for pair in leg.pairs:
            if leg.is_local(pair) and leg.placement[pair.tasks[0]] == host:
                for task, end in zip(pair.tasks, socket.socketpair(type=socket.SOCK_SEQPACKET), strict=True):
                    doorbells[task].append(end.detach())
        self._children = {
            name: _Child(name, self._launcher, self._flow_changed) for name in leg.tasks_on(host)
        }
        for name, child in self._children.items():
            child.wire.send(Assignment(task=name, leg=request.leg, staged=str(staged)))
            fds = child.their_fds + doorbells[name]
            self.zygote.fork(name, fds + ([self._cache[1]] if self._cache else []))
            for fd in fds:
                os.close(fd)

    def _keep_cache(self, leg: Leg, admitted_bits: bytes) -> None:
        """The cache outlives a leg, and stays warm while it admits the same rows."""
        if self._cache and self._cache[0] != admitted_bits:
            os.close(self._cache[1])
            self._cache = None
        if admitted_bits and not self._cache:
            admitted = np.unpackbits(np.frombuffer(admitted_bits, np.uint8), count=leg.partition.nodes)
            self._cache = (admitted_bits, create_cache(admitted.view(bool), leg.partition, leg.rows))

    def tell(self, order: Order) -> None:
        if isinstance(order, FollowFlows):
            self._rates = HostRates(
                self._leg, self._host, order, self.tell, self.hold_rates, self._launcher.send
            )
            self._launcher.send(RatesPort(host=self._host, port=self._rates.port))
            for child in self._children.values():
                child.wire.send(order)
        elif isinstance(order, RatesPorts) and self._rates:
            self._rates.start(order.ports)
        elif addressee := self._children.get(order.to):
            addressee.wire.send(order)

    def _flow_changed(self, news: FlowChanged) -> None:
        if rates := self._rates:
            rates.flow_changed(news.pair, news.active)

    def _stop_rates(self) -> None:
        rates, self._rates = self._rates, None
        if rates:
            rates.close()

    def watch(self) -> None:
        for child in self._children.values():
            if child.still_seconds() > self._silence_seconds:
                self._launcher.send(Frozen(task=child.name))

    def stop(self) -> None:
        self._stop_rates()
        children, self._children = self._children, {}
        self.zygote.kill_tasks(60)
        for child in children.values():
            child.close()

    def close(self) -> None:
        self._closing = True
        self._stop_rates()
        self.zygote.close()

    def _hear(self, news: Message) -> None:
        if isinstance(news, Forked) and (child := self._children.get(news.task)):
            child.pid = news.pid
            self._launcher.send(news)
        elif isinstance(news, Exited) and news.task in self._children:
            news.out_of_memory = _out_of_memory_kills() > self._known_oom_kills
            self._launcher.send(news)
        elif isinstance(news, AgentBroken) and not self._closing:
            self._launcher.send(news)
