"""The agent's handle on its zygote, the process that forks every task."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any

from dgtp_launch.spec.control.events import Exited, Forked
from dgtp_launch.spec.control.message import Message, Reply
from dgtp_launch.spec.control.requests import AgentBroken, Gpus
from dgtp_launch.spec.control.wire import Wire
from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.interpreter import module_command

FDS_PER_PACKET = 200
PACKET_BYTES = 65536
INHERITED_SOCKET = "DGTP_ZYGOTE_SOCKET"
"""In a loopback agent's environment: the file descriptor that reaches its zygote."""
_ENVIRONMENT = {
    "DGLBACKEND": "pytorch",
    # Thread pools do not survive a fork. Workers raise their own count afterwards.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "PYTORCH_NVML_BASED_CUDA_CHECK": "1",
    # A user's model may walk a set of type names, and must come out the same on every host and in every run.
    "PYTHONHASHSEED": "0",
    "PYTHONUNBUFFERED": "1",
}


class ErrandDiedError(RunError):
    """The child that ran an errand crashed, or was killed."""


class ZygoteLostError(RunError):
    """This host can start or end tasks no more."""

    def __init__(self, problem: str = "the process that starts tasks has died.") -> None:
        super().__init__(problem)


def start_zygotes(sockets: list[socket.socket], **how: Any) -> subprocess.Popen[bytes]:
    """One process imports torch. It is the zygote of one socket, or forks one for each of several."""
    # Cards get nvidia-smi's numbers, unless the user has chosen some by CUDA's.
    order = {} if "CUDA_VISIBLE_DEVICES" in os.environ else {"CUDA_DEVICE_ORDER": "PCI_BUS_ID"}
    fds = [each.fileno() for each in sockets]
    try:
        return subprocess.Popen(
            module_command(f"{__name__}_main", *map(str, fds)),
            pass_fds=fds,
            env=order | dict(os.environ) | _ENVIRONMENT,
            start_new_session=True,
            **how,
        )
    finally:
        for each in sockets:
            each.close()


class Zygote:
    def __init__(self, on_news: Callable[[Message], None]) -> None:
        """`on_news` hears of each fork and exit, and of the zygote's own end."""
        self._process, self.pid = None, 0
        if inherited := os.environ.pop(INHERITED_SOCKET, None):
            self._socket = socket.socket(fileno=int(inherited))
            self._socket.set_inheritable(False)
        else:
            self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
            self._process = start_zygotes([theirs])
        self._ended = threading.Event()
        self._gpus: Future[Gpus] = Future()
        self._forking = threading.Lock()
        self._killed = threading.Event()
        threading.Thread(target=self._read, args=(on_news,), daemon=True).start()

    @property
    def has_died(self) -> bool:
        """After it had imported torch."""
        return self._gpus.done() and not self._gpus.exception() and self._ended.is_set()

    def await_gpus(self) -> Gpus:
        return self._gpus.result()

    def fork(self, task: str, fds: list[int]) -> None:
        """`fds` are the task's log, its control socket and whatever else it inherits."""
        with self._forking:
            for start in range(0, len(fds), FDS_PER_PACKET):
                self._order({}, fds[start : start + FDS_PER_PACKET])
            self._order({"fork": task})

    def preload(self, modules: list[str]) -> None:
        self._order({"preload": modules})

    def run_errand(self, request: Message) -> Reply:
        """Have a fork answer the request. What it prints goes where the agent's errors go."""
        self.await_gpus()
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                self.fork(type(request).__name__, [sys.stderr.fileno(), theirs.fileno()])
            wire = Wire(ours.fileno(), ours.fileno())
            wire.send(request)
            try:
                reply = wire.receive()
            except EOFError:
                raise ErrandDiedError(f"Python died while it answered {type(request).__name__}.") from None
            finally:
                wire.finish(1)
        assert isinstance(reply, Reply)
        return reply

    def kill_tasks(self, seconds: float) -> None:
        """Returns once they have all ended. A host on which they do not end in time is lost."""
        self._killed.clear()
        self._order({"kill": True})
        if not self._killed.wait(seconds):
            raise ZygoteLostError("the tasks did not end when killed. Check the host's disks and GPUs.")

    def close(self) -> None:
        """Returns when the zygote and all its tasks have gone."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)
        has_ended = self._ended.wait(5 if self._gpus.done() else 0)
        if self._process:
            self._process.kill()
            self._process.wait()
        elif self.pid and not has_ended:  # Its socket is open, so the id is still its own.
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)

    def _order(self, order: dict[str, object], fds: list[int] | None = None) -> None:
        try:
            socket.send_fds(self._socket, [json.dumps(order).encode()], fds or [])
        except ConnectionError:
            self.await_gpus()  # raises the reason if torch did not import
            self._ended.wait(1)
            raise ZygoteLostError from None

    def _read(self, on_news: Callable[[Message], None]) -> None:
        with suppress(ConnectionError):
            while packet := self._socket.recv(PACKET_BYTES):
                news = json.loads(packet)
                if "gpus" in news:
                    self.pid = news["pid"]
                    self._gpus.set_result(_describe_gpus(news["gpus"], news["cuda_build"]))
                elif "import_error" in news:
                    self._gpus.set_exception(InputError(f"torch does not import ({news['import_error']})."))
                elif "killed" in news:
                    self._killed.set()
                elif "forked" in news:
                    on_news(Forked(task=news["forked"], pid=news["pid"]))
                else:
                    on_news(Exited(task=news["exited"], status=news["status"]))
        self._ended.set()
        if not self._gpus.done():
            self._gpus.set_exception(
                RunError("Python died while it imported torch. Check the host's memory.")
            )
        elif not self._gpus.exception():
            on_news(AgentBroken(text=str(ZygoteLostError())))


def _describe_gpus(count: int, cuda_build: bool) -> Gpus:
    visible, has_driver = os.environ.get("CUDA_VISIBLE_DEVICES"), Path("/dev/nvidiactl").exists()
    return Gpus(count=count, visible=visible, cuda_build=cuda_build, has_driver=has_driver)
