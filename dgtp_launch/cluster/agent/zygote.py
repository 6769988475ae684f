"""The agent's handle on its zygote, the process that forks every task."""

import json
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress

from dgtp_launch.spec.control.events import (
    Exited,
    Forked,
)
from dgtp_launch.spec.control.message import (
    Message,
    Reply,
)
from dgtp_launch.spec.control.requests import (
    AgentBroken,
)
from dgtp_launch.spec.control.wire import Wire
from dgtp_launch.spec.errors import InputError, RunError

FDS_PER_PACKET = 200
PACKET_BYTES = 65536
_ENVIRONMENT = {
    "DGLBACKEND": "pytorch",
    # Thread pools do not survive a fork. Workers raise their own count afterwards.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "PYTORCH_NVML_BASED_CUDA_CHECK": "1",
    "PYTHONUNBUFFERED": "1",
}


class ErrandDiedError(RunError):
    """The child that ran an errand crashed, or was killed."""


class Zygote:
    def __init__(self, on_news: Callable[[Message], None]) -> None:
        """`on_news` hears of each fork and exit, and of the zygote's own end."""
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-m", f"{__name__}_main", str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                env=os.environ | _ENVIRONMENT,
                start_new_session=True,
            )
        self.pid = self._process.pid
        self._gpus: Future[int] = Future()
        self._killed = threading.Event()
        threading.Thread(target=self._read, args=(on_news,), daemon=True).start()

    def await_gpus(self) -> int:
        return self._gpus.result()

    def fork(self, task: str, fds: list[int]) -> None:
        """`fds` are the task's log, its control socket and whatever else it inherits."""
        for start in range(0, len(fds), FDS_PER_PACKET):
            socket.send_fds(self._socket, [b"{}"], fds[start : start + FDS_PER_PACKET])
        self._socket.send(json.dumps({"fork": task}).encode())

    def preload(self, modules: list[str]) -> None:
        self._socket.send(json.dumps({"preload": modules}).encode())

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

    def kill_tasks(self, seconds: float) -> bool:
        """Whether they have all ended within that time."""
        self._killed.clear()
        self._socket.send(b'{"kill": true}')
        return self._killed.wait(seconds)

    def close(self) -> None:
        """Returns when the zygote and all its tasks have gone."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(5 if self._gpus.done() else 0)
        self._process.kill()
        self._process.wait()

    def _read(self, on_news: Callable[[Message], None]) -> None:
        with suppress(ConnectionError):
            while packet := self._socket.recv(PACKET_BYTES):
                news = json.loads(packet)
                if "gpus" in news:
                    self._gpus.set_result(news["gpus"])
                elif "import_error" in news:
                    problem = f"torch or DGL does not import ({news['import_error']})."
                    self._gpus.set_exception(InputError(f"{problem} Reinstall with scripts/install-hosts."))
                elif "killed" in news:
                    self._killed.set()
                elif "forked" in news:
                    on_news(Forked(task=news["forked"], pid=news["pid"]))
                else:
                    on_news(Exited(task=news["exited"], status=news["status"]))
        if not self._gpus.done():
            self._gpus.set_exception(
                RunError("Python died while it imported torch. Check the host's memory.")
            )
        on_news(AgentBroken(text="the process that starts tasks has died."))
