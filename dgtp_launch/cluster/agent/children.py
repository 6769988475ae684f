"""The tasks on this host: starting them, relaying their messages, and noticing when one freezes."""

import os
import re
import socket
import threading
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from dgtp_launch.cluster.agent.zygote import Zygote
from dgtp_launch.spec.control.wire import Message, Wire
from dgtp_launch.spec.errors import RunError
from dgtp_launch.spec.leg import Leg, row_dtype
from dgtp_launch.tasks.cache import create_cache


def _out_of_memory_kills() -> int:
    found = re.search(r"^oom_kill (\d+)", Path("/proc/vmstat").read_text(), re.MULTILINE)
    return int(found[1]) if found else 0


class _Child:
    def __init__(self, name: str, launcher: Wire) -> None:
        self.name = name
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
                self._launcher.send({**self.wire.receive(), "task": self.name})

    def _relay_log(self) -> None:
        while text := os.read(self._log_fd, 65536):
            self._launcher.send({"type": "log", "task": self.name, "blob": text})
        os.close(self._log_fd)


class Children:
    def __init__(self, launcher: Wire) -> None:
        self._launcher = launcher
        self._children: dict[str, _Child] = {}
        self._silence_seconds = 0.0
        self._known_oom_kills = 0
        self._killed = threading.Event()
        self._closing = False
        self._cache: tuple[bytes, int] | None = None
        self.zygote = Zygote(self._hear)

    def start(self, leg: Leg, host: int, admitted_bits: bytes, staged: Path) -> None:
        self._silence_seconds = leg.job.silence_seconds
        self._known_oom_kills = _out_of_memory_kills()
        self._keep_cache(leg, admitted_bits)
        doorbells = defaultdict(list)
        for pair in leg.pairs:
            if leg.is_local(pair) and leg.placement[pair.tasks[0]] == host:
                for task, end in zip(pair.tasks, socket.socketpair(type=socket.SOCK_SEQPACKET), strict=True):
                    doorbells[task].append(end.detach())
        description = leg.model_dump_json().encode()
        self._children = {name: _Child(name, self._launcher) for name in leg.tasks_on(host)}
        for name, child in self._children.items():
            child.wire.send({"task": name, "staged": str(staged), "blob": description})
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
            row_bytes = leg.partition.feature_width * row_dtype(leg.job, leg.partition).itemsize
            self._cache = (admitted_bits, create_cache(admitted.view(bool), row_bytes))

    def tell(self, task: str, order: Message) -> None:
        if child := self._children.get(task):
            child.wire.send(order)

    def watch(self) -> None:
        for child in self._children.values():
            if child.still_seconds() > self._silence_seconds:
                self._launcher.send({"type": "frozen", "task": child.name})

    def stop(self) -> None:
        children, self._children = self._children, {}
        self._killed.clear()
        self.zygote.kill_tasks()
        if not self._killed.wait(60):
            raise RunError("the tasks did not end when killed. Check the host's disks and GPUs.")
        for child in children.values():
            child.close()

    def close(self) -> None:
        self._closing = True
        self.zygote.close()

    def _hear(self, news: Message) -> None:
        if "forked" in news:
            if child := self._children.get(news["forked"]):
                child.pid = news["pid"]
            self._launcher.send({"type": "forked", "task": news["forked"], "pid": news["pid"]})
        elif "exited" in news:
            starved = _out_of_memory_kills() > self._known_oom_kills
            self._launcher.send(
                {"type": "exited", "task": news["exited"], "status": news["status"], "out_of_memory": starved}
            )
        elif "killed" in news:
            self._killed.set()
        elif not self._closing:
            self._launcher.send({"type": "broken", "text": "the process that starts tasks has died."})
